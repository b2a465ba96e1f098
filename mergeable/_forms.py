"""Loads each compiled module in the best form that this processor can run.

A module with hot loops is built three times from one source. The baseline lies where the source
does, and the others lie in the folders `avx2` and `avx512` beside it. All give the same results.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder

from mergeable._processor import best_form

FORMS = ("baseline", "avx2", "avx512")


def chosen_form() -> str:
    """The processor's best form, unless `MERGEABLE_CPU` names a lower one."""
    limit = os.environ.get("MERGEABLE_CPU") or FORMS[-1]
    if limit not in FORMS:
        raise ValueError(f"MERGEABLE_CPU is one of {', '.join(FORMS)}, not {limit!r}")
    return FORMS[min(best_form(), FORMS.index(limit))]


FORM = chosen_form()


class _FormFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if not (path and name.startswith("mergeable.")):
            return None
        return PathFinder.find_spec(name, [os.path.join(path[0], FORM)])


def install() -> None:
    if FORM != "baseline":
        sys.meta_path.insert(0, _FormFinder)
