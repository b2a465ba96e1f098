"""Exchange with Apache DataSketches, against its Python package and files written by its Java."""

import re

import datasketches as ds
import numpy as np
import pyarrow as pa
import pytest
from support import refused

import mergeable as mg
from mergeable.interop import from_theta, to_theta
from mergeable.testing import check_sketch

ESTIMATES = {10**4: 10_013.157, 10**5: 97_891.786, 10**6: 1_002_714.745}


def ours(values, **parameters):
    return mg.KMV(hash="datasketches", **parameters).update(values)


def theirs(values, **parameters):
    sketch = ds.update_theta_sketch(**parameters)
    for value in values:
        sketch.update(value)
    return sketch.compact()


def test_every_java_file_loads_with_its_estimate(public_data):
    paths = list((public_data / "theta").glob("*.sk"))
    assert len(paths) == 15
    for path in paths:
        sketch, size = mg.load(path), re.search(r"_n(\d+)_", path.name)
        size = int(size[1]) if size else 0
        assert sketch.estimate() == pytest.approx(ESTIMATES.get(size, size), abs=1e-3)
        assert size in sketch.bounds(0.99)
        assert mg.deserialize(sketch.serialize()) == sketch == from_theta(to_theta(sketch))
        assert not size or (sketch - ours(range(size), k=2**14)).estimate() == 0


@pytest.mark.parametrize(
    "values",
    [
        [],
        [7],
        list(range(-50, 50)),
        ["é" * n + "x" * (n % 2) for n in range(40)],
        [0.0, -0.0, 1.0, 2.5, float("inf")],
        [1, 1.0, "1", "", 2.0**70] * 3,
    ],
    ids=["empty", "one", "integers", "strings", "floats", "mixed"],
)
def test_the_same_hashes_while_exact(values):
    assert list(ds.compact_theta_sketch.deserialize(to_theta(ours(values)))) == list(theirs(values))
    for compress in (False, True):
        assert to_theta(from_theta(theirs(values).serialize(compress))) == to_theta(ours(values))


@pytest.mark.parametrize(
    "values", [np.arange(50_000), pa.array(map(str, range(50_000)))], ids=["integers", "strings"]
)
def test_a_union_there_does_not_double_count(values):
    mine, union = ours(values), ds.theta_union()
    loaded = ds.compact_theta_sketch.deserialize(to_theta(mine))
    assert loaded.get_estimate() == pytest.approx(from_theta(to_theta(mine)).estimate())
    union.update(loaded)
    union.update(theirs(values.tolist()))
    assert union.get_result().get_estimate() == pytest.approx(loaded.get_estimate())
    assert loaded.get_estimate() == pytest.approx(50_000, rel=0.05)


def test_the_laws_and_groups():
    check_sketch(mg.KMV(16, hash="datasketches"))
    grouped = mg.Grouped(ours([])).update(["a", "", "b"], by=[1, 1, 2])
    assert grouped[1] == ours(["a", ""])


def test_mismatches():
    with refused(sketch := ours([1]), mg.IncompatibleError, "hash differs"):
        sketch.merge(mg.KMV())
    with refused(sketch, TypeError, "tuple"):
        sketch.add((1, 2))
    with pytest.raises(mg.IncompatibleError, match="hash"):
        to_theta(mg.KMV())
    with pytest.raises(mg.IncompatibleError, match="seed"):
        from_theta(data := theirs([1, 2], seed=5).serialize())
    assert (from_theta(data, seed=5) & ours([2, 3], seed=5)).estimate() == 1


@pytest.mark.parametrize("compress", [False, True])
def test_truncations_are_refused(compress):
    data = theirs(range(100), lg_k=5).serialize(compress)
    for end in range(len(data)):
        with pytest.raises(mg.FormatError):
            from_theta(data[:end])


@pytest.mark.parametrize("size", [0, 1, 5, 9000])
@pytest.mark.parametrize("compress", [False, True])
def test_padding_is_passed_over(size, compress):
    data = theirs(range(size), lg_k=5).serialize(compress)
    for padded in (data + bytes(11), data + b"\xff" * 3):
        expected = ds.compact_theta_sketch.deserialize(padded).get_estimate()
        assert from_theta(padded).estimate() == pytest.approx(expected)


@pytest.mark.parametrize(
    "data", ["01030300001acc93", "01030300000a0000", "02030300001acc93" + "0" * 16]
)
def test_an_empty_sketch_without_its_flag(data):
    ours = mg.KMV(hash="datasketches").update(range(9))
    assert (from_theta(bytes.fromhex(data)) | ours).bounds() == (9, 9)
