"""Checking where a command will write, before the work rather than after it."""

import os

from mergeable.core import storage
from mergeable.core.errors import BadValueError
from mergeable.files.file import File
from mergeable.files.paths import find_files


def check_output(out: str, data: list[File]) -> None:
    if storage.is_url(out):
        return
    if os.path.isdir(out):
        raise BadValueError(f"{out} is a folder; name a file to write")
    if not os.path.isdir(os.path.dirname(os.path.abspath(os.path.expanduser(out)))):
        raise BadValueError(f"{out}: its folder does not exist")
    if os.path.isfile(out) and find_files([out])[0].identity in {file.identity for file in data}:
        raise BadValueError(f"{out} is one of the inputs; writing there would destroy it")
