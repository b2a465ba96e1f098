"""The two promises: stored sketches keep opening, and programs keep working."""

import importlib
import inspect
import json
import pickle
import re
from types import FunctionType, MethodDescriptorType

import pandas as pd
import pytest
import typer.main
from record.documents import document
from record.entries import differing
from specimens import (
    COMPOUNDS,
    GOLDEN,
    RECIPES,
    VALUES,
    answers,
    cell_of,
    imported,
    is_permanent,
    label,
    pickle_of,
    specimen,
    stored_forms,
    value_hashes,
)
from support import EXPORTED, python

import mergeable as mg
from mergeable.cli.app import app
from mergeable.cli.specs import sketch_classes
from mergeable.compose.composite import unbound
from mergeable.files.options import Options

PUBLIC_MODULES = ["", ".dask", ".interop", ".plot", ".store", ".tables", ".tails", ".testing"]
GOLDEN_FILES = [path for name in RECIPES for path in stored_forms(name)]


def rounded(answer):
    """Without the last digits of floats, which depend on the machine's mathematics library."""
    return json.loads(json.dumps(answer), parse_float=lambda text: float(f"{float(text):.9g}"))


def test_every_type_has_a_golden_file():
    assert {cls.__name__ for cls in EXPORTED} <= {path.stem for path in GOLDEN.glob("*.sketch")}


def changes(old, new):
    """The fields in which two sketches differ by more than the rounding of floats."""
    old, new = (document(sketch.serialize()) for sketch in (old, new))
    return differing(old.pop("state"), new.pop("state")) + differing(old, new)


@pytest.mark.parametrize("name", RECIPES)
def test_a_specimen_stores_what_its_newest_golden_file_has(name):
    """If this fails because an algorithm was improved, docs/architecture.md says what to do."""
    stored, new = stored_forms(name)[-1].read_bytes(), specimen(name)
    assert document(stored)["format"] == document(new.serialize())["format"]
    assert changes(mg.deserialize(stored), new) == []
    if is_permanent(new) and not isinstance(new, mg.StableSketch):  # whose floats are rounded
        assert stored == new.serialize()


def recorded_answers(name):
    text = json.dumps(json.loads((GOLDEN / "answers.json").read_text())[name])
    if name in ("Grouped-theta", "Grouped-Windowed"):  # a full KMV(8) has seen 8 values, not 7
        text = text.replace('"lower": 7.0, "upper": 1', '"lower": 8.0, "upper": 1')
    return json.loads(text)


@pytest.mark.parametrize("form", ["file", "pickle"])
@pytest.mark.parametrize("path", GOLDEN_FILES, ids=label)
def test_a_golden_file_opens_answers_and_merges(path, form):
    name = path.stem
    stored = mg.load(path) if form == "file" else pickle.loads(pickle_of(path).read_bytes())
    new = specimen(name, seed=1)
    if name in ("ChainSample", "ReplaceSample"):  # other rows must have other numbers
        new = new.empty().update([(row + 300, value) for row, value in RECIPES[name][1]])
    recorded = rounded(recorded_answers(label(path)))
    assert rounded(answers(stored)) == recorded
    assert rounded(answers(mg.deserialize(stored.serialize()))) == recorded
    assert changes(stored, mg.load(path)) == []
    if is_permanent(stored):
        added_since = ["tallied"] if label(path).startswith("StableSketch") else []
        assert changes(stored, specimen(name)) == added_since
    if stored.merge_kind != "sequential":
        assert (stored + new).n == (new + stored).n == 2 * new.n
    assert stored.update(RECIPES[name][1]).n == 2 * new.n


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("cells/*")), ids=label)
def test_a_golden_cell_opens_and_rolls_up(path):
    cell, other = path.read_bytes(), unbound(specimen(path.stem, seed=1))
    stored = mg.deserialize(cell)
    assert [] in [changes(stored, unbound(mg.load(file))) for file in stored_forms(path.stem)]
    if is_permanent(stored):
        assert cell == cell_of(path.stem)
    (both,) = mg.tables.rollup({"cells": [cell, other.serialize()]})["cells"].to_pylist()
    # Samples have different seeds, and a roll-up and a merge may not keep the same one.
    may_differ = {"parameters"} if isinstance(stored, mg.Reservoir) else set()
    assert set(changes(mg.deserialize(both), stored + other)) <= may_differ


def test_every_compact_cell_has_a_golden_file():
    stored = {path.stem for path in GOLDEN.glob("cells/*")}
    assert stored == {name for name in RECIPES if cell_of(name)}


@pytest.mark.parametrize("suffix", ["sketch", "cell"])
def test_what_was_imported_opens_whole(suffix):
    uncounted = mg.load(GOLDEN / "imported" / f"uncounted.{suffix}")
    assert uncounted == imported("uncounted")
    assert round((uncounted + imported("uncounted")).estimate()) == 2
    rough = mg.load(GOLDEN / "imported" / f"rough.{suffix}")
    assert (rough.total, rough.bounds(0)) == (2, (-0.5, 0.5))
    both = rough + imported("rough")
    assert (both.n, both.total, both.bounds(1)) == (4, 4, (-0.5, 0.5))


def test_pickled_answers_open():
    pickled = (GOLDEN / "pickles" / "answers.pickle").read_bytes()
    interval, hitter, bucket, error = pickle.loads(pickled)
    assert (interval.upper, hitter.item, bucket.mean, type(error)) == (2, "a", 0.5, mg.FormatError)


def test_golden_hashes():
    hashes = {name: list(value_hashes(value)) for name, value in (VALUES | COMPOUNDS).items()}
    assert hashes == json.loads((GOLDEN / "hashes.json").read_text())


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def members(prefix, thing, inherited=()):
    for name in dir(thing):
        if not name.startswith("_") and name not in inherited:
            member = inspect.getattr_static(thing, name, None)
            callable_ = isinstance(member, FunctionType | MethodDescriptorType | classmethod)
            yield f"{prefix}.{name}{signature(getattr(thing, name)) if callable_ else ''}"


def public_interface():
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module(f"mergeable{suffix}")
        for name in sorted(module.__all__):
            thing, label = getattr(module, name), f"mergeable{suffix}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{label}: {', '.join(base.__name__ for base in thing.__bases__)}"
                continue
            yield label + signature(thing)
            if thing is mg.Sketch or thing is mg.store.Store:
                yield from members(name, thing)
            elif thing in EXPORTED:
                sketch = getattr(specimen(name), "sketch", None) or specimen(name)
                common = {m.partition(".")[2] for m in members("", mg.Sketch)}
                yield from (m for m in members(name, sketch) if m.partition(".")[2] not in common)
    yield from members("DataFrame.sketch", pd.DataFrame().sketch)
    yield f"file options{signature(Options)}"
    yield from (f"spec {name}" for name in sorted(sketch_classes()))
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in [*p.opts, *p.secondary_opts])
        yield f"$ mergeable {name} {' '.join(flags)}"


def test_the_public_interface_is_the_recorded_one():
    """A line may be added to the record, or gain an optional parameter. None may go."""
    assert list(public_interface()) == (GOLDEN / "interface.txt").read_text().splitlines()


def test_every_sketch_is_documented():
    guide = (GOLDEN.parent.parent / "docs" / "choosing.md").read_text()
    layouts = (GOLDEN.parent.parent / "docs" / "format.md").read_text()
    for cls in EXPORTED:
        assert ">>>" in cls.__doc__
        assert all(re.search(rf"\|.*`{cls.__name__}[`(]", page) for page in (guide, layouts)), cls


@pytest.mark.parametrize(
    "name",
    ["KLL.sketch", "Bundle.sketch", "Morris.sketch", "cells/KMV.cell", "cells/CountMin.cell"],
)
def test_a_stored_sketch_opens_as_the_first_call_of_a_process(name):
    code = "import sys, mergeable; print(mergeable.load(sys.argv[1]).n)"
    assert int(python(code, GOLDEN / name)) == mg.load(GOLDEN / name).n
