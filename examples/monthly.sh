#!/bin/sh
# The monthly report: questions for the store that daily.sh keeps. No raw file is read.
#   monthly.sh STORE FOLDER
set -eu
store=$1 report=$2

mergeable compact "$store"
mergeable grouping-sets "$store" --set carrier --set '' \
    -q flights=miles.count -q miles=miles.sum -q planes=planes.estimate -q 'p90=delay.quantile(0.9)'
mergeable rolling "$store" --on date --window 28d --by origin \
    -q planes=planes.estimate -o "$report/active.csv"
mergeable retention "$store" --on date --column planes --step 1mo --periods 6 \
    -o "$report/retention.csv"
mergeable vacuum "$store"
