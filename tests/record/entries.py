"""An entry is what the record keeps of one case: a digest of the bytes, and the answers.

A sketch's entries are the lines of one file, each the name of a case, a tab, and a JSON object.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from record.subjects import PERMANENT

FOLDER = Path(__file__).parent.parent / "golden" / "record"

Entry = dict[str, Any]

_LONGEST_LISTED = 2
_TOLERANCE = 1e-9


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]


def is_state(name: str) -> bool:
    """Whether this part of an entry is about what a sketch stores, rather than what it answers."""
    return name.startswith(("bytes", "document"))


def condensed(answer: Any) -> Any:
    """An answer in a short form that JSON can hold.

    A short answer is kept as it is, with its floats rounded. A long one becomes the number of its
    parts, a digest of all but its floats, and a sum that changes with any float or their order.
    """
    parts = list(_parts(answer))
    values = [part for part in parts if part not in ("(", ")")]
    if len(values) <= _LONGEST_LISTED and all(len(str(value)) < 30 for value in values):
        rounded = [_rounded(value) for value in values]
        return rounded[0] if len(parts) == 1 else rounded
    exact = ["float" if isinstance(part, float) else part for part in parts]
    summary = {"parts": len(values), "digest": digest(json.dumps(exact).encode())}
    if floats := [value for value in values if isinstance(value, float)]:
        terms = ((place % 13 + 1) * math.asinh(value) for place, value in enumerate(floats))
        summary["floats"] = _rounded(math.fsum(terms))
    return summary


def _parts(answer: Any) -> Iterator[Any]:
    """The plain values in an answer, in order, with brackets where it nests."""
    if isinstance(answer, np.ndarray | np.generic):
        answer = answer.tolist()
    if isinstance(answer, Mapping):
        answer = list(answer.items())
    if isinstance(answer, list | tuple):
        yield "("
        for member in answer:
            yield from _parts(member)
        yield ")"
    elif isinstance(answer, set | frozenset):
        yield from _parts(sorted(answer, key=repr))
    elif answer is None or isinstance(answer, int | str):
        yield answer
    elif isinstance(answer, float):
        yield answer if math.isfinite(answer) else str(answer)
    else:
        yield f"{type(answer).__name__} {answer}"


def _rounded(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else value


def differing(old: Entry, new: Entry) -> list[str]:
    """The names of the parts in which two entries differ by more than rounding."""
    return [
        name
        for name in old | new
        if name not in old or name not in new or not _same(old[name], new[name])
    ]


def _same(old: Any, new: Any) -> bool:
    if type(old) is not type(new):
        return False
    if isinstance(old, dict):
        return not differing(old, new)
    if isinstance(old, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float):
        return math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)
    return old == new


def describe(case: str, old: Entry, new: Entry) -> str:
    """How a case differs from its entry in the record, with a line for each part."""
    lines = [
        f"    {name}: recorded {old.get(name, 'nothing')}, now {new.get(name, 'nothing')}"
        for name in differing(old, new)
    ]
    return "\n".join([case, *lines])


def path_of(sketch: str, folder: Path = FOLDER) -> Path:
    return folder / ("permanent" if sketch in PERMANENT else "improvable") / f"{sketch}.txt"


def read(path: Path) -> dict[str, Entry]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {case: json.loads(entry) for case, entry in (line.split("\t") for line in lines)}


def write(path: Path, entries: dict[str, Entry]) -> None:
    lines = [
        f"{case}\t{json.dumps(entry, separators=(',', ':'))}\n" for case, entry in entries.items()
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(lines))
