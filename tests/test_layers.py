"""Imports point one way."""

import re

from support import ROOT

FAMILIES = ["distinct", "frequency", "quantiles", "moments", "sampling", "graphs", "sequences"]
# From the bottom. A module imports from its own part, and from lower layers.
LAYERS = [
    ["_processor"],
    ["_forms", "_moved"],
    ["core"],
    ["codec"],
    ["hashing"],
    ["values"],
    ["ingest", "tails"],
    ["engine"],
    ["protocol"],
    FAMILIES,
    ["windows", "vectors"],
    ["compose"],
    ["interop"],
    ["tables", "files", "testing", "_loading"],
    ["jobs", "plot"],
    ["dask", "_catalog"],
    ["store"],
    ["cli", "__init__"],
    ["__main__"],
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def imports(path):
    """The parts of the package that a file of Python or Cython imports from."""
    text = path.read_text()
    yield from re.findall(r"^ *(?:from|c?import) mergeable\.(\w+)", text, re.MULTILINE)
    for names in re.findall(r"^ *from mergeable import (.*)", text, re.MULTILINE):
        yield from (name for name in re.findall(r"\w+", names) if name in HEIGHT)


def test_imports_point_down():
    upwards = set()
    for path in (ROOT / "mergeable").rglob("*"):
        if path.suffix in (".py", ".pyx", ".pxd"):
            part = path.relative_to(ROOT / "mergeable").parts[0].partition(".")[0]
            for other in set(imports(path)) - {part}:
                if HEIGHT[other] >= HEIGHT[part]:
                    upwards.add((path.relative_to(ROOT).as_posix(), other))
    # `Sketch.on` returns a combinator, which it imports when it is called.
    assert upwards == {("mergeable/protocol/sketch.py", "compose")}
