"""Prints each lower bound in pyproject.toml as a pip constraint on exactly that version."""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

_BOUNDED = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\d.]+)")


def main() -> None:
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    required = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
    optional = chain.from_iterable(settings["project"]["optional-dependencies"].values())
    for requirement in [*required, *optional]:
        if bounded := _BOUNDED.match(requirement):
            print(f"{bounded['name']}=={bounded['version']}")
        elif requirement in required:
            sys.exit(f"{requirement} has no lower bound in pyproject.toml")


if __name__ == "__main__":
    main()
