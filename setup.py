"""pyproject.toml describes the package, and the folder `building` says how it is compiled."""

import sys

from setuptools import setup

sys.path.insert(0, "building")
from extensions import BuildExtensions, extensions

if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_ext": BuildExtensions})
