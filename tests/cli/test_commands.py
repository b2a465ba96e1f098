import json
import os
import pty
import resource
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, python, template

import mergeable as mg
from mergeable.cli import main
from mergeable.cli.specs import parse_plan, sketch_classes
from mergeable.interop import from_theta
from mergeable.testing.inputs import example_data

BIN = Path(sys.executable).parent
SALES = "shop,item,price\na,tea,3\na,jam,5\nb,tea,4\nb,007,NA\n"
SPECS = ["n=kmv(item)", "top=misra-gries(shop, item)", "cm=count-min(item, weights=price)"]
SPECS += ["p=kll(price, by=shop)", "s=reservoir()", "g=spanning-forest(shop, item)", "h=hll(item)"]
FLAGS = [word for spec in SPECS for word in ("--sketch", spec)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that has sales.csv, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    Path("sales.csv").write_text(SALES)

    def run(*arguments, fails=False):
        with pytest.raises(SystemExit) as done:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert bool(done.value.code) == fails, err
        assert not fails or (not out and err.count("\n") == 1)
        return err if fails else json.loads(out) if "--json" in arguments else out

    return run


def exactly(value):
    return {"estimate": value, "lower": value, "upper": value}


def test_build_show_and_query(run):
    assert run("build", "sales.csv", *FLAGS, "-o", "s", "--json")["rows"] == 4
    shown = run("show", "s", "--json")
    assert (shown["n"]["distinct"], shown["n"]["parameters"]["k"]) == (exactly(3), 4096)
    assert "SpanningForest" in run("show", "s")

    def ask(*words):
        return run("query", "s", *words, "--json")

    assert ask("cm", "count", "tea") == [{"item": "tea"} | exactly(7)]
    assert ask("top", "count", "b,007") == [{"item": ["b", "007"]} | exactly(1)]
    assert len(ask("top", "top", "2")) == 2
    assert ask("p", "quantile", "1", "--group", "a") == [{"q": 1} | exactly(5)]
    assert [(row["group"], row["estimate"]) for row in ask("p", "rank", "3.5")] == [
        ("a", 0.5),
        ("b", 0),
    ]
    assert {"shop": "a", "item": "jam", "price": 5} in ask("s", "sample")
    assert (ask("g", "connected", "jam", "b"), ask("g", "connected", "jam", "-1")) == (True, False)


def test_items_are_found_whatever_their_type(run):
    Path("log.csv").write_text("zip,day\n7,2024-01-01\n7,2024-01-02\n")
    types = ["--type", "zip=text", "--type", "day=date"]
    run(
        "build",
        "log.csv",
        "-s",
        "z=misra-gries(zip, by=day)",
        "-s",
        "d=kll(day)",
        *types,
        "-o",
        "s",
    )
    assert (
        run("query", "s", "z", "count", "7", "--group", "2024-01-01", "--json")[0]["estimate"] == 1
    )
    assert run("query", "s", "d", "rank", "2024-01-01", "--json")[0]["estimate"] == 0.5
    assert len(run("query", "s", "z", "heavy-hitters", ".50", "--json")) == 2


def test_profile_survives_strays_and_follows_the_decimal_mark(run):
    Path("a.csv").write_text("d;x\n2024-01-01;1.234\n")
    Path("b.csv").write_text("d;x\n0000-00-00;5,5\n")
    day, x = run("profile", "a.csv", "b.csv", "--decimal", ",", "--json")["columns"]
    assert (day["others"], x["quantiles"][-1]["estimate"]) == (1, 1234)


def test_compare(run):
    Path("later.csv").write_text("shop,item,price\na,tea,30\nc,oil,50\n")
    for name in ("sales", "later"):
        run("build", f"{name}.csv", *FLAGS, "-o", name)
    found = run("compare", "sales", "later", "--json")
    for name in "nh":
        assert [found[name][part] for part in ("both", "new", "lost")] == list(
            map(exactly, (1, 1, 2))
        )
    assert found["cm"]["L1 distance at least"] == 23 + 5 + 50
    assert found["cm"]["L2 distance"] == pytest.approx((23**2 + 5**2 + 50**2) ** 0.5, rel=0.01)
    assert found["p"]["first shared groups"]["a"]["Kolmogorov-Smirnov distance"] == exactly(1)
    assert found["g"]["first new"] == ["c", "oil"]
    assert "jaccard" in run("compare", "sales", "later")


@pytest.mark.parametrize(
    ("file", "columns", "expected"),
    [("ca-GrQc.txt", "1, 2", (5242, 355, 4158)), ("routes.dat", "3, 5", (3425, 8, 3397))],
)
def test_components_of_real_graphs(run, public_data, file, columns, expected):
    run("build", public_data / file, "-s", f"g=spanning-forest({columns})", "-o", "g")
    assert tuple(run("query", "g", "g", "--json").values()) == expected


def test_twelve_months_merged_equal_the_year(run, flights):
    table = flights[["month", "tailnum", "flight", "distance"]]
    flags = [
        "-s",
        "kmv(tailnum)",
        "-s",
        "hll(flight)",
        "-s",
        "count-min(tailnum, weights=distance)",
    ]
    table.to_parquet("year.parquet")
    run("build", "year.parquet", *flags, "-o", "year")
    for month, rows in table.groupby("month"):
        rows.astype({"flight": float if month % 2 else int}).to_csv(f"{month}.csv", index=False)
        run("build", f"{month}.csv", *flags, "-o", f"{month}.sketch")
    run("merge", "*.sketch", "-o", "1.sketch")
    assert mg.load("1.sketch") == mg.load("year")
    assert mg.load("year")["kmv"].estimate() == 4043


def test_theta_files_merge_with_ours(run, public_data):
    Path("ids.txt").write_text("\n".join(map(str, range(5, 20))))
    run("build", "ids.txt", "-s", "kmv(hash=datasketches)", "-o", "ids")
    java = public_data / "theta" / "theta_compressed_n10_java.sk"
    assert run("compare", java, "ids", "--json")["."]["both"] == exactly(5)
    run("merge", java, "ids", "--theta", "-o", "all.sk")
    assert from_theta(Path("all.sk").read_bytes()).estimate() == 20


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build sales.csv -o x", "--sketch"),
        ("build nope.csv -s kmv -o x", "nope.csv: no such file"),
        ("build sales.csv -s kmv(itme) -o x", "sales.csv: no column 'itme'"),
        ("build sales.csv -s kmw(item) -o x", "did you mean kmv"),
        ("build sales.csv -s kmv(item,z=1) -o x", "no parameter 'z'"),
        ("build sales.csv -s kmv(item -o x", "expected ',' or ')'"),
        ("build sales.csv -s kmv(0) -o x", "start at 1"),
        ("build sales.csv -s __import__('os').system('true') -o x", "unexpected"),
        ("build sales.csv -s kll(item) -o x", "'tea' is not a number"),
        ("build sales.csv -s kmv -o sales.csv", "destroy"),
        ("build sales.csv -s kmv -o no/x", "folder does not exist"),
        ("merge a ./a -o x", "given twice"),
        (
            "merge a b -o x",
            "b does not fit a: sketch 'n': column 'item': cannot combine KMV sketches: seed",
        ),
        ("show sales.csv", "sales.csv: not a sketch"),
        ("query a m distinct", "the file has 'n'"),
        ("query a n top 3", "cannot answer 'top'"),
        ("query a n save x", "cannot answer 'save'"),
        ("compare a b", "seed differs"),
    ],
)
def test_errors_are_one_line(run, command, message):
    for seed, name in enumerate("ab"):
        mg.Bundle(n=mg.KMV(seed=seed).on("item")).save(name)
    assert message in run(*command.split(), fails=True)
    assert not Path("x").exists()


def test_windows_and_decay(run):
    Path("log.csv").write_text("t,x\n2024-01-01T09:00,a\n2024-01-01T10:00,b\n")
    specs = [
        "w=windowed(hll(x), window=1h, step=5min, at=t)",
        "p=priority-sample(x, at=t, window=2h)",
    ]
    specs += ["d=decayed(count-min(x), half-life=1h, at=t)"]
    run("build", "log.csv", *(f"--sketch={spec}" for spec in specs), "-o", "s")
    assert run("query", "s", "w", "distinct", "--json") == exactly(1)
    assert run("query", "s", "p", "sample", "--now", "2024-01-01T11:30", "--json") == ["b"]
    assert (
        run("query", "s", "d", "count", "a", "--now", "2024-01-01T11:00", "--json")[0]["estimate"]
        == 0.25
    )


@pytest.mark.parametrize("name", sketch_classes())
def test_every_sketch_builds_shows_and_compares(run, name):
    cls = sketch_classes()[name]
    rows = [row if isinstance(row, tuple) else (row,) for row in example_data(template(cls))[:40]]
    Path("rows.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    columns = ", ".join(str(place + 1) for place in range(len(rows[0])))
    wrapped = {
        "windowed": f"kmv({columns}), window=20, step=5",
        "decayed": f"count-min({columns}), half_life=9",
    }
    run(
        "build",
        "rows.csv",
        "--no-header",
        "-s",
        f"x={name}({wrapped.get(name, columns)})",
        "-o",
        "s",
    )
    shown = run("show", "s", "--json")["x"]
    assert (shown["type"].startswith(cls.__name__), shown["n"]) == (True, 40)
    assert cls.__name__ in run("show", "s")
    assert run("compare", "s", "s", "--json")["x"]


def test_specs():
    plan = parse_plan(["""a = Misra_Gries("odd, name", Dep Delay, k=5, by=[2, '2'], weights=w)"""])
    assert plan == mg.Bundle(
        a=mg.MisraGries(5).on("odd, name", "Dep Delay", by=[1, "2"], weights="w")
    )


def test_profile(run):
    Path("sales.csv").write_text(SALES + "<script>[red]\x1b[2J,,9\n")
    shop, item, price = run("profile", "sales.csv", "-o", "kept", "--html", "p.html", "--json")[
        "columns"
    ]
    assert (item["nulls"], item["distinct"], item["top"][0]["item"]) == (1, exactly(3), "tea")
    assert ("quantiles" in shop, price["others"], price["quantiles"][3]["estimate"]) == (
        False,
        1,
        4,
    )
    assert run("query", "kept", "price/quantiles", "max", "--json") == 9
    assert r"<script>[red]\x1b[2J" in run("profile", "sales.csv")
    page = Path("p.html").read_text()
    assert ("&lt;script&gt;" in page, "<script" in page, "<rect" in page) == (True, False, True)


def test_standard_input_and_a_progress_bar_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    command = [BIN / "mergeable", "build", "-", "-s", "kmv(item)", "-o", tmp_path / "s"]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=terminal, env=environment) as job:
        os.close(terminal)
        job.stdin.write(SALES.encode())
        job.stdin.close()
        with suppress(OSError):  # read to the end, or the job would stall on a full terminal
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert (job.returncode, b"sketching" in shown) == (0, True)
    assert mg.load(tmp_path / "s")["kmv"].estimate() == 3


def test_help_loads_none_of_the_heavy_libraries():
    code = """
import atexit, runpy, sys
atexit.register(lambda: print({"numpy", "pyarrow", "dask"} & set(sys.modules)))
runpy.run_module("mergeable", run_name="__main__")
"""
    assert python(code, "build", "--help").endswith("set()")


def test_a_full_disk_leaves_the_earlier_output_whole(tmp_path):
    (earlier := mg.KMV().update(range(4000))).save(out := tmp_path / "a")
    mg.KMV().add("new").save(tmp_path / "b")
    done = subprocess.run(
        [BIN / "mergeable", "merge", out, tmp_path / "b", "-o", out],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (1, f"mergeable: {out}: File too large\n")
    assert (mg.load(out), len(list(tmp_path.iterdir()))) == (earlier, 2)


def test_a_local_cluster(run):
    run("build", "sales.csv", "-s", "kmv(item)", "-o", "s", "--workers", 1)
    assert mg.load("s")["kmv"].estimate() == 3


def test_an_existing_cluster(run, tmp_path):
    shared = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    shared += ["--scheduler-file", tmp_path / "scheduler.json"]
    processes = [
        subprocess.Popen(
            [BIN / "dask", *words, *shared], cwd=tmp_path.parent, stderr=subprocess.DEVNULL
        )
        for words in (["scheduler", "--port", "0"], ["worker", "--no-nanny"])
    ]
    try:
        deadline, announcement = time.monotonic() + 60, tmp_path / "scheduler.json"
        while not (announcement.exists() and announcement.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(announcement.read_text())["address"]
        run("build", "sales.csv", "-s", "kmv(item)", "-o", "s", "--scheduler", address)
        failure = run(
            "build", "sales.csv", "-s", "kll(item)", "-o", "s", "--scheduler", address, fails=True
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert "'tea' is not a number" in failure
    assert mg.load("s")["kmv"].estimate() == 3


def test_the_nightly_job_and_the_monthly_questions(tmp_path, flights):
    def script(name, *arguments):
        path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
        return subprocess.check_output(
            [ROOT / "examples" / name, "cube", *arguments],
            env=os.environ | {"PATH": path},
            cwd=tmp_path,
            text=True,
        )

    days = flights.query("month <= 2 and day == 1")
    days = days.assign(date=pd.to_datetime(days[["year", "month", "day"]]))
    for month, rows in days.groupby("month"):
        rows.to_csv(tmp_path / f"{month}.csv", na_rep="NA")
        assert script("daily.sh", "*.csv").split()[:2] == ["added", "1"]
    (tmp_path / "report").mkdir()
    printed = [line.split() for line in script("monthly.sh", "report").splitlines()]
    totals = [len(days), days["distance"].sum(), days["tailnum"].nunique()]
    assert totals == [float(word) for line in printed if "(null)" in line for word in line[2:5]]
    first, second = (set(rows["tailnum"].dropna()) for _, rows in days.groupby("month"))
    kept = pd.read_csv(tmp_path / "report" / "retention.csv")["estimate"].tolist()
    assert kept == [len(first), len(first & second), len(second)]
    active = pd.read_csv(tmp_path / "report" / "active.csv")["planes"].tolist()
    assert active == days.groupby(["origin", "date"])["tailnum"].nunique().tolist()


def test_membership_and_tails(run):
    run("build", "sales.csv", "-s", "b=bloom-filter(item)", "-s", "d=ddsketch(price)", "-o", "s")
    answers = run("query", "s", "b", "contains", "tea", "oil", "--json")
    assert [answer["seen"] for answer in answers] == [True, False]
    assert run("query", "s", "d", "rank", "5", "--json") == [{"value": 5, "estimate": 1}]
    assert run("compare", "s", "s", "--json")["d"]["total a"] == 3
