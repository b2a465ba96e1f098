import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
from mergeable.cli import main
from mergeable.cli.summary import shortened


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as done:
            main(arguments)
        out, run.notes = capsys.readouterr()
        assert not done.value.code, run.notes
        return json.loads(out) if "--json" in arguments else out

    return run


def columns(profile):
    return {column["name"]: column for column in profile["columns"]}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json"])
def test_a_small_file_has_the_same_profile_with_and_without_sketches(run, suffix):
    ids = np.random.default_rng(0).zipf(1.5, 300) % 1000
    frame = pd.DataFrame(
        {"n": ids, "x": ids / 8, "word": [f"w{i}" for i in ids], "odd": ids % 2 > 0}
    )
    frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(ids, "h")
    frame = frame.assign(
        x=frame.x.mask(ids == 2), mixed=frame.word.where(ids == 5, frame.n.astype(str))
    )
    options = {"orient": "records", "date_format": "iso"} if suffix == "json" else {"index": False}
    getattr(frame, f"to_{suffix}")(f"a.{suffix}", **options)
    exact = run("profile", f"a.{suffix}", "--json")
    assert exact == run("profile", f"a.{suffix}", "--json", "-o", "kept")
    assert columns(exact)["n"]["distinct"]["estimate"] == len(set(ids))
    assert "quantiles" in columns(exact)["t"]


def test_a_small_file_is_counted_exactly(run):
    numbers = np.random.default_rng(0).integers(0, 30_000, 40_000)
    Path("a.csv").write_text("n\n" + "\n".join(map(str, numbers)))
    column = columns(run("profile", "a.csv", "--json"))["n"]
    counts = np.bincount(numbers)
    assert set(column["distinct"].values()) == {np.count_nonzero(counts)}
    assert [top["lower"] for top in column["top"]] == sorted(counts)[:-11:-1]
    for row in column["quantiles"]:
        assert row["lower"] == row["upper"] == np.quantile(numbers, row["q"], method="inverted_cdf")


def test_columns_as_pandas_and_apis_write_them(run):
    Path("a.csv").write_text(",0,1\n0,1.5,2.5\n1,3.5,4.5\n")
    assert list(columns(run("profile", "a.csv", "--header", "--json"))) == ["(1)", "0", "1"]
    Path("a.jsonl").write_text('{"actor": {"login": "a"}, "tags": [{"k": 1}, {"j": 2}], "n": 1}\n')
    assert list(columns(run("profile", "a.jsonl", "--json"))) == ["actor.login", "tags", "n"]
    Path("log").write_text('192.0.2.1 - - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 200 20\n')
    assert columns(run("profile", "log", "--json"))["path"]["top"][0]["item"] == "/"


def test_columns_that_come_and_change_between_days(run):
    days = [{"a": [1, 2], "b": [1, 2]}, {"a": pd.to_datetime(["2024-01-01"]), "b": ["x"], "c": [7]}]
    for day, frame in enumerate(days):
        pd.DataFrame(frame).to_parquet(f"{day}.parquet")
        run("profile", f"{day}.parquet", "-o", f"{day}.kept")
    run("profile", "0.parquet", "1.parquet", "-o", "together")
    assert "column 'c' is missing" in run.notes
    run("merge", "0.kept", "1.kept", "-o", "merged")
    assert "column 'c'" in run.notes and "column 'a' has changed type" in run.notes
    for kept in map(mg.load, ("together", "merged")):
        assert [column["distinct"].estimate() for column in kept.values()] == [3, 3, 1]
        assert (kept.n, kept["c"]["top"].nulls, kept["c"]["quantiles"].max) == (3, 2, 7)
        assert (kept["a"]["quantiles"].max, kept["b"]["quantiles"].max) == (2, 2)


def test_the_page_tells_long_values_apart_and_lists_no_unique_ids(run):
    urls = [f"https://www.example.com/catalogue/items/{i % 8}/details" for i in range(5000)]
    pd.DataFrame({"id": [f"id-{i}" for i in range(5000)], "url": urls}).to_csv("a.csv", index=False)
    table = run("profile", "a.csv", "--html", "page.html")
    page = Path("page.html").read_text()
    assert "id-4" not in table + page and page.count("No value stands out") == 1
    assert all(f"items/{i}/details</td>" in page for i in range(8))


def test_labels_differ_wherever_the_texts_do():
    texts = [f"{start * 40}{middle}{'z' * 40}" for start in "ab" for middle in range(3)] + ["short"]
    labels = shortened(texts, 30)
    assert len(set(labels)) == len(texts) and max(map(len, labels)) <= 30


def test_a_number_with_grouped_digits_gets_a_note(run):
    Path("a.csv").write_text('n\n"1,234.5"\n7\n')
    run("profile", "a.csv")
    assert "--decimal" in run.notes


def test_names_match_loosely_in_a_merge_and_a_date_format_holds(run):
    for day, name in enumerate(["day", "Day"], 5):
        Path("a.csv").write_text(f"{name}\n2024010{day}\n")
        run("profile", "a.csv", "--date-format", "%Y%m%d", "-o", name + ".kept")
    run("merge", "day.kept", "Day.kept", "-o", "both")
    (column,) = mg.load("both").values()
    assert (column["distinct"].estimate(), column["quantiles"].max) == (
        2,
        pd.Timestamp("2024-01-06"),
    )


def test_an_ambiguous_date_gets_a_note(run):
    Path("a.csv").write_text("day,n\n1/5/2024,1\n")
    run("profile", "a.csv")
    assert "--date-format" in run.notes


def test_tails_are_right_in_a_profile_and_on_request(run):
    values = np.random.default_rng(0).lognormal(3, 1.5, 200_000)
    pd.DataFrame({"ms": values}).to_parquet("a.parquet")
    rows = columns(run("profile", "a.parquet", "--json", "-o", "kept"))["ms"]["quantiles"]
    rows += run("query", "kept", "ms/tails", "quantile", "0.999", "--json")
    assert 0.999 in [row["q"] for row in rows[:-1]]
    for row in rows:
        truth = np.quantile(values, row["q"], method="inverted_cdf")
        assert abs(row["estimate"] / truth - 1) < 0.011 and row["lower"] <= row["upper"]
    run("query", "kept", "ms/quantiles", "quantile", "0.999")
    assert "dd-sketch" in run.notes


def profile_of(run, text, *flags, name="a.csv"):
    Path(name).write_text(text.replace(" / ", "\n") + "\n", "utf-8")
    return run("profile", name, "--json", *flags)


def extremes(column):
    return column["quantiles"][0]["estimate"], column["quantiles"][-1]["estimate"]


def test_headings_above_the_header_are_skipped(run):
    profile = profile_of(run, "Group,,Values / id,name,amount / 1,a,2.5 / 2,b,3.5")
    assert (profile["rows"], extremes(columns(profile)["amount"])) == (2, (2.5, 3.5))
    assert "'Group,,Values'" in run.notes


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("1 / 2 / 3 / 4 / 5 / 6 / #DIV/0!", ["'#DIV/0!' is no number", "--null"]),
        ("#REF! / #REF! / 3", ["'#REF!' is no number"]),
        ("1 / - / 3", ["'-' is no number"]),
        ("2024-01-01 / never / 2024-01-02", ["'never' is no time"]),
        ("$2.5 / $3", ["'$2.5' is text"]),
        ("0 / 2.5 € / 3 €", ["'2.5 €' is text"]),
        ("12% / 7.5%", ["'12%' is text"]),
        ("(12.50) / 7", ["'(12.50)' is text"]),
        ("5 kg / 7 kg", ["'5 kg' is text"]),
        ("1 250.5 / 2 000", ["'1 250.5'", "--decimal"]),
        ('"2,5" / "3,25"', ["'2,5'", "--decimal ','"]),
        ("a / b / 3", []),
        ("CR2 / 320 738 / E90 DH4", []),
        ("12 High Street / 3b / A1", []),
    ],
)
def test_a_note_says_why_a_column_has_no_quantiles(run, cells, words):
    rows = " / ".join(f"{i},{cell}" for i, cell in enumerate(cells.split(" / ")))
    assert "quantiles" not in columns(profile_of(run, f"id,v / {rows}"))["v"]
    assert all(word in run.notes for word in words) and bool(run.notes) == bool(words)


def test_a_sparse_column_has_quantiles_or_a_note(run, monkeypatch):
    monkeypatch.setattr("mergeable.files.text.window.CHUNK_BYTES", 10_000)
    rows = ["1,,"] * 100_000
    rows[7], rows[-1] = "1,5,", "1,,6"
    profile = columns(profile_of(run, " / ".join(["id,early,late", *rows])))
    assert extremes(profile["early"]) == (5, 5)
    assert "column 'late': no quantiles" in run.notes


def test_columns_of_one_name_keep_it(run):
    profile = columns(profile_of(run, "name,v,v / a,1,3 / b,2,4"))
    assert list(profile) == ["name", "v (2)", "v (3)"] and "named 'v'" in run.notes
    assert (extremes(profile["v (2)"]), extremes(profile["v (3)"])) == ((1, 2), (3, 4))


@pytest.mark.parametrize("flags", [[], ["--html", "page.html"]])
def test_times_beyond_the_year_9999(run, flags):
    days = np.array(["10000-01-01", "2024-01-01", "10000-01-01"], "M8[D]")
    stamps = pa.array(days.astype("M8[ms]"))
    table = {"naive": stamps, "zoned": stamps.cast(pa.timestamp("us", "Asia/Tokyo")), "day": days}
    table["listed"] = pa.ListArray.from_arrays([0, 1, 2, 3], stamps)
    pq.write_table(pa.table(table), "a.parquet")
    profile = columns(run("profile", "a.parquet", "--json", *flags))
    assert list(profile) == ["naive", "zoned", "day"] and "'listed' is left out" in run.notes
    for column in profile.values():
        assert [(top["item"][:5], top["estimate"]) for top in column["top"]] == [
            ("10000", 2),
            ("2024-", 1),
        ]
        assert [end[:5] for end in extremes(column)] == ["2024-", "10000"]
    assert "10000-01-01" in run("profile", "a.parquet", *flags)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_the_other_commands_show_such_times_too(run, zone):
    days = np.array(["10000-01-01"], "M8[D]")
    stamps = pa.array(days.astype("M8[ms]")).cast(pa.timestamp("ms", zone))
    pq.write_table(pa.table({"day": days, "t": stamps}), "a.parquet")
    run("build", "a.parquet", "-s", "kll(day)", "-o", "kept")
    assert "10000-01-01" in run("show", "kept")
    run("aggregate", "a.parquet", "-s", "n=kmv(day)", "--by", "t", "-o", "cube.parquet")
    assert run("answer", "cube.parquet", "--json")[0]["t"].startswith("10000-01-01T00:00:00")


@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
def test_fields_that_come_late_are_profiled(run, name):
    records = [{"a": 1, "user": None, "n": None}] * 30_000
    records += [{"user": {"age": 40}}, {"t": "2024-01-05", "n": 7}]
    text = json.dumps(records) if name == "a.json" else "\n".join(map(json.dumps, records))
    profile = columns(profile_of(run, text, name=name))
    assert list(profile) == ["a", "user.age", "n", "t"] and not run.notes
    assert (extremes(profile["user.age"]), extremes(profile["n"])) == ((40, 40), (7, 7))
    assert (profile["t"]["nulls"], extremes(profile["t"])[0]) == (30_001, "2024-01-05T00:00:00")


@pytest.mark.parametrize("name", ["failed.csv", "failed.parquet", "failed.json"])
@pytest.mark.parametrize("command", ["build", "aggregate"])
def test_an_empty_file_is_named(run, command, name):
    Path(name).touch()
    Path("good.csv").write_text("k,u\n1,2\n")
    flags = ["-s", "u=kmv(u)", "-o", "out.parquet", *["--by", "k"] * (command == "aggregate")]
    for files in ([name], [name, "good.csv"]):
        run(command, *files, *flags)
        assert run.notes.count(f"note: {name} is empty") == 1
