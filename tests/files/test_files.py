"""Files as people save them, and the identity of their fields."""

import bz2
import csv
import gzip
import io
import json
import lzma
from collections import Counter
from datetime import date

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import counts

import mergeable as mg
from mergeable.dask import exact_heavy_hitters, sketch
from mergeable.files.fields.spelling import Spellings, field_value
from mergeable.files.text import window as text

CLEAN = "city,amount,id\nZürich,1.5,7\nKöln,-2,A7\nNA,,007\n"
PLAN = mg.Bundle(keys=mg.MisraGries().on("city", "amount", "id"), sums=mg.KLL().on("amount"))
EXPECTED = PLAN.copy().update(
    {"city": ["Zürich", "Köln", "NA"], "amount": [1.5, -2, None], "id": [7, "A7", "007"]}
)


SAVED_AS = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "blank rows": "\n" + CLEAN.replace("\nK", "\n\n,,\n  \nK") + ",,\n",
    "title": "Sales, 2024\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "comments": '# city, amount and id, 5" wide\n# more\n' + CLEAN,
    "commented header": "# " + CLEAN,
    "names": CLEAN.replace("city,amount,id", " City , AMOUNT,Id"),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("7\n", "7,\n"),
    "joined": CLEAN.replace("\nK", "\ncity,amount,id\nK"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "JSON Lines": '{"city":"Zürich","amount":1.5,"ID":7}\n\n'
    '{"city":"Köln","amount":-2,"ID":"A7"}\n{"city":"NA","ID":"007"}',
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it(read, form):
    result = read(SAVED_AS[form], PLAN)
    assert counts(result["keys"]) == counts(EXPECTED["keys"])
    assert (result["sums"].min, result["sums"].max, result["sums"].nulls) == (-2, 1.5, 1)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (CLEAN.partition("\n")[2], {"names": ["city", "amount", "id"]}),
        ("a,b,c\n" + CLEAN, {"skip_rows": 1}),
        (CLEAN.replace(",", ":"), {"delimiter": ":"}),
        (CLEAN.replace("\nK", "\n//x,y,z\nK"), {"comment": "//"}),
        (CLEAN.replace(",,", ",-999,"), {"null": ["-999"]}),
        (CLEAN.replace(",", "\t").replace(".", ","), {"decimal": ","}),
    ],
)
def test_flags_override_guesses(read, content, options):
    assert counts(read(content, PLAN, **options)["keys"]) == counts(EXPECTED["keys"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2: byte 0xfc is not UTF-8.*--encoding"),
        (CLEAN + "a,1\n", "line 5: expected 3 columns but found 2"),
        (CLEAN + 'a,1,"open\nb,2,3\n', "line 5: a quote is never closed"),
        (CLEAN + "a,lots,3\n", "'amount': 'lots' is not a number"),
        ("city;amount;id\na;1,5;1\nb;1.234;2\n", "'1.234' could be.*--decimal"),
        (CLEAN.replace("amount", "price"), "no column 'amount'.*'price'"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        (b"PAR1 not really", "cannot be read"),
        ('{"city": 1, "id": 1, "amount": 1}\n[2]\n', "line 2: expected one JSON object"),
        ('{"city": 1, "id": 1}\n', "no column 'amount'"),
    ],
)
def test_a_fault_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(mg.SketchError, match=message) as caught:
        read(content, PLAN)
    assert "data.csv" in str(caught.value) or message == "no column 'amount'"


def by_the_rule(field):
    """The rule in plain Python."""
    digits = field.removesuffix(".0")
    if digits.removeprefix("-").isdigit() and (str(int(digits)) == digits or field == "-0.0"):
        return int(digits)
    try:
        number = float(field)
    except ValueError:
        return field
    spellings = repr(number), np.format_float_positional(number)
    return number if np.isfinite(number) and field in spellings and field[-1] != "." else field


@given(
    st.lists(
        st.one_of(
            st.text("0123456789.-e+", max_size=7),
            st.text("0123456789/: é", max_size=9).filter(lambda text: text == text.strip()),
            st.integers(0, 10**9).map(str),
            st.floats(allow_nan=False).map(repr),
            st.integers(-(10**25), 10**25).map(str),
            st.integers(2**63 - 9, 2**64 + 9).map("{}.0".format),
            st.floats(0, 1).map("{:.17f}".format),
        ),
        min_size=1,
        max_size=40,
    )
)
def test_a_field_is_a_number_only_if_spelled_as_one(fields):
    assert Spellings(pa.array(fields)).keys().to_list() == list(map(by_the_rule, fields))
    assert [field_value(field) for field in fields] == list(map(by_the_rule, fields))


def test_every_short_field_of_digits_and_marks_follows_the_rule():
    random = np.random.default_rng(0)
    letters = random.choice(list("0001234567899..-/:é"), (20_000, 9))
    fields = ["".join(row[: 1 + i % 9]) for i, row in enumerate(letters)]
    assert Spellings(pa.array(fields)).keys().to_list() == list(map(by_the_rule, fields))


@pytest.mark.parametrize("last", ["0", "9", "-1", "1.5", "/1", ""])
def test_a_number_is_found_after_words(last):
    fields = ["a", "", "/b", "é", last]
    assert Spellings(pa.array(fields)).keys().to_list() == list(map(by_the_rule, fields))


def test_an_id_is_one_item_in_every_file(tmp_path):
    big = 1234567890123456789
    (tmp_path / "a.csv").write_text(f"id\n7\nA7\n007\n1.1\n1.10\n{big}\nNA\n")
    pd.DataFrame({"id": [7, None]}).to_csv(tmp_path / "b.csv", index=False)
    pq.write_table(pa.table({"id": [7, big]}), tmp_path / "c.parquet")
    pq.write_table(pa.table({"id": ["7", "A7"] * 500}), tmp_path / "d.parquet")
    (tmp_path / "e.jsonl").write_text(f'{{"id": 7.0}}\n{{"id": {big}}}\n')
    (tmp_path / "_SUCCESS").write_text("not data")
    result = sketch(tmp_path, mg.MisraGries().on("id")).compute()
    assert counts(result) == {7: 504, "A7": 501, "007": 1, 1.1: 1, "1.10": 1, big: 3, "NA": 1}
    assert result.nulls == 1


@pytest.mark.parametrize(
    ("fields", "kind", "items"),
    [
        ("7 7.0", "text", ["7", "7.0"]),
        ("007 +8 9.0", "int", [7, 8, 9]),
        ("1.10 1e2", "float", [1.1, 100]),
        ("2024-01-31", "date", [date(2024, 1, 31)]),
        ("2024-01-31T12:00:00+01:00", "timestamp", [pd.Timestamp("2024-01-31 11:00Z")]),
        ("TRUE no", "bool", [True, False]),
    ],
)
def test_a_forced_type(read, fields, kind, items):
    content = "x\n" + fields.replace(" ", "\n")
    assert counts(read(content, mg.MisraGries().on("x"), types={"X": kind})) == Counter(items)


def test_lines_and_edge_lists(read):
    assert counts(read("#tag\nNew York\n\nline\n7\n", mg.MisraGries(), "a.txt")) == Counter(
        ["#tag", "New York", "line", 7]
    )
    edges = read("% comment\n1  2\n2\t3\n# again\n 8 9 \n", mg.SpanningForest(), "a.txt")
    assert edges.components() == [[1, 2, 3], [8, 9]]


@pytest.mark.parametrize("block_size", [50, 333, 10**6])
def test_splitting_is_safe_with_quoted_newlines(read, tmp_path, monkeypatch, block_size):
    monkeypatch.setattr(text, "CHUNK_BYTES", 97)
    random, buffer = np.random.default_rng(0), io.StringIO()
    rows = [(i, "x" + "".join(random.choice(list('a,"\n'), 12)) + "x") for i in range(120)]
    csv.writer(buffer).writerows([("n", "note"), *rows])
    content = buffer.getvalue().replace("\r\n60,", '\r\n120,5" disk\r\n60,')
    result = read(content, mg.MisraGries().on("n", "note"), block_size=block_size)
    assert counts(result) == Counter([*rows, (120, '5" disk')])
    graph = sketch(tmp_path / "data.csv", mg.KMV(), block_size=block_size).dask
    assert (sum(key[0].startswith("read") for key in graph) > 5) == (block_size < 1000)


def test_line_numbers_count_from_the_top_in_every_partition(read):
    with pytest.raises(ValueError, match="line 402: expected 2"):
        read("a,b\n" + "1,2\n" * 400 + "3\n" + "1,2\n" * 50, mg.KMV().on("a"), block_size=200)


def test_json_fields_that_come_late_or_change_type(read):
    records = [{"a": i} for i in range(300)] + [{"a": "x", "b": "2020-01-01"}]
    result = read(
        "\n".join(map(json.dumps, records)), mg.MisraGries().on("a", "b"), "a.jsonl", block_size=500
    )
    assert counts(result) == Counter((record["a"], record.get("b")) for record in records)


def test_globs_urls_row_groups_and_hive_folders(tmp_path):
    for day in (1, 2):
        (tmp_path / f"day={day}").mkdir()
        pq.write_table(pa.table({"x": [1, 2, 2]}), tmp_path / f"day={day}" / "p.parquet", 1)
    result = sketch(f"{tmp_path}/*/*.parquet", mg.KMV().on("x", by="day"), block_size=1).compute()
    assert result.to_pandas("estimate").to_dict() == {1: 2, 2: 2}
    assert exact_heavy_hitters(tmp_path, 0.5).compute() == {2: 4}
    fsspec.filesystem("memory").pipe("/bucket/a.csv.gz", SAVED_AS["gzip"])
    assert sketch("memory://bucket/", PLAN).compute()["sums"].max == 1.5
    with pytest.raises(FileNotFoundError, match="nothing"):
        sketch(tmp_path / "nothing*", PLAN)
    with pytest.raises(ValueError, match="given twice"):
        sketch([tmp_path, tmp_path / "day=1"], PLAN)


@pytest.mark.parametrize(
    ("content", "name", "options", "expected"),
    [
        ("# c\n" * 250 + "a,b\n2,3\n", "x.csv", {}, [2]),
        ("\n" * 250 + '{"a":1}', "x.jsonl", {}, [1]),
        ("a,b\n1,2\n\ufeffa,b\n3,4", "x.csv", {}, [1, 3]),
        ("a\n1,5\n2,5\n", "x.csv", {"decimal": ","}, [1.5, 2.5]),
        ("a\n-999\n-999.0\n1\n", "x.csv", {"null": ["-999"]}, [1]),
        ("#fff,,\nbob,x,y\n", "x.csv", {"header": False}, ["#fff", "bob"]),
        ("# of items,name\n4,x\n", "x.csv", {}, [4]),
        ('{"a":"7"}\n{"a":7}\n{"a":false}\n{"a":"NA"}', "x.jsonl", {"null": ["NA"]}, [7, 7, False]),
    ],
)
def test_no_row_is_lost_or_gained(read, content, name, options, expected):
    assert counts(read(content, mg.MisraGries().on(0), name, **options)) == Counter(expected)


def test_two_stray_quotes_do_not_swallow_the_rows_between(read):
    content = 'id\tv\n1\t"5 inch\n2\tx\n3\t7" nail\n'
    with pytest.raises(ValueError, match=r"line 2: .*--quote"):
        read(content, mg.KMV().on("id"))
    assert read(content, mg.KMV().on("id"), quote="").n == 3


def test_parquet_strings_floats_and_marks(tmp_path):
    pq.write_table(
        pa.table({"s": ["7", "8"], "f": [123456789012.0, 0.5], "i": [2**63 - 1, 2**63 - 2]}),
        tmp_path / "a",
    )
    theta = mg.KMV(hash="datasketches")
    plan = mg.Bundle(ours=mg.MisraGries().on("s", "f", "i"), theta=theta.on("s"))
    result = sketch(tmp_path, plan, types={"f": "text"}, null=[str(2**63 - 1)]).compute()
    assert set(counts(result["ours"])) == {(7, "123456789012", None), (8, "0.5", 2**63 - 2)}
    assert result["theta"] == theta.update(["7", "8"])
