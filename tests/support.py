"""Helpers that several test files share."""

import inspect
import itertools
import os
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mergeable as mg
from mergeable.codec import envelope
from mergeable.testing.inputs import example_data

ROOT = Path(__file__).parent.parent

EXPORTED = [
    cls
    for cls in (getattr(mg, name) for name in mg.__all__)
    if inspect.isclass(cls) and issubclass(cls, mg.Sketch) and not inspect.isabstract(cls)
]

# Combinators need something to combine. Every other sketch is made from its defaults.
_COMBINATORS = {
    mg.Windowed: lambda: mg.Windowed(mg.KMV(16), 1000, 50),
    mg.Decayed: lambda: mg.Decayed(mg.MisraGries(16), 100),
    mg.Grouped: lambda: mg.HyperLogLog(6).on("a", by="b"),
    mg.Bundle: lambda: mg.Bundle(
        a=mg.KMV(8).on("a"),
        b=mg.Reservoir(5, seed=0).on("a", "b", weights="c"),
        c=mg.MisraGries(4).on("a", "b"),
    ),
}


def template(cls):
    """An empty sketch of any exported class, seeded."""
    if cls in _COMBINATORS:
        return _COMBINATORS[cls]()
    return cls(seed=0) if "seed" in inspect.signature(cls).parameters else cls()


def filled(cls, size=600):
    blank = template(cls)
    return blank.update(example_data(blank)[:size])


def merge_randomly(sketches, random):
    """Merge in a random order and a random tree."""
    pool = list(sketches)
    while len(pool) > 1:
        a, b = (pool.pop(random.integers(len(pool))) for _ in range(2))
        pool.append(a + b)
    return pool[0]


def split_randomly(values, parts, random):
    """Consecutive parts of random sizes, some of them empty."""
    cuts = [0, *np.sort(random.integers(0, len(values) + 1, parts - 1)), len(values)]
    return [values[a:b] for a, b in itertools.pairwise(cuts)]


def build(blank, parts):
    """One sketch for each part, each on its own random stream."""
    return [child.update(part) for child, part in zip(blank.spawn(len(parts)), parts, strict=True)]


PARTS = pytest.mark.parametrize("parts", [1, 2, 16, 200])


def in_parts(blank, values, parts, weights=None):
    """A sketch of consecutive parts, merged in order through a tree, stored and loaded again."""
    cuts = [slice(*ends) for ends in pairwise(np.linspace(0, len(values), parts + 1).astype(int))]
    level = [
        child.update(values[cut], None if weights is None else weights[cut])
        for child, cut in zip(blank.spawn(parts), cuts, strict=True)
    ]
    while len(level) > 1:
        level = [mg.merge(level[i : i + 3]) for i in range(0, len(level), 3)]
    return mg.deserialize(level[0].serialize())


def fits(observed, probabilities):
    """Whether counts of exclusive outcomes pass a chi-square test at the 0.1% level."""
    observed, probabilities = np.asarray(observed), np.asarray(probabilities, float)
    expected = probabilities / probabilities.sum() * observed.sum()
    return stats.chisquare(observed, expected).pvalue > 1e-3


@contextmanager
def refused(sketch, error, match=None):
    """The body must raise a SketchError of this built-in type and leave the sketch as it was."""
    before = sketch.serialize()
    with pytest.raises(error, match=match) as caught:
        yield
    assert isinstance(caught.value, mg.SketchError)
    assert sketch.serialize() == before


def edited(sketch, edit):
    """The sketch's bytes after `edit(document)`, with a valid checksum."""
    document = envelope.unseal(sketch.serialize())
    edit(document)
    return envelope.seal(document)


def python(code, *arguments, **environment):
    """What a new interpreter prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def example(name, *arguments):
    """What a script in examples/ prints."""
    return subprocess.check_output(
        [sys.executable, ROOT / "examples" / name, *arguments], text=True
    ).strip()


def counts(sketch):
    """A `MisraGries` as a dict."""
    return {hitter.item: hitter.estimate for hitter in sketch.top(None)}
