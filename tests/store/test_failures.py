"""Whatever befalls a job, nothing is lost or counted twice, and readers see whole versions."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import deltalake
import pytest
from killed_job import job
from visits import BY, PLAN, cells, cells_of, files_in, visits, write

import mergeable as mg
from mergeable.store import Store, changing, log, sketching

on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs fork and resource limits")


@on_posix
@pytest.mark.parametrize("is_first", [True, False], ids=["the first night", "a later night"])
def test_a_job_that_is_killed_at_each_step(tmp_path, logs, is_first):
    (cube := tmp_path / "cube").mkdir()
    frames = [write(logs / f"{day}.parquet", visits(day)) for day in (1, 2)]
    before = {}
    if not is_first:
        job(cube, logs)
        before = cells_of(*frames)
        frames[1] = write(logs / "2.parquet", visits(2, seed=1))
    after = cells_of(*frames)

    script = Path(__file__).with_name("killed_job.py")
    steps = int(subprocess.check_output([sys.executable, script, cube, logs]))
    seen = []
    for step in range(steps):
        copy = tmp_path / f"cube.{step}"
        seen.append(cells(Store(copy).table()) if files_in(copy) else {})
        job(copy, logs)
        Store(copy).vacuum(0)
        assert cells(Store(copy).table()) == after
        assert len(files_in(copy / "_cells")) == 4  # Two sources, their pack and its manifest.
    committed = seen.index(after)
    assert committed > 8 and seen == [before] * committed + [after] * (steps - committed)


@contextmanager
def room_for(size):
    """No file can grow beyond a size, as on a disk that is nearly full."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@on_posix
@pytest.mark.parametrize(("size", "place"), [(500, "_cells"), (5000, "log")])
def test_a_full_disk(store, logs, size, place):
    store.put("a", visits(99))
    frames = [write(logs / f"{day}.parquet", visits(day)) for day in range(15)]
    version = store.version
    one_thread = dask.config.set(scheduler="sync")
    with one_thread, pytest.raises(OSError, match="too large") as caught, room_for(size):
        store.refresh(logs)
    assert place in str(caught.value)
    assert (store.version, cells(store.table())) == (version, cells_of(visits(99)))
    assert len(store.refresh(logs).added) == 15
    assert cells(store.table()) == cells_of(visits(99), *frames)


def just_before_the_commit(monkeypatch, rival):
    """Another job runs from start to end, once, when this one is about to commit."""
    commit = log.Log.commit

    def overtaken(*arguments):
        monkeypatch.setattr(log.Log, "commit", commit)
        rival()
        commit(*arguments)

    monkeypatch.setattr(log.Log, "commit", overtaken)


def test_two_jobs_with_the_same_files(store, logs, monkeypatch):
    rows = write(logs / "a.parquet", visits(1))
    just_before_the_commit(monkeypatch, lambda: store.refresh(logs))
    assert store.refresh(logs) == ([], [], [str(logs / "a.parquet")])
    assert cells(store.table()) == cells_of(rows)


def test_a_job_that_is_overtaken_does_not_read_its_files_again(store, logs, monkeypatch):
    rows = write(logs / "a.parquet", visits(1))
    calls = []
    sketch_files = sketching.sketch_files
    monkeypatch.setattr(sketching, "sketch_files", lambda *a: calls.append(a) or sketch_files(*a))
    just_before_the_commit(
        monkeypatch, lambda: store.put("b", visits(2).astype({"country": object}))
    )
    assert store.refresh(logs).added
    assert len(calls) == 1
    assert cells(store.table()) == cells_of(rows, visits(2))


def test_a_slow_job_does_not_put_back_what_was_corrected(store, logs, monkeypatch):
    write(logs / "a.parquet", visits(1))
    just_before_the_commit(
        monkeypatch, lambda: (write(logs / "a.parquet", visits(2)), store.refresh(logs))
    )
    store.refresh(logs)
    assert cells(store.table()) == cells_of(visits(2))


def test_the_job_that_commits_first_fixes_the_types(store, monkeypatch):
    just_before_the_commit(monkeypatch, lambda: store.put("b", visits(2).astype({"day": "int16"})))
    store.put("a", visits(1))
    assert store.table().dtypes["day"] == "int16[pyarrow]"
    assert cells(store.table()) == cells_of(visits(1), visits(2))


def test_compacting_does_not_bring_back_a_forgotten_source(store, monkeypatch):
    for day in 1, 2, 3:
        store.put(str(day), visits(day))
    just_before_the_commit(monkeypatch, lambda: store.forget("2"))
    assert store.compact().files_before == 2
    assert cells(store.table()) == cells_of(visits(1), visits(3))


def test_a_commit_whose_answer_is_lost(store, monkeypatch):
    """An object store has taken the commit, and refuses the client's second try."""
    store.put("a", visits(1))
    commit = deltalake.DeltaTable.create_write_transaction

    def twice(*arguments, **options):
        commit(*arguments, **options)
        commit(*arguments, **options)

    monkeypatch.setattr(deltalake.DeltaTable, "create_write_transaction", twice)
    assert store.put("b", visits(2)) == (["b"], [], [])
    assert cells(store.table()) == cells_of(visits(1), visits(2))


def test_a_job_whose_files_were_vacuumed_commits_nothing(store, monkeypatch):
    require_fit = changing.require_fit
    monkeypatch.setattr(changing, "require_fit", lambda *a: (store.vacuum(0), require_fit(*a)))
    with pytest.raises(FileNotFoundError, match="vacuum must keep more"):
        store.put("a", visits(1))
    assert store.version == 0


def race(location, files, **options):
    """Four jobs start on an empty folder at once."""

    def run(number):
        store = Store.create(location, PLAN, BY, **options)
        changes = store.refresh(files)
        store.put(str(number), visits(10 + number))
        store.compact()
        return changes.added

    with ThreadPoolExecutor(4) as pool:
        return [name for added in pool.map(run, range(4)) for name in added]


def test_many_jobs_at_once(tmp_path, logs):
    frames = [write(logs / f"{day}.parquet", visits(day)) for day in range(3)]
    assert len(race(tmp_path / "cube", logs)) == 3
    store = Store(tmp_path / "cube")
    for version in range(store.version + 1):
        names = store.sources(version)
        counted = [visits(10 + int(n)) if n.isdigit() else frames[int(Path(n).stem)] for n in names]
        assert cells(store.table(version)) == cells_of(*counted)
    assert len(names) == 7


def test_a_table_stays_as_it_was_when_it_was_asked_for(store):
    store.put("a", visits(1))
    table = store.table()
    store.put("a", visits(2))
    assert cells(table) == cells_of(visits(1))


def test_a_store_that_was_made_anew_with_another_plan(store, tmp_path):
    (tmp_path / "cube").rename(tmp_path / "old")
    Store.create(tmp_path / "cube", PLAN, "day")
    with pytest.raises(mg.IncompatibleError, match="its keys are"):
        store.put("a", visits(1))


def test_on_s3(s3_mock, monkeypatch):
    client, options = s3_mock
    client.create_bucket(Bucket="stores")

    def upload(name, rows):
        client.put_object(Bucket="stores", Key=f"logs/{name}", Body=rows.to_parquet())

    upload("a.parquet", visits(1))
    upload("b.parquet", visits(2))
    a, b = "s3://stores/logs/a.parquet", "s3://stores/logs/b.parquet"
    store = Store.create("s3://stores/cube", PLAN, BY, storage_options=options)
    just_before_the_commit(monkeypatch, lambda: store.refresh(a))
    assert store.refresh("s3://stores/logs") == ([b], [], [a])
    assert store.compact().files_after == 1

    upload("b.parquet", visits(3))
    store = Store("s3a://stores/cube/", storage_options=options)
    assert store.refresh(["s3a://stores/logs/*.parquet", a]) == ([], [b], [a])
    assert store.vacuum(0) > 0
    assert cells(store.table()) == cells_of(visits(1), visits(3))
    assert store.forget("s3a://stores/logs/a.parquet") == [a]

    stale = log.Log(store._log.folder)._load()
    store.put("c", visits(4))
    with pytest.raises(deltalake.exceptions.CommitFailedError):
        once = deltalake.CommitProperties(max_commit_retries=0)
        stale.alter.set_table_description("too late", commit_properties=once)
    for each in client.list_objects_v2(Bucket="stores", Prefix="cube/")["Contents"]:
        assert b"hush" not in client.get_object(Bucket="stores", Key=each["Key"])["Body"].read()
