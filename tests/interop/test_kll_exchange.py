"""KLL sketches, against DataSketches' Python package and files written by its Java."""

import re

import datasketches as ds
import numpy as np
import pandas as pd
import pytest

import mergeable as mg
from mergeable.interop import from_kll, to_kll

THEIRS = {
    "float32": ds.kll_floats_sketch,
    "float64": ds.kll_doubles_sketch,
    "int32": ds.kll_ints_sketch,
}
QS = np.linspace(0.01, 0.99, 50) - 1e-7  # off the ties, which each side rounds its own way


def theirs(values, item_type="float64", k=200):
    sketch = THEIRS[item_type](k)
    sketch.update(np.array(values, item_type))
    return sketch


def shuffled(size, seed=0):
    return np.random.default_rng(seed).permutation(size) + 1


def off_by(quantiles, size):
    return np.abs(np.array(quantiles) / size - QS).max()


def test_every_java_file(public_data):
    paths = list((public_data / "datasketches").glob("kll*.sk"))
    assert len(paths) == 24
    for path in paths:
        kind, size = re.search(r"kll_(\w+)_n(\d+)_", path.name).groups()
        kind, size = {"float": "float32", "double": "float64", "long": "int64"}[kind], int(size)
        sketch = from_kll(data := path.read_bytes(), kind)
        assert (sketch.n, sketch.total, sketch.k) == (size, size, 200)
        assert mg.deserialize(sketch.serialize()) == sketch == mg.load(path, format=f"kll:{kind}")
        assert (sketch.rank_error() == 0) == (size <= 200)
        if size:
            assert (sketch.min, sketch.max) == (1, size)
            assert off_by(sketch.quantile(QS), size) <= sketch.rank_error() + 1 / size
        if size <= 10_000:  # nothing had to be compacted, so all but the order and a flag is kept
            again = to_kll(sketch, kind)
            assert sorted(again[4:]) == sorted(data[4:]) and again[4:20] == data[4:20]


@pytest.mark.parametrize("item_type", THEIRS)
@pytest.mark.parametrize("k", [8, 200, 1000])
@pytest.mark.parametrize("size", [0, 1, 2, 200, 201, 600, 5000, 1_234_567])
def test_what_we_write_they_read_merge_and_go_on_with(item_type, k, size):
    own = mg.KLL(k).update(shuffled(size))
    loaded = THEIRS[item_type].deserialize(data := to_kll(own, item_type))
    assert (loaded.n, loaded.k, loaded.serialize()[4:]) == (size, k, data[4:])
    assert sum(weight for _, weight in loaded) == size
    if size:
        assert (loaded.get_min_value(), loaded.get_max_value()) == (1, size)
        allowed = 1.5 * loaded.normalized_rank_error(False) * (size > k) + 1.01 / size
        assert off_by(loaded.get_quantiles(QS), size) <= allowed
    loaded.merge(theirs(size + shuffled(3000), item_type, k))
    loaded.update(np.array(size + 3000 + shuffled(3000), item_type))
    back = from_kll(loaded.serialize(), item_type)
    assert back.total == size + 6000
    assert off_by(back.quantile(QS), size + 6000) <= 3 * back.rank_error()  # their coins are fresh


def test_an_import_keeps_their_answers_and_their_error():
    sketch = from_kll((their := theirs(shuffled(9000))).serialize(), "float64")
    assert sketch.quantile(QS).tolist() == their.get_quantiles(QS, inclusive=True)
    assert sketch.rank_error() == pytest.approx(their.normalized_rank_error(False))
    assert (sketch + sketch).rank_error() >= sketch.rank_error()  # copies err together
    their.merge(theirs(shuffled(9000), k=20))
    coarse = from_kll(their.serialize(), "float64")
    assert coarse.rank_error() == pytest.approx(their.normalized_rank_error(False), rel=0.01)
    again = ds.kll_doubles_sketch.deserialize(to_kll(coarse, "float64"))
    assert again.normalized_rank_error(False) == their.normalized_rank_error(False)


def test_exports_are_unbiased_and_within_their_stated_error():
    errors, allowed = [], []
    for seed in range(150):
        own = mg.KLL(40, seed=seed).update(shuffled(20_011, seed))
        back = from_kll(to_kll(own, "int64"), "int64")
        errors.append(back.rank(6000) - 6000 / 20_011)
        allowed.append(back.rank_error(0.95))
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 150**0.5
    assert np.mean(np.abs(errors) <= allowed) >= 0.95


def test_weights_and_large_integers():
    own = mg.KLL().update([2**62 + 1, -7, 5], [3, 2**59 + 1, 1])
    back = from_kll(to_kll(own, "int64"), "int64")
    assert (back.total, back.max, back.quantile(0.5)) == (own.total, 2**62 + 1, -7)
    assert ds.kll_doubles_sketch.deserialize(to_kll(own, "float64")).n == own.total


@pytest.mark.parametrize(
    ("written", "read"),
    [
        *(("int64", read) for read in ("float64", "int32")),
        *(("float64", read) for read in ("float32", "int32")),
        *(("float32", read) for read in ("float64", "int64")),
        *(("int32", read) for read in ("float32", "float64", "int64")),
    ],
)
@pytest.mark.parametrize("values", [[5], range(-9, 900), range(1, 900)])
def test_a_wrong_item_type_is_noticed(written, read, values):
    with pytest.raises(mg.FormatError, match="item_type"):
        from_kll(to_kll(mg.KLL().update(values), written), read)


def test_nanoseconds_and_int32_are_not_taken_for_floats():
    (narrow := ds.kll_ints_sketch()).update(np.arange(1, 99, dtype="i4"))
    stamps = to_kll(mg.KLL().update([17 * 10**17]), "int64")
    for data, item_type in (narrow.serialize(), "float32"), (stamps, "float64"):
        with pytest.raises(mg.FormatError, match="look like integers"):
            from_kll(data, item_type)


@pytest.mark.parametrize("values", [[1_700_000_000], [-(2**31), -1, 0, 2**31 - 1]])
def test_their_integers_come_and_go_as_they_are(values):
    sketch = from_kll(theirs(values, "int32").serialize(), "int32")
    assert sketch.quantile(np.linspace(0, 1, len(values))).tolist() == values
    assert (sketch + mg.KLL().update([2**40])).max == 2**40
    back = ds.kll_ints_sketch.deserialize(to_kll(sketch, "int32"))
    assert [value for value, _ in back] == values


@pytest.mark.parametrize(
    ("values", "written", "read"),
    [([12, 40, 95, 30_000_000], "int32", "float32"), ([-2.5, -1, 7], "float32", "int32")],
)
def test_a_wrong_type_of_the_right_width_is_noticed(values, written, read):
    with pytest.raises(mg.FormatError, match="item_type"):
        from_kll(theirs(values, written).serialize(), read)


def test_a_few_subnormal_floats_are_still_floats():
    assert from_kll(theirs([0, 0, 1e-44, 0.5], "float32").serialize(), "float32").max == 0.5


def test_what_cannot_cross():
    data = theirs([1, 2]).serialize()
    with pytest.raises(ValueError, match="do not say what its items are"):
        from_kll(data)
    for sketch, item_type, problem in [
        (mg.KLL().update([0.5, 1]), "int64", "integers"),
        (mg.KLL().update([2**63]), "int64", "must be from"),
        (mg.KLL().update([2**31]), "int32", "must be from"),
        (mg.KLL().update([1e300]), "float32", "too large"),
        (mg.KLL().update(pd.to_datetime(["2024"])), "int64", "timestamps"),
        (mg.KLL(2**16), "int64", "65,536"),
        (mg.DDSketch(), "float64", "not DDSketch"),
    ]:
        with pytest.raises(mg.SketchError, match=problem):
            to_kll(sketch, item_type)
    for end in range(len(data)):
        with pytest.raises(mg.FormatError):
            from_kll(data[:end], "float64")
