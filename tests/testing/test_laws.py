import pickle

import numpy as np
import pytest
from support import EXPORTED, filled, template

import mergeable as mg
from mergeable.compose.combinator import merge_kind
from mergeable.protocol.parts import HasParts, leaves
from mergeable.testing import check_sketch


@pytest.mark.parametrize("cls", EXPORTED)
def test_every_exported_sketch_obeys_the_laws(cls):
    check_sketch(template(cls))


@pytest.mark.parametrize("cls", EXPORTED)
def test_pickling_goes_through_the_byte_format(cls):
    sketch = filled(cls)
    assert sketch.serialize() in pickle.dumps(sketch)
    assert pickle.loads(pickle.dumps(sketch)) == sketch


@pytest.mark.parametrize(
    "sketch", [mg.KMV(4), mg.CountMin(4, 2, "float64"), mg.MisraGries(3), mg.Reservoir(4)], ids=repr
)
@pytest.mark.parametrize("kind", ["text", "rows", "mixed"])
def test_laws_hold_over_capacity_and_on_other_values(sketch, kind):
    numbers = np.random.default_rng(0).zipf(1.5, 200).tolist()
    data = {
        "text": [f"k{n}" if n % 7 else None for n in numbers],
        "rows": [(n, f"k{n % 3}" if n % 5 else None) for n in numbers],
        "mixed": [(n, str(n), n / 4, None, (n,))[n % 5] for n in numbers],
    }
    check_sketch(sketch, data[kind])


class Tally(mg.Sketch):
    """A lawful sketch, for the others to break."""

    def __init__(self):
        self.bins = np.zeros(8, np.int64)

    def _fold(self, block):
        np.add.at(self.bins, block.hashes(0) % 8, 1)

    def _merge(self, other):
        self.bins += other.bins

    def _dump(self):
        return {"bins": self.bins}

    def _load(self, state):
        self.bins = state.array("bins", np.int64, 8)


class Aliasing(Tally):
    def _merge(self, other):
        self.bins = self.bins + other.bins if self.n else other.bins


class Forgetful(Tally):
    def _load(self, state):
        pass


class Lopsided(Tally):
    def _merge(self, other):
        self.bins += other.bins * (2 if self.n else 1)


class Lossy(Tally):
    def _merge(self, other):
        self.bins = np.maximum(self.bins, other.bins)


class Hasty(Tally):
    def update(self, values, weights=None):
        self.bins[0] += weights is not None
        return super().update(values, weights)


class Picky(Tally):
    def update(self, values, weights=None):
        return super().update(values[::2] if isinstance(values, np.ndarray) else values, weights)


@pytest.mark.parametrize("cls", EXPORTED)
def test_a_merge_that_does_nothing_is_caught(cls, monkeypatch):
    blank = template(cls)
    if merge_kind(blank, "given") == "sequential":
        with pytest.raises(mg.NotMergeableError):
            blank.merge(blank)
        return
    monkeypatch.setattr(cls, "_merge", lambda self, other: None)
    monkeypatch.setattr(cls, "merge", mg.Sketch.merge)  # The short way would not call `_merge`.
    if issubclass(cls, HasParts):
        monkeypatch.setattr(cls, "_plan_states", lambda self, other: lambda: None)
    with pytest.raises(AssertionError, match="breaks"):
        check_sketch(blank)


@pytest.mark.parametrize(
    "blank",
    [
        mg.Morris(seed=0),
        mg.Morris(),
        mg.Decayed(mg.Reservoir(3), 50),
        mg.Bundle(a=mg.KMV(), b=mg.Morris()),
    ],
    ids=repr,
)
def test_a_random_sketch_cannot_hide_an_idle_merge(blank, monkeypatch):
    monkeypatch.setattr(type(leaves(blank)[-1]), "_merge", lambda self, other: None)
    with pytest.raises(AssertionError, match="breaks"):
        check_sketch(blank)


@pytest.mark.parametrize("cls", EXPORTED)
def test_sketches_of_different_data_do_not_agree(cls):
    """The laws rest on `_agrees`, so it must be able to say no."""
    whole, start = filled(cls), filled(cls, size=1)
    assert whole._agrees(filled(cls))
    assert not whole._agrees(start) and not start._agrees(whole)


def test_a_lawful_subclass_passes():
    check_sketch(Tally)


@pytest.mark.parametrize(
    ("cls", "law"),
    [
        (Aliasing, "inputs are untouched"),
        (Forgetful, "round trip"),
        (Lopsided, "associativity"),
        (Lossy, "like one stream"),
        (Hasty, "failed call"),
        (Picky, "every container"),
    ],
)
def test_a_broken_law_is_named(cls, law):
    with pytest.raises(AssertionError, match=law):
        check_sketch(cls)


# The three parts of the example data start at the rows 0, 100 and 400. So a step of 50 puts their
# panes on the edges that one stream has, and the other steps shift them.
WINDOWS = [(1000, 50), (1000, 7), (450, 30), (250, 50), (100, 7), (13, 13)]


@pytest.mark.parametrize(("window", "step"), WINDOWS)
@pytest.mark.parametrize(
    "inner",
    [mg.CountMin(8, 2), mg.KLL(8), mg.Reservoir(4, seed=0), mg.KMV(8).on("a", by="b")],
    ids=["CountMin", "KLL", "Reservoir", "Grouped"],
)
def test_a_window_obeys_the_laws_wherever_its_edges_fall(inner, window, step):
    check_sketch(mg.Windowed(inner, window, step))


@pytest.mark.parametrize(("window", "step"), WINDOWS)
@pytest.mark.parametrize("fault", ["lost", "miscounted", "other values"])
@pytest.mark.parametrize("bound", [False, True])
def test_a_wrong_pane_is_caught(window, step, fault, bound, monkeypatch):
    """The merge spoils the last pane, which lies within the window, and nothing else."""
    merge = mg.Windowed._merge

    def spoiling(self, other):
        both_hold_rows = self.n and other.n
        merge(self, other)
        if both_hold_rows:
            start = max(self._panes)
            pane = self._panes.pop(start)
            if fault != "lost":
                count = pane.n - 1 if fault == "miscounted" else pane.n
                self._panes[start] = pane.empty().update([-1] * count)

    blank = mg.Windowed(mg.KMV(), window, step)
    monkeypatch.setattr(mg.Windowed, "_merge", spoiling)
    with pytest.raises(AssertionError, match="breaks"):
        check_sketch(blank.on("x") if bound else blank)


def test_windows_agree_only_if_their_panes_do():
    def by_arrivals(*parts):
        return mg.merge(mg.Windowed(mg.KMV(), 20, 5).update(part) for part in parts)

    def by_times(values):
        return mg.Windowed(mg.KMV(), 20, 5).update(values, at=[1, 11])

    one_stream = by_arrivals(range(42))
    assert one_stream._agrees(by_arrivals(range(37), range(37, 42)))
    assert not one_stream._agrees(by_arrivals(range(37), range(100, 105)))
    assert by_times(["a", "b"])._agrees(by_times(["a", "b"]))
    assert not by_times(["a", "b"])._agrees(by_times(["b", "a"]))
