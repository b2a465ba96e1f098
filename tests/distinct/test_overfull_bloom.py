"""A Bloom filter that is well past its rate says so, once, by whatever route it got there."""

import warnings
from contextlib import contextmanager

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.dask import aggregate, sketch

ROWS = pd.DataFrame({"x": np.arange(40_000), "g": np.arange(40_000) % 20})
PLAN = mg.Bundle(seen=mg.BloomFilter(100).on("x"))


@contextmanager
def warned(times):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    assert [each.category for each in caught] == [mg.CapacityWarning] * times


def test_one_warning_from_the_callers_line():
    with warned(1) as caught:
        seen = mg.BloomFilter(100).update(range(100_000))
        seen.update(range(-100_000, 0))
        assert (seen + seen.empty() + seen).contains("never seen")
    assert caught[0].filename == __file__
    assert "100 distinct values" in str(caught[0].message)


@pytest.mark.parametrize("rate", [0.5, 0.01, 1e-6])
def test_the_warning_comes_soon_after_the_rate_is_well_past(rate):
    seen = mg.BloomFilter(2000, rate)
    limit = min(5 * rate, (1 + rate) / 2)
    with warned(1) as caught:
        while not caught:
            seen.update(range(seen.n, seen.n + 20))
    assert limit <= seen.current_rate() < 2 * limit


def test_a_filter_at_its_capacity_is_quiet_however_many_values_repeat():
    with warned(0):
        for capacity in 1, 100, 10_000:
            seen = mg.BloomFilter(capacity).update(np.arange(50_000) % capacity)
            assert 0 in seen + seen


def test_a_merge_can_overfill():
    with warned(0):
        parts = [mg.BloomFilter(2000).update(part["x"]) for _, part in ROWS.groupby("g")]
    with warned(1):
        mg.merge(parts)
    cells = [part.serialize() for part in parts]
    with warned(1):
        tables.rollup({"k": [0, 1] * 10, "seen": cells}, by="k")


def test_a_stored_filter_warns_when_it_is_asked():
    with warned(1):
        stored = mg.BloomFilter(100).update(range(5000)).serialize()
    with warned(0):
        loaded = mg.deserialize(stored)
    with warned(1):
        assert loaded.contains([1]).all() and 2 in loaded
    with warned(1):
        tables.query([stored] * 3, "contains", 1)


@pytest.mark.parametrize("groups", [20, 400])
def test_one_warning_for_all_groups(groups):
    values = np.arange(80_000)
    with warned(1):
        grouped = mg.Grouped(mg.BloomFilter(10)).update(values, by=values % groups)
        assert grouped.to_pandas("current_rate").min() > 0.05


def test_one_warning_for_a_table_or_a_dask_job():
    frame = dd.from_pandas(ROWS, 4)
    with warned(1):
        tables.aggregate(ROWS, PLAN, by="g")
    with warned(1):
        sketch(frame, PLAN).compute()
    with warned(1):
        aggregate(frame, PLAN, by="g").compute()


def test_the_client_of_a_cluster_is_warned(cluster):
    with pytest.warns(mg.CapacityWarning):
        cluster.compute(sketch(dd.from_pandas(ROWS, 4), PLAN)).result()
        cluster.submit(abs, 1, pure=False).result()  # The warning travels apart from the result.


def test_as_an_error_it_leaves_every_value_counted_once():
    lone = mg.BloomFilter(10)
    grouped = mg.Grouped(mg.BloomFilter(10))
    with warnings.catch_warnings(action="error"):
        with pytest.raises(mg.CapacityWarning):
            for value in range(1000):
                lone.add(value)
        assert lone.n == value + 1
        lone.update(range(lone.n, 1000))
        with pytest.raises(mg.CapacityWarning):
            grouped.update(range(600), by=[0, 1] * 300).to_pandas("n")
        assert (lone.n, lone.contains(range(1000)).all()) == (1000, True)
        assert grouped.to_pandas("n").tolist() == [300, 300]


def test_the_rate_reads_as_a_rate():
    with warned(1):
        full = mg.BloomFilter(100).update(range(100_000))
    assert repr(full).endswith("at most 100,000 distinct, false-positive rate 100% (overfull)>")
    assert repr(mg.BloomFilter()).endswith("false-positive rate 0%>")
    sound = mg.BloomFilter(10_000).update(range(10_000))
    shown = float(repr(sound).split()[-1].removesuffix("%>"))
    assert shown == pytest.approx(100 * sound.contains(range(-(10**6), 0)).mean(), 0.05)


def test_the_command_gives_one_note(tmp_path, monkeypatch, capsys):
    def run(line):
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    for line in (
        "build rows.csv -s seen=bloom-filter(x,capacity=100) -o a",
        "build rows.csv -s seen=bloom-filter(x,capacity=100) -o b",
        "merge a b -o b",
        "query b seen contains 7",
        "aggregate rows.csv -s seen=bloom-filter(x,capacity=100) --by g -o cube.parquet",
        "rollup cube.parquet -o all.parquet",
    ):
        assert run(line).err.count("note: a BloomFilter made for 100 distinct values") == 1, line
    assert "it says yes to 100% of values" in run("show b").out
