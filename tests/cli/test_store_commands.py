"""The commands that change a store, and `rollup`, `answer` and `show` of one."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import python

import mergeable as mg
from mergeable.cli.jobs import Runner
from mergeable.store import Store, layout

PLAN = "-s 'users=kmv(user)' -s 'ms=kll(ms)' --by day --by country"
FIRST = f"refresh cube logs {PLAN} --type day=date --null NA"


def write_day(day, seed=0):
    random = np.random.default_rng([day, seed])
    rows = pd.DataFrame(
        {
            "day": f"2024-03-{day:02}",
            "country": random.choice(["de", "fr", None], 40),
            "user": random.integers(0, 60, 40),
            "ms": random.integers(0, 999, 40),
        }
    )
    rows.to_csv(f"logs/{day}.csv", index=False, na_rep="NA")
    return rows


@pytest.fixture(autouse=True)
def days(run):
    Path("logs").mkdir()
    return [write_day(day) for day in (1, 2, 3)]


def exact(days, keys):
    groups = pd.concat(days).groupby(keys, dropna=False)
    found = groups.agg(users=("user", "nunique"), rows=("user", "size")).reset_index()
    return found.astype(object).where(found.notna(), None).to_dict("records")


COUNTS = "-q users=users.estimate -q rows=users.n"


def names(paths):
    return [Path(path).name for path in paths]


def test_nights_that_are_repeated_corrected_and_expired(run, ask, days):
    assert run(FIRST).split()[:6] == ["added", "3", "replaced", "0", "unchanged", "0"]
    first = Store("cube").version
    again = ask(FIRST)
    assert (len(again["unchanged"]), again["version"]) == (3, first)

    later = [days[0], write_day(2, seed=1), days[2], write_day(4)]
    Path("logs/1.csv").unlink()
    changes = ask("refresh cube logs")  # The store knows that NA is null, and that day is a date.
    assert [names(changes[each]) for each in ("added", "replaced", "unchanged")] == [
        ["4.csv"],
        ["2.csv"],
        ["3.csv"],
    ]
    assert ask(f"answer cube {COUNTS}") == exact(later, ["day", "country"])
    assert ask(f"answer cube {COUNTS} --at-version {first}") == exact(days, ["day", "country"])
    assert ask(f"rollup cube --by day {COUNTS} --at-version {first}") == exact(days, ["day"])
    assert ask(f"show cube --at-version {first}")["sketches"]["users"]["n"] == 120


def test_a_later_runs_reading_flags_hold_for_that_run(run, ask):
    run(FIRST)
    Path("odd.txt").write_text("2024-03-09|de|1|5\n")
    run("refresh cube odd.txt --delimiter '|' --no-header --names day,country,user,ms")
    assert ask("answer cube -q n=ms.n")[-1] == {"day": "2024-03-09", "country": "de", "n": 1}
    assert ask("show cube")["reading"] == {"null": ["NA"], "types": {"day": "date"}}


def test_show(run, ask, days):
    run(FIRST)
    shown = ask("show cube")
    assert names(shown["sources"]) == ["1.csv", "2.csv", "3.csv"]
    assert shown["keys"] == {"day": "date32[day]", "country": "string"}
    assert shown["bytes"] == sum(path.stat().st_size for path in Path("cube").rglob("*.parquet"))
    assert shown["sketches"]["users"]["distinct"]["estimate"] == pd.concat(days)["user"].nunique()
    assert ["sources", "3"] in map(str.split, run("show cube").splitlines())


def test_a_store_without_rows(run, ask):
    Store.create("cube", mg.Bundle(users=mg.KMV().on("user")), "day")
    assert ask("show cube")["sketches"]["users"]["n"] == 0
    assert ask("answer cube") == ask("answer cube -q users.n") == []
    assert ask("rollup cube --by day -o days")["keys"] == 0


@pytest.mark.parametrize("out", ["t.parquet", "t --split-out 2"])
def test_a_roll_up_is_saved_as_a_table(run, ask, days, out):
    run(FIRST)
    assert ask(f"rollup cube --by country --column users -o {out}")["keys"] == 3
    assert list(pd.read_parquet(out.split()[0])) == ["country", "users"]
    assert ask(f"rollup {out.split()[0]} --by country {COUNTS}") == exact(days, ["country"])


def test_answers_of_many_partitions_are_in_order(run, ask, days, monkeypatch):
    run(FIRST)
    monkeypatch.setattr(layout, "PARTITION_BYTES", 1500)
    assert Store("cube").table().npartitions > 1
    assert ask(f"answer cube {COUNTS}") == exact(days, ["day", "country"])
    run("answer cube -o a.csv")
    assert list(pd.read_csv("a.csv")) == ["day", "country", "users.estimate", "ms.quantile(0.5)"]


def test_compact_forget_and_vacuum(run, ask, days):
    run(FIRST)
    first = Store("cube").version
    assert run("compact cube").startswith("3 files are now 1; replacing one")
    assert ask("compact cube")["files_after"] == 1
    assert names(ask("forget cube logs/2.csv")["forgotten"]) == ["2.csv"]
    assert ask("vacuum cube") == {"deleted_bytes": 0}
    assert ask("vacuum cube --keep 0")["deleted_bytes"] > 0
    assert ask(f"answer cube {COUNTS}") == exact(days[::2], ["day", "country"])
    assert "vacuum" in run(f"answer cube --at-version {first}", fails=True)


def test_a_cluster_is_started_only_for_new_files(run, ask, days, monkeypatch):
    clients = []
    start = Runner._client
    monkeypatch.setattr(Runner, "_client", lambda runner: clients.append(1) or start(runner))
    for _ in range(2):
        run(f"{FIRST} --workers 1")
        assert len(clients) == 1
    assert ask(f"rollup cube --by day {COUNTS}") == exact(days, ["day"])


def test_a_refresh_with_nothing_new_imports_neither_dask_nor_pandas(run):
    run(FIRST)
    code = f"""
import contextlib, shlex, sys
from mergeable.cli import main
with contextlib.suppress(SystemExit):
    main(shlex.split({f"{FIRST} --workers 2"!r}))
print(sorted(sys.modules.keys() & {{"dask", "distributed", "pandas"}}))
"""
    printed = python(code).split()
    assert printed[4:6] == ["unchanged", "3"] and printed[-1] == "[]"


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    job = subprocess.Popen(
        [sys.executable, "-m", "mergeable", "refresh", "cube", "logs", "-s", "kmv(user)"],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while more := terminal.read(4096):
            shown += more
    assert job.wait() == 0 and b"sketching" in shown and b"100%" in shown


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("refresh cube logs", "to make one, give -s and --by"),
        ("refresh cube logs -s 'kmv(usr)' --by day", "'usr'"),
        ("refresh cube logs -s 'kll(country)' --by day", "is not a number"),
        ("refresh cube nowhere -s 'kmv(user)' --by day", "no such file"),
        ("refresh logs logs -s 'kmv(user)' --by day", "is no store"),
        ("compact cube", "no store is there"),
    ],
)
def test_a_first_run_that_fails_leaves_no_store(run, line, message):
    assert message in run(line, fails=True)
    assert os.listdir() == ["logs"] and len(os.listdir("logs")) == 3


def test_mistakes_are_named_and_change_nothing(run):
    run(FIRST)
    write_day(4)
    Path("bad.csv").write_text("day,country,ms\n2024-03-05,de,1\n")
    before = sorted(Path().rglob("*"))
    for line, message in [
        (FIRST.replace("kmv(user)", "kmv(user, k=64)"), "another plan"),
        (FIRST.replace("NA", "none"), "it reads files with null="),
        ("refresh cube logs --by day", "its keys are ['day', 'country']"),
        ("refresh cube logs bad.csv", "'user'"),
        ("refresh cube logs --workers 0", "--workers"),
        ("forget cube logs/9.csv", "has no source"),
        ("vacuum cube --keep 7", "a duration"),
        ("answer cube --at-version 99", "has no version 99"),
        ("answer cube --at-version -1", "--at-version"),
        ("answer logs --at-version 1", "is for a store"),
        ("show logs/1.csv --at-version 1", "is for a store"),
        ("answer cube -q usr.estimate", "no column 'usr'"),
        ("answer cube logs", "the only input"),
        ("answer cube --from users=theta", "--from"),
        ("answer cube -o cube/a.csv", "in the store"),
        ("rollup cube -o cube", "in the store"),
        ("rollup cube --by city -o t", "no column 'city'"),
        ("rollup cube --column day -o t", "no column 'day'"),
        ("rollup cube --type day=text -o t", "belong to refresh"),
        ("rollup cube --to users=theta", "needs -o"),
        ("rollup cube --to usr=theta -o t", "no column 'usr'"),
        ("rollup cube -q users.n -o t", ".parquet or .csv"),
    ]:
        assert message in run(line, fails=True), line
    assert sorted(Path().rglob("*")) == before


def test_another_delta_table_is_read_as_a_folder_of_files(run, ask):
    run("aggregate logs -s 'users=kmv(user)' --by day -o table")
    Path("table/_delta_log").mkdir()
    assert len(ask("answer table")) == 3


def test_a_store_on_s3_is_reached_by_the_usual_variables(s3_mock):
    client, options = s3_mock
    client.create_bucket(Bucket="command")
    code = f"""
import shlex
from mergeable.cli import main
for line in {[FIRST, "rollup cube -q users.n"]}:
    try:
        main(shlex.split(line.replace("cube", "s3://command/cube")))
    except SystemExit as stop:
        assert not stop.code
"""
    printed = python(
        code,
        AWS_ENDPOINT_URL=options["endpoint_url"],
        AWS_ACCESS_KEY_ID=options["key"],
        AWS_SECRET_ACCESS_KEY=options["secret"],
        AWS_REGION="us-east-1",
    )
    assert printed.split()[-1] == "120" and not Path("s3:").exists()
