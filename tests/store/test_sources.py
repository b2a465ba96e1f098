"""Each file and batch is counted once, as it now is."""

import builtins
import gzip
import os
import shutil
import subprocess
import sys
import zipfile

import dask
import dask.bag as db
import dask.dataframe as dd
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from visits import BY, PLAN, cells, cells_of, files_in, visits, write

import mergeable as mg
from mergeable.files import pieces
from mergeable.store import Store


def test_a_refresh_adds_replaces_and_keeps(store, logs):
    a, b, c = (str(logs / name) for name in ("a.parquet", "b.parquet", "c.csv"))
    first = write(logs / "a.parquet", visits(1))
    second = write(logs / "b.parquet", visits(2))
    assert store.refresh(logs) == ([a, b], [], [])
    earlier = store.version

    corrected = write(logs / "b.parquet", visits(2, seed=1))
    visits(3).to_csv(c, index=False)
    assert Store(logs.parent / "cube").refresh(f"{logs}/*") == ([c], [b], [a])
    assert cells(store.table()) == cells_of(first, corrected, visits(3))
    assert cells(store.table(earlier)) == cells_of(first, second)
    assert (store.sources(), store.sources(earlier)) == ([a, b, c], [a, b])
    assert cells(store.table(0)) == {}

    os.remove(a)
    assert store.refresh(logs) == ([], [], [b, c])
    assert cells(store.table()) == cells_of(first, corrected, visits(3))


def test_a_refresh_opens_only_what_is_new(store, logs, monkeypatch):
    for day in range(5):
        write(logs / f"{day}.parquet", visits(day))
    store.refresh(logs)
    store.compact()
    before = store.version, files_in(logs.parent)
    opened = set()

    def watch(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda p, *a, **k: opened.add(str(p)) or real(p, *a, **k))

    watch(builtins, "open")
    watch(pa, "OSFile")
    assert len(store.refresh(logs).unchanged) == 5
    assert (store.version, files_in(logs.parent)) == before
    assert not [path for path in opened if path.startswith(str(logs))]

    write(logs / "new.parquet", visits(9))
    store.refresh(logs)
    assert {path for path in opened if path.startswith(str(logs))} == {str(logs / "new.parquet")}


def test_a_change_that_keeps_the_size_and_the_time_is_seen(store, logs):
    rows = visits(1, size=3000).assign(user=1111)
    rows.to_csv(path := logs / "a.csv", index=False)
    store.refresh(path)
    status = path.stat()
    rows.loc[1500, "user"] = 2222
    rows.to_csv(path, index=False)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert store.refresh(path).replaced
    assert cells(store.table()) == cells_of(rows)


def test_one_file_under_many_spellings_counts_once(store, logs, monkeypatch):
    rows = write(path := logs / "a.parquet", visits(1))
    (logs.parent / "linked").symlink_to(logs)
    (logs.parent / "latest.parquet").symlink_to(path)
    monkeypatch.chdir(logs.parent)
    monkeypatch.setenv("HOME", str(logs))
    spellings = ["linked/a.parquet", "logs/a.parquet", "./logs/../logs//a.parquet", path]
    spellings += ["latest.parquet", f"file://{path}", "~/a.parquet", "linked", "l*/*.parquet"]
    assert store.refresh(spellings) == ([str(path)], [], [])
    for spelling in spellings:
        assert store.refresh(spelling) == ([], [], [str(path)])

    os.link(path, "hard.parquet")
    assert not store.refresh("hard.parquet").added
    rows = write(logs.parent / "hard.parquet", visits(2))
    assert store.refresh(["hard.parquet"]) == ([], [str(path)], [])
    assert store.refresh(["hard.parquet", path]) == ([], [], [str(path)])
    assert cells(store.table()) == cells_of(rows)


def test_moved_and_rotated_files_count_once(store, logs):
    old = write(logs / "now.parquet", visits(1))
    store.refresh(logs)
    (logs / "now.parquet").rename(logs / "old.parquet")
    new = write(logs / "now.parquet", visits(2))
    store.refresh(logs)
    assert cells(store.table()) == cells_of(old, new)

    logs.rename(archive := logs.parent / "archive")
    assert not store.refresh(archive).added
    assert store.sources() == [str(archive / "now.parquet"), str(archive / "old.parquet")]
    assert cells(store.table()) == cells_of(old, new)


def test_a_log_that_grew_before_it_was_moved_or_compressed_counts_once(store, logs):
    visits(1).to_csv(logs / "open.csv", index=False)
    store.refresh(logs)
    visits(2).to_csv(logs / "open.csv", index=False, header=False, mode="a")
    closed = (logs / "open.csv").rename(logs / "1.csv")
    assert store.refresh(logs) == ([], [str(closed)], [])
    (logs / "1.csv.gz").write_bytes(gzip.compress(closed.read_bytes()))
    closed.unlink()
    assert store.refresh(logs) == ([], [f"{closed}.gz"], [])
    assert cells(store.table()) == cells_of(visits(1), visits(2))


def test_a_rotated_log_that_expires_stays_counted(store, logs):
    for day in range(5):
        for newer, older in ("a.1.csv", "a.2.csv"), ("a.csv", "a.1.csv"):
            if (logs / newer).exists():
                (logs / newer).replace(logs / older)
        visits(day).to_csv(logs / "a.csv", index=False)
        store.refresh(logs)
        if day == 2:
            store.compact()
    assert cells(store.table()) == cells_of(*map(visits, range(5)))


def test_a_refresh_with_nothing_new_imports_neither_dask_nor_pandas(store, logs):
    write(logs / "a.parquet", visits(1))
    store.refresh(logs)
    code = (
        "import sys; from mergeable.store import Store; Store('cube').refresh('logs');"
        "print([name for name in ('dask', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=logs.parent) == b"[]\n"


def test_a_copy_is_another_file_and_gets_a_note(store, logs, caplog):
    rows = write(logs / "a.parquet", visits(1))
    store.refresh(logs)
    shutil.copy2(logs / "a.parquet", logs / "b.parquet")
    store.refresh(logs)
    assert "b.parquet looks like a copy of" in caplog.text
    assert cells(store.table()) == cells_of(rows, rows)


def test_the_members_of_an_archive_are_sources(store, logs, monkeypatch):
    with zipfile.ZipFile(logs / "all.zip", "w") as archive:
        for day in 1, 2:
            archive.writestr(f"{day}.csv", visits(day).to_csv(index=False))
    monkeypatch.chdir(logs)
    assert len(store.refresh("zip://*.csv::all.zip").added) == 2
    assert len(store.refresh(f"zip://*.csv::{logs}/../logs/all.zip").unchanged) == 2
    assert cells(store.table()) == cells_of(visits(1), visits(2))


def test_empty_files_are_known_too(store, logs, caplog):
    (logs / "failed.csv").touch()
    write(logs / "none.parquet", visits(1)[:0])
    assert len(store.refresh(logs).added) == 2
    assert "failed.csv is empty" in caplog.text
    assert len(store.refresh(logs).unchanged) == 2
    assert cells(store.table()) == {}
    store.compact()
    visits(1).to_csv(logs / "failed.csv", index=False)
    store.refresh(logs)
    assert cells(store.table()) == cells_of(visits(1))


def change_while_reading(monkeypatch, change):
    """Change a file once, after its first rows have been read."""
    read = pieces._Tables.read
    waiting = [change]

    def read_and_change(self, *arguments, **options):
        block = read(self, *arguments, **options)
        if waiting:
            waiting.pop()()
        return block

    monkeypatch.setattr(pieces._Tables, "read", read_and_change)


@pytest.mark.parametrize("block_size", [2000, 2**20])
def test_a_file_that_is_rewritten_while_it_is_read(store, logs, monkeypatch, block_size):
    store.put("other", visits(5))
    visits(1, size=900).to_csv(path := logs / "a.csv", index=False)
    change_while_reading(monkeypatch, lambda: visits(2, size=800).to_csv(path, index=False))
    with dask.config.set(scheduler="sync"), pytest.raises(ValueError, match=r"a\.csv.*has changed"):
        store.refresh(path, block_size=block_size)
    assert store.sources() == ["other"]
    store.refresh(path)
    assert cells(store.table()) == cells_of(visits(5), visits(2, size=800))


@pytest.mark.parametrize("block_size", [2000, 2**20])
def test_a_log_that_grows_while_it_is_read(store, logs, monkeypatch, block_size):
    store.put("other", visits(5))
    visits(1, size=900).to_csv(path := logs / "a.csv", index=False)
    more = visits(2)
    change_while_reading(
        monkeypatch, lambda: more.to_csv(path, index=False, header=False, mode="a")
    )
    assert store.refresh(path, block_size=block_size).added
    assert store.refresh(path).replaced
    assert cells(store.table()) == cells_of(visits(5), visits(1, size=900), more)


def as_stream(rows):
    table = pa.Table.from_pandas(rows)
    return pa.RecordBatchReader.from_batches(table.schema, table.to_batches(7))


CONTAINERS = {
    "pandas": lambda rows: rows,
    "polars": pl.from_pandas,
    "a stream": as_stream,
    "duckdb": lambda rows: duckdb.from_df(rows).filter("ms > 0"),
    "dask": lambda rows: dd.from_pandas(rows, npartitions=9),
    "a bag": lambda rows: db.from_sequence(pa.Table.from_pandas(rows).to_pylist(), npartitions=3),
    "delayed": lambda rows: [dask.delayed(rows[:9]), dask.delayed(rows[9:])],
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_a_batch_replaces_the_one_of_its_name(store, container):
    assert store.put("a", container(visits(1))) == (["a"], [], [])
    assert store.put("b", visits(2)) == (["b"], [], [])
    assert store.put("a", container(visits(3))) == ([], ["a"], [])
    assert cells(store.table()) == cells_of(visits(2), visits(3))


def test_a_batch_may_be_files_and_the_store_remembers_how_to_read(tmp_path, logs):
    store = Store.create(tmp_path / "cube", PLAN, BY, null="-", types={"country": "text"})
    visits(1).to_csv(logs / "a.csv", index=False, na_rep="-")
    Store(tmp_path / "cube").refresh(logs, types={"user": "int"})
    store.put("again", [logs / "a.csv"])
    assert cells(store.table()) == cells_of(visits(1), visits(1))


def test_forgetting(store, logs, monkeypatch):
    for day in 1, 2, 3:
        write(logs / f"{day}.parquet", visits(day))
    store.refresh(logs)
    store.put("late [1]", visits(4))
    version = store.version
    with pytest.raises(KeyError, match="no source 'typo'"):
        store.forget(["late [1]", "typo"])
    assert store.version == version

    monkeypatch.chdir(logs)
    os.remove("1.parquet")
    assert store.forget(["1.parquet", "late [1]"]) == [str(logs / "1.parquet"), "late [1]"]
    assert cells(store.table()) == cells_of(visits(2), visits(3))
    store.put(elsewhere := str(logs.parent / "other" / "2.parquet"), visits(2))
    assert store.forget("*2.*") == [str(logs / "2.parquet")]
    assert store.forget("../*/2.parquet") == [elsewhere]
    assert store.forget(logs) == [str(logs / "3.parquet")]
    assert cells(store.table()) == {}
    assert len(store.refresh(logs).added) == 2


MISFITS = {
    "no values": (lambda rows: rows.drop(columns="ms"), "no column 'ms'"),
    "no key": (lambda rows: rows.drop(columns="country"), "no column 'country'"),
    "words": (lambda rows: rows.assign(ms="slow"), "'ms'.*slow"),
    "durations": (lambda rows: rows.assign(ms=pd.Timedelta("1s")), "does not fit.*column 'ms'"),
    "another key": (lambda rows: rows.assign(day="monday"), "key 'day'.*int64"),
    "a finer key": (lambda rows: rows.assign(day=1.5), "key 'day'.*int64"),
}


@pytest.mark.parametrize(("spoil", "cause"), MISFITS.values(), ids=MISFITS)
def test_a_source_that_does_not_fit_changes_nothing(store, logs, spoil, cause):
    write(logs / "a.parquet", visits(1))
    store.refresh(logs)
    store.put("all null", visits(7).assign(ms=None))
    write(logs / "good.parquet", visits(2))
    bad = write(logs / "odd.parquet", spoil(visits(3)))
    before = store.version, files_in(logs.parent / "cube")
    with dask.config.set(scheduler="sync"):
        with pytest.raises(mg.SketchError, match=rf"odd\.parquet.*{cause}"):
            store.refresh(logs)
        for data in bad, dd.from_pandas(bad, npartitions=2):
            with pytest.raises(mg.SketchError, match=r"'(ms|day|country)'"):
                store.put("odd", data)
    assert (store.version, files_in(logs.parent / "cube")) == before


def test_the_only_source_may_change_the_type_of_its_values(store):
    store.put("a", visits(1))
    store.put("a", rows := visits(1).assign(ms=pd.Timedelta("1s")))
    assert cells(store.table()) == cells_of(rows)


def test_a_field_that_no_record_has_is_an_error(store, logs):
    store.put("a", visits(1))
    visits(2, size=9000).drop(columns="ms").to_json(logs / "a.jsonl", orient="records", lines=True)
    with pytest.raises(KeyError, match=r"a\.jsonl.*'ms'"):
        store.refresh(logs, block_size=50_000)


def test_each_source_has_its_own_random_stream(tmp_path):
    plan = mg.Bundle(sample=mg.Reservoir(200, seed=1).on("row"))
    store = Store.create(tmp_path, plan)
    for number in range(4):
        rows = pd.DataFrame({"row": range(1000 * number, 1000 * number + 1000)})
        store.put(str(number), dd.from_pandas(rows, 1) if number % 2 else rows)
        store.compact()
    store.forget("1")
    (cell,) = store.table().compute()["sample"]
    sample = mg.deserialize(cell).sample()
    assert {row // 1000 for row in sample} == {0, 2, 3}
    assert len({row % 1000 for row in sample}) > 170  # With one stream, there would be 67.


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"by": ["day"]}, r"keys are \['day', 'country'\], not \['day'\]"),
        ({"plan": mg.Bundle(users=mg.KMV(64).on("user"))}, "its sketches are"),
        ({"plan": mg.Bundle(users=mg.KMV(32).on("user"), ms=mg.DDSketch().on("ms"))}, "k=64.*k=32"),
        ({"plan": mg.Bundle(users=mg.KMV(64).on("id"), ms=mg.DDSketch().on("ms"))}, "'user'.*'id'"),
        ({"null": ["NA"]}, r"null=\[\], not \['NA'\]"),
    ],
)
def test_another_plan_is_refused(store, tmp_path, arguments, cause):
    store.put("a", visits(1))
    with pytest.raises(mg.IncompatibleError, match=cause):
        Store.create(tmp_path / "cube", **{"plan": PLAN, "by": BY} | arguments)
    again = Store.create(tmp_path / "cube", PLAN, BY)
    assert (again.plan, again.by, again.sources()) == (PLAN, BY, ["a"])


def test_wrong_uses_name_their_cause(store, tmp_path, logs):
    write(logs / "a.parquet", visits(1))
    store.refresh(logs)
    window = mg.Windowed(mg.KMV(), 10, 2).on("user")
    for call, cause in [
        (lambda: Store(logs), "no store is there"),
        (lambda: Store(tmp_path / "nowhere"), "no store is there"),
        (lambda: Store.create(logs, PLAN, BY), r"holds a\.parquet"),
        (lambda: Store.create(logs / "a.parquet", PLAN, BY), r"a\.parquet is no store"),
        (lambda: Store.create(tmp_path / "new", window, BY), "any order.*ordered"),
        (lambda: Store.create(tmp_path / "new", PLAN, "Users"), "letter case"),
        (lambda: Store.create(tmp_path / "new", PLAN, BY, nul="-"), "unknown option 'nul'"),
        (lambda: store.table(9), "no version 9"),
        (lambda: store.table(-1), "version"),
        (lambda: store.refresh(visits(1)), "for rows, use put"),
        (lambda: store.forget(""), "empty name"),
        (lambda: store.put("", visits(1)), "cannot be empty"),
        (lambda: store.put(1, visits(1)), "name is text"),
        (lambda: store.put("a", visits(1), null="-"), "for files"),
        (lambda: store.vacuum(7), "duration"),
        (lambda: mg.dask.rollup(str(tmp_path / "cube")), "is a store"),
    ]:
        with pytest.raises(mg.SketchError, match=cause):
            call()
    assert not (tmp_path / "new").exists()
