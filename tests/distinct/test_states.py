"""The compiled states of the distinct counters, against their definitions in plain Python."""

import msgpack
import numpy as np
import pytest
import xxhash

import mergeable as mg
from mergeable.distinct.kmv.state import KMVStates

BLANKS = [
    mg.HyperLogLog(4),
    mg.HyperLogLog(12, seed=5),
    mg.HyperLogLog(9, hash="datasketches"),
    mg.HyperLogLog(hash="datasketches-utf16"),
    mg.KMV(2),
    mg.KMV(700, seed=5),
    mg.KMV(300, hash="datasketches"),
]
each_blank = pytest.mark.parametrize("blank", BLANKS, ids=repr)


def hashes_of(integers):
    """The hashes under seed 0, as docs/format.md defines them."""
    seed = xxhash.xxh3_64_intdigest(bytes(8) + b"\x01")
    return {xxhash.xxh3_64_intdigest(i.to_bytes(8, "little"), seed) for i in integers.tolist()}


def stored_state(sketch):
    def array(code, data):
        return np.frombuffer(data, f"u{2**code}").tolist()

    return msgpack.unpackb(sketch.serialize()[4:-8], ext_hook=array)["state"]


@pytest.mark.parametrize("precision", [4, 7, 12])
@pytest.mark.parametrize("count", [1, 8, 9, 256, 257, 100_000])
def test_a_hyperloglog_stores_its_hashes_or_the_highest_ranks(precision, count):
    values = np.random.default_rng(count).permutation(2 * count) % count
    state = stored_state(mg.HyperLogLog(precision).update(values))
    if count <= 2**precision // 16:
        assert state["hashes"] == sorted(hashes_of(values))
        return
    expected = [0] * 2**precision
    for word in hashes_of(values):
        index, rest = divmod(word, 2 ** (64 - precision))
        expected[index] = max(expected[index], 65 - precision - rest.bit_length())
    base, high = state["registers"]["base"], iter(state["registers"]["high"])
    nibbles = [half for byte in state["registers"]["nibbles"] for half in (byte % 16, byte // 16)]
    assert [base + nibble if nibble < 15 else next(high) for nibble in nibbles] == expected


@pytest.mark.parametrize("k", [2, 30, 1000])
@pytest.mark.parametrize("count", [1, 29, 30, 20_000])
def test_a_kmv_stores_the_smallest_hashes(k, count):
    values = np.random.default_rng(count).permutation(2 * count) % count
    state = stored_state(mg.KMV(k).update(values))
    smallest = [*sorted(word >> 1 for word in hashes_of(values)), 2**63 - 1]
    assert [*state["hashes"], state["theta"]] == smallest[:k]


@each_blank
@pytest.mark.parametrize("kind", [int, float, str])
def test_the_short_ways_give_the_general_ways_state(blank, kind):
    random = np.random.default_rng(1)
    odd = {int: [-(2**63), 0], float: [-0.0, 0.5, 2.0**63], str: ["", "é", "\U0001f600" * 9]}
    values = [*odd[kind], *map(kind, random.integers(0, 4000, 6000).tolist())]
    short, general, done = blank.copy(), blank.copy(), 0
    for size in [1, 2, 3, 40, 129, 300, 1024, 5, 1000, 900, 700]:
        batch = values[done : done + size]
        done += size
        way = random.integers(3)
        if way == 0:
            for value in batch:
                short.add(value)
        elif way == 1:
            short.update(batch)
        else:
            short.merge(blank.copy().update(batch))
        general.update(iter(batch))
        assert random.random() < 0.5 or short == general
    assert short == general


@each_blank
def test_every_reader_sees_a_value_that_was_just_added(blank):
    expected = blank.copy().update(iter([7]))
    readers = [
        lambda sketch: sketch.estimate(),
        lambda sketch: sketch.bounds(),
        lambda sketch: sketch.serialize(),
        lambda sketch: sketch.copy(),
        lambda sketch: blank.copy().merge(sketch),
        lambda sketch: blank.copy().merge(sketch, blank),
        lambda sketch: sketch.merge(type(blank)(4, seed=blank.seed, hash=blank.hash).add(8)),
    ]
    for read in readers:
        assert read(blank.copy().add(7)) == read(expected.copy())


def test_a_derived_kmv_merges_alike_by_both_ways():
    a, b = mg.KMV(64).update(range(3000)), mg.KMV(64).update(range(2990, 3020))
    for derived in a & b, a - b, b - a, a & a:
        assert derived.copy().merge(b) == derived.copy().merge(b, b.empty())
        assert b.copy().merge(derived) == b.copy().merge(derived, b.empty())


@each_blank
def test_loaded_groups_grow_apart_from_their_copies(blank):
    values = np.arange(3000)
    built = mg.Grouped(blank).update(values, by=values // 3)
    loaded = mg.deserialize(built.serialize())
    before = loaded.copy()
    assert before == built
    assert loaded.update(-values, by=values % 50) == built.copy().update(-values, by=values % 50)
    del loaded
    assert before == built


def test_values_that_were_chosen_by_their_hash_are_counted_like_any_others():
    """Their hashes are bunched, which defeats a table that places them by their size."""
    candidates = np.arange(100_000)
    values = np.array([i for i in candidates if min(hashes_of(i[None])) < 2**64 // 50])
    expected = sorted(hashes_of(values))
    assert stored_state(mg.HyperLogLog(16).update(np.tile(values, 2)))["hashes"] == expected
    stored = stored_state(mg.KMV(500).update(np.tile(values, 2)))
    assert [*stored["hashes"], stored["theta"]] == [word >> 1 for word in expected[:500]]


@pytest.mark.parametrize("blank", [mg.KMV(4), mg.KMV(150), mg.HyperLogLog(11)], ids=repr)
def test_runs_of_every_length_give_each_group_its_smallest_hashes(blank):
    """Each way of sorting a run, and of uniting it with a set, has its own range of lengths."""
    random = np.random.default_rng(0)
    keys = random.permutation(np.arange(1, 200).repeat(np.arange(1, 200)))
    batches = [
        (random.integers(0, 2 * keys), keys),
        (random.integers(0, 1000, len(keys[::20])), keys[::20]),
        (random.integers(0, keys), keys),
    ]
    updated = mg.Grouped(blank)
    merged = mg.Grouped(blank)
    for values, by in batches:
        updated.update(values, by=by)
        merged.merge(mg.deserialize(mg.Grouped(blank).update(values, by=by).serialize()))
    assert merged.serialize() == updated.serialize()
    values, by = map(np.concatenate, zip(*batches, strict=True))
    for key, sketch in updated.items():
        hashes = sorted(hashes_of(values[by == key]))
        state = stored_state(sketch)
        if isinstance(blank, mg.KMV):
            smallest = [*(word >> 1 for word in hashes), 2**63 - 1]
            assert [*state["hashes"], state["theta"]] == smallest[: blank.k]
        else:
            assert state.get("hashes") == (hashes if len(hashes) <= 128 else None)


@pytest.mark.parametrize("count", [9, 40, 128])
def test_hashes_that_differ_only_in_their_last_bits_are_all_kept(count):
    hashes = np.random.default_rng(count).integers(0, count, count, np.uint64) + 2**62
    states = KMVStates(1000, 0, "xxh3")
    states.resize(1)
    states.insert(np.array([0]), np.array([0, count]), hashes)
    assert states.hashes().tolist() == sorted(set(hashes.tolist()))


@pytest.mark.parametrize("blank", [mg.KMV(20), mg.HyperLogLog(11)], ids=repr)
def test_many_small_sets_move_between_pools_and_their_own_memory(blank):
    """Large batches write the sets into one array, and small ones take some out of it."""
    random = np.random.default_rng(0)
    grouped = mg.Grouped(blank)
    batches = []
    for size, distinct in (2000, 10**9), (30, 10**9), (9000, 3), (1500, 10**9), (3000, 10**9):
        keys = random.integers(0, 600, size) // random.choice([1, 1, 1, 100], size)
        batches.append((random.integers(0, distinct, size), keys))
        before = grouped.copy()
        stored = before.serialize()
        grouped.update(batches[-1][0], by=keys)
        assert before.serialize() == stored
        assert grouped.nbytes < 2 * len(grouped.serialize()) + 80 * len(grouped)
    values, keys = map(np.concatenate, zip(*batches, strict=True))
    for key, sketch in grouped.items():
        assert sketch.serialize() == blank.copy().update(values[keys == key]).serialize()
