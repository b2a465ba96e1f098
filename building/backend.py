"""The build backend: that of setuptools, which also asks for a C compiler if there is none."""

from typing import Any

from setuptools.build_meta import *  # noqa: F403
from toolchain import extra_requirements


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return extra_requirements()


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return extra_requirements()
