#!/bin/sh
# The nightly job: bring a store up to date with files of flights, such as docs/tutorial.md makes.
# Give it all the files that there are. It is safe to repeat, to kill, and to run after a correction.
#   daily.sh STORE FILES... [--scheduler ADDRESS]
set -eu

mergeable refresh "$@" --null NA --type date=date --by date --by origin --by carrier \
    --sketch 'planes=kmv(tailnum)' \
    --sketch 'delay=dd-sketch(dep_delay)' \
    --sketch 'miles=moments(distance)'
