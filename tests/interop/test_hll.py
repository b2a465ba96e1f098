"""HLL sketches, against DataSketches' Python package and files written by its Java."""

import re

import datasketches as ds
import mmh3
import numpy as np
import pyarrow as pa
import pytest
from support import refused

import mergeable as mg
from mergeable.interop import from_hll, to_hll
from mergeable.testing import check_sketch

WIDTHS = [ds.HLL_4, ds.HLL_6, ds.HLL_8]


def ours(values, precision=12, hash="datasketches"):
    return mg.HyperLogLog(precision, hash=hash).update(values)


def theirs(values, precision=12, width=ds.HLL_8, from_the_start=False):
    sketch = ds.hll_sketch(precision, width, from_the_start)
    for value in values:
        sketch.update(value)
    return sketch


def united(precision, *sketches):
    union = ds.hll_union(precision)
    for sketch in sketches:
        union.update(sketch)
    return union.get_result(ds.HLL_8)


def content(data):
    """The registers of an 8-bit array, or the coupons of a compact list or set."""
    if data[0] == 10:
        return data[40:]
    return sorted(np.frombuffer(data, np.uint32, offset=4 * data[0]).tolist())


def test_every_java_file_is_what_we_make_of_the_same_values(public_data):
    paths = list((public_data / "datasketches").glob("hll*.sk"))
    assert len(paths) == 24
    for path in paths:
        sketch, size = mg.load(path), int(re.search(r"_n(\d+)_", path.name)[1])
        assert to_hll(sketch) == to_hll(ours(range(size)))
        assert size in sketch.bounds(0.99)
        assert mg.deserialize(sketch.serialize()) == sketch == from_hll(to_hll(sketch))
        java = ds.hll_sketch.deserialize(path.read_bytes())
        assert sketch.estimate() == pytest.approx(java.get_estimate(), rel=0.02)


@pytest.mark.parametrize("precision", [4, 5, 6, 7, 8, 9, 12, 21])
@pytest.mark.parametrize("size", [0, 1, 2, 7, 8, 24, 25, 48, 49, 384, 385, 20_000])
def test_both_ways_in_every_form(precision, size):
    own = ours(range(size), precision)
    for width in WIDTHS:
        their = theirs(range(size), precision, width)
        for data in their.serialize_compact(), their.serialize_updatable():
            assert to_hll(from_hll(data)) == to_hll(own)
    loaded = ds.hll_sketch.deserialize(to_hll(own))
    assert loaded.get_lower_bound(3) - 1 <= size <= loaded.get_upper_bound(3) + 1
    both = united(precision, loaded, their)
    assert content(both.serialize_compact()) == content(to_hll(own))
    for value in range(size, size + 50):  # it goes on as one of their own
        loaded.update(value)
    assert to_hll(from_hll(loaded.serialize_compact())) == to_hll(ours(range(size + 50), precision))


def test_their_estimate_of_ours_is_that_of_their_own_union():
    halves = theirs(range(30_000)), theirs(range(20_000, 50_000))
    loaded = ds.hll_sketch.deserialize(to_hll(ours(range(50_000))))
    assert loaded.get_estimate() == pytest.approx(united(12, *halves).get_estimate(), rel=1e-12)


def test_exceptions_to_four_bit_registers():
    hashes = (mmh3.hash64(i.to_bytes(8, "little"), 9001, signed=False) for i in range(400_000))
    rare = [i for i, (_, second) in enumerate(hashes) if second < 2**48]
    their = theirs(values := [*rare, *range(100)], 8, ds.HLL_4)
    assert int.from_bytes(their.serialize_compact()[36:40], "little") >= 3
    for data in their.serialize_compact(), their.serialize_updatable():
        assert to_hll(from_hll(data)) == to_hll(ours(values, 8))


@pytest.mark.parametrize("size", [0, 3])
def test_one_that_began_as_an_array(size):
    sketch = from_hll(theirs(range(size), from_the_start=True).serialize_updatable())
    assert round(sketch.estimate()) == size == round((sketch | ours(range(size))).estimate())


@pytest.mark.parametrize("size", [5, 300, 50_000])
@pytest.mark.parametrize("pair", [(14, 12), (12, 14), (9, 4)])
def test_a_lower_precision_is_as_if_it_had_been_so(size, pair):
    their = from_hll(theirs(range(size), pair[0]).serialize_compact())
    both = their | ours(range(size // 2, 2 * size), pair[1])
    assert to_hll(both) == to_hll(ours(range(2 * size), min(pair)))


def test_values_follow_their_rules():
    values = [1, 1.0, -0.0, 0.0, "1", "", -5, 2.5, *("é" * n + "x" * (n % 2) for n in range(40))]
    assert content(to_hll(ours(values))) == content(theirs(values).serialize_compact())
    assert ours([""] * 9).estimate() == 0
    assert ours(["", *map(str, range(384))]).estimate() == 384
    with refused(sketch := ours([1]), TypeError, "tuple"):
        sketch.add((1, 2))


def test_utf16_is_how_java_holds_text():
    texts = ["", "a", "Zürich", "日本語", "😀 x", "x" * 40]
    wanted = to_hll(ours([7, *(text.encode("utf-16-le") for text in texts)]))
    druid = ours([7, *texts], hash="datasketches-utf16")
    assert to_hll(druid) == wanted
    assert (from_hll(wanted, hash="datasketches-utf16") | druid).estimate() == 6
    with pytest.raises(mg.IncompatibleError, match="hash differs"):
        from_hll(wanted) | druid


def test_an_unknown_number_of_rows_caps_nothing():
    sketch = from_hll(theirs(range(100_000), 8).serialize_compact())
    assert sketch.n == 256
    for form in sketch, sketch | ours([1], 8), mg.deserialize(sketch.serialize()):
        assert 100_000 in form.bounds(0.99)


def test_bounds_allow_for_coupons_that_coincide():
    random, missed, lost = np.random.default_rng(0), 0, 0
    for _ in range(20):
        sketch = ours(random.integers(2**62) + np.arange(150_000), 21)
        missed += 150_000 not in sketch.bounds()
        lost += 150_000 - len(content(to_hll(sketch)))
        assert np.subtract(*sketch.bounds()) > -40
    assert lost > 500 and missed <= 3


def test_the_laws_and_groups():
    check_sketch(mg.HyperLogLog(8, hash="datasketches"))
    values = pa.array(["", *map(str, range(999))])
    grouped = mg.Grouped(ours([], 8)).update(values, by=np.arange(1000) // 990)
    assert grouped[0] == ours(values[:990], 8) and grouped[1] == ours(values[990:], 8)


def test_mismatches():
    with refused(sketch := ours([1]), mg.IncompatibleError, "hash differs"):
        sketch.merge(mg.HyperLogLog(12))
    with pytest.raises(mg.IncompatibleError, match="hash differs"):
        to_hll(mg.HyperLogLog())
    with pytest.raises(mg.IncompatibleError, match="seed differs"):
        to_hll(mg.HyperLogLog(seed=1, hash="datasketches"))
    with pytest.raises(TypeError, match="not KMV"):
        to_hll(mg.KMV(hash="datasketches"))
    with pytest.raises(ValueError, match="precision"):
        ours([], 22)


@pytest.mark.parametrize("size", [3, 20, 999])
@pytest.mark.parametrize("width", [ds.HLL_4, ds.HLL_8])
def test_truncations_are_refused(size, width):
    data = theirs(range(size), 8, width).serialize_compact()
    for end in range(len(data)):
        with pytest.raises(mg.FormatError):
            from_hll(data[:end])
