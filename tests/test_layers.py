"""Imports point one way."""

import ast

from support import ROOT

FAMILIES = ["distinct", "frequency", "quantiles", "sampling", "graphs", "sequences"]
# From the bottom. A module imports from its own part, and from lower layers.
LAYERS = [
    ["core"],
    ["values"],
    ["ingest", "tails"],
    ["protocol"],
    FAMILIES,
    ["windows", "vectors"],
    ["compose"],
    ["interop"],
    ["tables", "files", "plot", "testing"],
    ["dask", "_catalog"],
    ["cli", "__init__"],
    ["__main__"],
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    upwards = set()
    for path in (ROOT / "mergeable").rglob("*.py"):
        part = path.relative_to(ROOT / "mergeable").parts[0].removesuffix(".py")
        for package, other, *_ in (names for names in imports(path) if len(names) > 1):
            if (
                package == "mergeable"
                and other not in (part, "__version__")
                and HEIGHT[other] >= HEIGHT[part]
            ):
                upwards.add((path.relative_to(ROOT).as_posix(), other))
    # `Sketch.on` returns a combinator, which it imports when it is called.
    assert upwards == {("mergeable/protocol/sketch.py", "compose")}
