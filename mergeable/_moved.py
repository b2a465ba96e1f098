"""Modules under the names that they had in an earlier release.

A pickle names the module of each class and function in it, and pickles are stored data.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old name leads to the module that now has what pickles take from it.
NEW_NAMES = {
    "mergeable.core.state": "mergeable.protocol.storing",
}


class _OldNames:
    """Finds and loads a module of an old name, which passes every lookup on to the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_NAMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = import_module(NEW_NAMES[module.__name__]).__getattribute__


def install() -> None:
    sys.meta_path.append(_OldNames())
