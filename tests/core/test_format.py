import os

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from support import EXPORTED, edited, filled, template

import mergeable as mg
from mergeable.codec import envelope


@pytest.mark.parametrize("cls", EXPORTED)
def test_every_truncation_and_byte_change_is_refused(cls):
    data = filled(cls, 3).serialize()
    damaged = [data[:end] for end in range(len(data))] + [data + b"\0"]
    for place in range(len(data)):
        flips = range(1, 256) if len(data) < 200 else (1, 128, 255)
        damaged += [
            data[:place] + bytes([data[place] ^ flip]) + data[place + 1 :] for flip in flips
        ]
    for candidate in damaged:
        with pytest.raises(mg.FormatError):
            mg.deserialize(candidate)


def change(*path, to):
    def edit(document):
        for name in path[:-1]:
            document = document[name]
        document[path[-1]] = to(document[path[-1]]) if callable(to) else to

    return edit


KMV = mg.KMV(4).update(range(9))
COUNT_MIN = mg.CountMin(64, 2).update(["a", "b", "a"])
WORDS = mg.MisraGries(3).update(["a", "b", "a"])
TRIMMED = mg.MisraGries(2).update(list("aaabbc"))
FADED = mg.MisraGries(2, "float64").update(list("aaabbc"))
SAMPLE = mg.Reservoir(3, seed=0).update(range(9), range(9))
FOREST = mg.SpanningForest().update([(0, 1), (1, 2), (3, 4)])
RANKS = mg.KLL().update(range(9))
DENSE = mg.HyperLogLog(4).update(range(9))
BUNDLE = mg.Bundle(a=mg.KMV().on("x")).update({"x": [1]})


@pytest.mark.parametrize(
    ("sketch", "edit"),
    [
        (KMV, change("type", to="os.system")),
        (KMV, change("type", to="Sketch")),
        (KMV, change("hash", to="md5")),
        (KMV, change("parameters", "k", to=2)),
        (KMV, change("parameters", "k", to="4")),
        (KMV, change("parameters", "extra", to=1)),
        (KMV, change("state", to=[])),
        (KMV, change("state", "n", to=-1)),
        (KMV, change("state", "n", to=1)),
        (KMV, change("state", "theta", to=5)),
        (KMV, change("state", "hashes", to=lambda a: a[::-1])),
        (KMV, change("state", "hashes", to=lambda a: a * 1.0)),
        (COUNT_MIN, change("state", "total", to=4)),
        (COUNT_MIN, change("state", "n", to=0)),
        (COUNT_MIN, change("parameters", "width", to=8)),
        (COUNT_MIN, change("state", "table", "at", to=lambda a: a.astype(int) - 200)),
        (COUNT_MIN, change("state", "table", "values", to=lambda a: a[1:])),
        (WORDS, change("state", "error", to=1)),
        (WORDS, change("state", "counts", to=np.array([0, 1]))),
        (WORDS, change("state", "items", "payloads", to=np.array([97, 97]))),
        (WORDS, change("state", "items", "payloads", to=np.array([97, 255]))),
        (WORDS, change("state", "items", "lengths", to=np.array([1, 200]))),
        (WORDS, change("state", "items", "kinds", to=np.array([1]))),
        (WORDS, change("state", "items", "kinds", to=np.array([99]))),
        (WORDS, change("state", "total", to=9)),
        (TRIMMED, change("state", "trimmed", to=np.array([1]))),
        (TRIMMED, change("state", "trimmed", to=np.array([2, 0]))),
        (TRIMMED, change("state", "trimmed", to=np.array([-1, 1]))),
        (TRIMMED, change("state", "total", to=4)),
        (FADED, change("state", "trimmed", to=np.array([1, np.nan]))),
        (FADED, change("state", "trimmed", to=np.array([1, np.inf]))),
        (SAMPLE, change("state", "total", to=9.0)),
        (RANKS, change("state", "items", to=lambda a: a[1:])),
        (RANKS, change("state", "items", to=lambda a: a + 100)),
        (RANKS, change("state", "scale", "kind", to=5)),
        (DENSE, change("state", "registers", "base", to=63)),
        (DENSE, change("parameters", "precision", to=5)),
        (SAMPLE, change("parameters", "k", to=2)),
        (SAMPLE, change("state", "keys", to=lambda a: a * np.nan)),
        (SAMPLE, change("state", "weights", to=lambda a: -a)),
        (SAMPLE, change("state", "jump", to=-1.0)),
        (SAMPLE, change("state", "rows", "data", to=b"\xc1" * 4)),
        (FOREST, change("state", "targets", to=np.array([1, 2, 5]))),
        (FOREST, change("state", "targets", to=np.array([1, 0, 4]))),
        (FOREST, change("state", "vertices", "integers", to=np.array([0, 1, 2, 3, 3]))),
        (BUNDLE, change("state", "members", to={})),
        (BUNDLE, change("state", "members", "a", "parameters", "columns", to=[1.5])),
    ],
)
def test_an_inconsistent_document_is_refused(sketch, edit):
    assert mg.deserialize(edited(sketch, lambda document: None)) == sketch
    with pytest.raises(mg.FormatError):
        mg.deserialize(edited(sketch, edit))


def test_deep_nesting_is_refused():
    def nest(document):
        inner = {key: document[key] for key in ("type", "hash", "parameters", "state")}
        for _ in range(40):
            inner = inner | {"state": {"n": 1, "nulls": 0, "members": {"a": inner}}}
        document.update(inner)

    with pytest.raises(mg.FormatError, match="nested too deeply"):
        mg.deserialize(edited(BUNDLE, nest))


def test_a_newer_format_says_upgrade():
    with pytest.raises(mg.FormatError, match="upgrade"):
        mg.deserialize(edited(KMV, change("format", to=envelope.VERSION + 1)))


def test_a_declared_size_is_refused_before_allocating():
    for sketch in (COUNT_MIN, COUNT_MIN.empty()):
        with pytest.raises(mg.FormatError, match="max_bytes"):
            mg.deserialize(edited(sketch, change("parameters", "width", to=2**31 - 1)))
    with pytest.raises(mg.FormatError, match="max_bytes"):
        mg.deserialize(COUNT_MIN.serialize(), max_bytes=500)


@pytest.mark.parametrize(
    "sketch", [mg.CountMin(10**6), mg.KMV(10**6), mg.MisraGries(10**6), mg.Reservoir(10**6)]
)
def test_small_states_are_small_whatever_the_capacity(sketch):
    assert len(sketch.copy().add("a").serialize()) < 320


@pytest.mark.parametrize("cls", EXPORTED)
def test_save_and_load(cls, tmp_path):
    for place in (tmp_path / "a.sketch", f"file://{tmp_path}/b.sketch", "memory://c.sketch"):
        for sketch in (template(cls), filled(cls)):
            sketch.save(place)
            assert mg.load(place) == sketch


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    KMV.save(path := tmp_path / "a.sketch")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"a\.sketch"):
        WORDS.save(path)
    assert mg.load(path) == KMV
    assert list(tmp_path.iterdir()) == [path]


def test_load_names_the_file(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(mg.FormatError, match=r"notes\.txt: not a sketch"):
        mg.load(tmp_path / "notes.txt")


def test_storage_options_reach_the_file_system(tmp_path):
    class Locked(MemoryFileSystem):
        protocol = "locked"

        def __init__(self, token=None):
            if token != "open sesame":
                raise PermissionError("no token")
            super().__init__()

    fsspec.register_implementation("locked", Locked, clobber=True)
    KMV.save("locked://a.sketch", storage_options={"token": "open sesame"})
    assert mg.load("locked://a.sketch", storage_options={"token": "open sesame"}) == KMV
    with pytest.raises(PermissionError):
        mg.load("locked://a.sketch")
    with pytest.raises(ValueError, match="for URLs"):
        KMV.save(tmp_path / "a.sketch", storage_options={"token": "open sesame"})
