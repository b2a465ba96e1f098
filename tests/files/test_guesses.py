"""Delimiters, headers, dates and limits: each is read rightly, or the user hears of it."""

import json
from datetime import UTC, date, datetime

import pandas as pd
import pytest
from support import counts

import mergeable as mg
from mergeable.files.text import window as text

ROWS = mg.MisraGries()
AGENT = "Mozilla/5.0 (X11; Linux; rv:1)"


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("ip,agent\n" + f'192.0.2.1,"{AGENT}"\n' * 3, {("192.0.2.1", AGENT): 3}),
        ("ip,agent\n" + f"192.0.2.1,{AGENT}\n" * 3, {("192.0.2.1", AGENT): 3}),
        ('tags,n\n"a|b|c",1\n"a|b|c",1\n', {("a|b|c", 1): 2}),
        ('name;n\n"a,b,c";1\n"a,b,c";1\n', {("a,b,c", 1): 2}),
        (f'1,"{AGENT}"\n' * 2, {(1, AGENT): 2}),
        ('1\t{"a":1,"b":2}\n' * 2, {(1, '{"a":1,"b":2}'): 2}),
        ('id;j\n1;say, "x"\n', {(1, 'say, "x"'): 1}),
        ('id\tt\n1\t "hi" she said\n', {(1, '"hi" she said'): 1}),
        ('id,t\n1, "hi\n2,x\n3, "yo\n', {(1, '"hi'): 1, (2, "x"): 1, (3, '"yo'): 1}),
        (",0,1\n0,1.5,2.5\n", {(0, 1.5, 2.5): 1}),
        ("state,2018\nOhio,1.5\nUtah,2.5\n", {("Ohio", 1.5): 1, ("Utah", 2.5): 1}),
        ("state,2024-01-01\nOhio,7\n", {("Ohio", 7): 1}),
        ("Ohio,2018\nUtah,2019\n", {("Ohio", 2018): 1, ("Utah", 2019): 1}),
        ("id,answer\n1,yes\n2,answer\n", {(1, "yes"): 1, (2, "answer"): 1}),
        ("id,answer\n1,answer\n", {(1, "answer"): 1}),
        ("who,answer\nal,yes\nbo,answer\n", {("al", "yes"): 1, ("bo", "answer"): 1}),
        ("al,yes\nbo,yes\n", {("al", "yes"): 1, ("bo", "yes"): 1}),
        ("a,b\nb,c\na,c\n", {("a", "b"): 1, ("b", "c"): 1, ("a", "c"): 1}),
        ("NA,x\n1,x\n", {("NA", "x"): 1, (1, "x"): 1}),
        ("Who,Who,Values\nid,name,amount\n1,a,2.5\n", {(1, "a", 2.5): 1}),
        (",2023,,2024,\nid,min,max,min,max\n1,2,3,4,5\n", {(1, 2, 3, 4, 5): 1}),
        ("All,,Rest,\nA,,B,C\nw,x,y,z\n1,2,3,4\n", {(1, 2, 3, 4): 1}),
        (",name,n\nx,a,many\ny,b,2\n", {("x", "a", "many"): 1, ("y", "b", 2): 1}),
        ("id,,n\nx,a,NA\ny,b,2\n", {("x", "a", "NA"): 1, ("y", "b", 2): 1}),
        ('id, name\n1, "Smith, John"\n2,  "Lee" \n', {(1, "Smith, John"): 1, (2, "Lee"): 1}),
        ('id, name\n1, "a, ""b""\nc"\n', {(1, 'a, "b"\nc'): 1}),
    ],
)
def test_the_delimiter_and_the_header(read, content, rows):
    assert counts(read(content, ROWS)) == rows


@pytest.mark.parametrize(
    ("content", "plan", "option"),
    [
        ("id;n\n1;1.200\n2;950\n3;12.500\n", mg.KLL().on("n"), "--decimal"),
        ("id\tn\n1\t1.200\n2\t950\n", mg.KLL().on("n"), "--decimal"),
        ("id;n\n1;1.200\n2;9.5\n", mg.KLL().on("n"), None),
        ('id\tv\n1\t"a\n2\tb\n3\tc"\n4\td\n', mg.KMV().on("id"), "--quote"),
        ("id\tv\n" + "0\tz\n" * 10**5 + '1\t"a\n2\tb"\n', mg.KMV().on("id"), "--quote"),
        ('id\tv\n1\t"a\nb"\n', mg.KMV().on("id"), None),
        ("state,2018\nOhio,1.5\n", ROWS, "--no-header"),
        ("1,a;b;c\n2,d;e;f\n", ROWS, "--delimiter"),
        ("Sales\n\na,b\n1,2\n", ROWS, "--skip-rows"),
    ],
    ids=range(9),
)
def test_a_doubtful_guess_names_its_option(read, caplog, content, plan, option):
    read(content, plan)
    assert option in caplog.text if option else not caplog.text


DAY, NOON = datetime(2024, 1, 15), datetime(2024, 1, 15, 12, 5)
ZONED = NOON.replace(tzinfo=UTC)
TIMES = {
    **dict.fromkeys(["15 Jan 2024", "2024/01/15", "15.01.2024", "15.1.2024", "2024-1-15"], DAY),
    **dict.fromkeys(["Jan 15, 2024", "15-JAN-2024", "Monday, January 15, 2024", "15Jan2024"], DAY),
    **dict.fromkeys(["2024/01/15 12:05", "15.01.2024 12:05:00", "Jan 15, 2024 12:05 PM"], NOON),
    **dict.fromkeys(["2024-01-15 12:05:00 UTC", "Mon, 15 Jan 2024 12:05:00 GMT"], ZONED),
    **dict.fromkeys(["15/Jan/2024:13:05:00 +0100", "2024-01-15 07:05:00.000 -05:00"], ZONED),
    "2024/01/15 12:05:00 AM": datetime(2024, 1, 15, 0, 5),
    "2024-01-15 12:05:00,25": NOON.replace(microsecond=250_000),
    "9999-12-31 23:59:59.9999999": datetime.max,
    "9999-12-31 00:00:00.0000000": datetime(9999, 12, 31),
}


@pytest.mark.parametrize("field", TIMES)
def test_dates_as_they_are_written(read, field):
    assert read(f"t;x\n{field};1\nNA;2\n", mg.KLL().on("t")).max == TIMES[field]


@pytest.mark.parametrize("field", ["1/5/2024", "13/5/2024 10:00", "15-Jan-24", "1.5.24"])
def test_an_ambiguous_date_names_the_option(read, field):
    with pytest.raises(ValueError, match="--date-format"):
        read(f"t,x\n{field},1\n", mg.KLL().on("t"))


def test_a_date_format(read):
    content, plan = "t,n\n1/5/2024,7\n", mg.Bundle(t=mg.KLL().on("t"), n=mg.KLL().on("n"))
    result = read(content, plan, date_format="%d/%m/%Y")
    assert (result["t"].max, result["n"].max) == (pd.Timestamp("2024-05-01"), 7)
    dated = read(content, ROWS.on("t"), date_format="%m/%d/%Y", types={"t": "date"})
    assert counts(dated) == {date(2024, 1, 5): 1}
    for wrong in ("31/2/2024", "30.02.2024", "15 Janx 2024", "2024/01/15 13:00 PM"):
        with pytest.raises(ValueError, match="is not a"):
            read(f"t,n\n1/5/2024,1\n{wrong},1\n", plan, date_format="%d/%m/%Y")


@pytest.mark.parametrize("types", [{}, {"n": "float"}])
@pytest.mark.parametrize(
    ("field", "decimal"),
    [
        *[(f"1{mark}201{mark}250,75", ",") for mark in ".' \u00a0\u202f"],
        *[(f"1{mark}201{mark}250.75", ".") for mark in ",\u2019 "],
        ("12,01,250.75", "."),
    ],
)
def test_grouped_digits(read, field, decimal, types):
    result = read(f"id;n\n1;{field}\n2;7\n", mg.KLL().on("n"), decimal=decimal, types=types)
    assert (result.min, result.max) == (7, 1_201_250.75)


def test_a_typeset_minus(read):
    result = read("id;n\n1;\u22121 250,5\n2;1e\u22121\n", mg.KLL().on("n"), decimal=",")
    assert (result.min, result.max) == (-1250.5, 0.1)


@pytest.mark.parametrize(
    ("first", "field", "options"),
    [
        ("1", "1,2,3", {"decimal": ","}),
        ("1", "1 25,5", {"decimal": ","}),
        ("1", "1.250,5", {"decimal": ",", "types": {"n": "int"}}),
        ("1,5", "1,2,3", {}),
        ("01.02.2024", "31.02.2024", {}),
        ("1 Feb 2024", "31 Feb 2024", {"types": {"n": "date"}}),
    ],
)
def test_an_error_quotes_the_field_as_it_is_written(read, first, field, options):
    with pytest.raises(ValueError, match=f"'{field}' is not a") as caught:
        read(f"id;n\n0;\n1;{first}\n2;{field}\n3;{first}\n", mg.KLL().on("n"), **options)
    assert "decimal" not in options or "--decimal" not in str(caught.value)


@pytest.mark.parametrize("field", ["x" * 2**23, '"' + "x\n" * 2**22 + '"'], ids=["bare", "quoted"])
def test_a_record_is_refused_once_it_passes_the_limit(read, monkeypatch, field):
    monkeypatch.setattr(text, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr(text, "LONGEST_RECORD", 2**20)
    sizes, read_on = [], text.Window.read_on
    monkeypatch.setattr(text.Window, "read_on", lambda w: (read_on(w), sizes.append(len(w.buffer))))
    start = "a,b\n" + "1,2\n" * 100_000
    with pytest.raises(ValueError, match="line 100,002: a record is longer than 1 MB") as caught:
        read(f"{start}3,{field}\n", ROWS.on("a"))
    assert ("--quote" in str(caught.value)) == field.startswith('"')
    assert max(sizes) < 1.1 * 2**20
    assert counts(read(f"{start}3,{'x' * (2**20 - 3)}\n", ROWS.on("a"))) == {1: 100_000, 3: 1}


def test_wide_long_and_deep(read):
    wide = "\n".join(",".join(f"{mark}{i}" for i in range(60_000)) for mark in ("c", "", ""))
    assert counts(read(wide, ROWS.on("c59999"))) == {59_999: 2}
    with pytest.raises(ValueError, match=r"60,000 columns .* at most 10,000"):
        read(wide, ROWS)
    long = "x" * 300_000
    assert counts(read(f'a,b\n"{long}",1\ny,2\n', ROWS.on("b"))) == {1: 1, 2: 1}
    assert read(json.dumps({"a": long}) + '\n{"a": 1}', ROWS, "a.jsonl").n == 2
    assert read(json.dumps([{"a": long}, {"a": 1}]), ROWS, "a.json").n == 2
    with pytest.raises(ValueError, match="line 1: the JSON is nested more than 500 deep"):
        read('{"a":' * 100_000 + "1" + "}" * 100_000, ROWS.on("a"), "a.jsonl")
