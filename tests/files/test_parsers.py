"""The parsers of text formats, against Python's own."""

import csv
import io
import json
from collections import Counter
from contextlib import suppress
from random import Random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import counts

import mergeable as mg
from mergeable.files.csv import tokenizer
from mergeable.files.csv.reader import Dialect
from mergeable.files.json import scanner
from mergeable.files.json.reader import is_record
from mergeable.files.json.values import columns_of
from mergeable.files.text import window as text
from mergeable.files.text.window import LineError


def records(data, width, is_last=True, only_regular=False, trim=False):
    dialect = Dialect(",", '"', width, trim)
    return tokenizer.Records(data.encode(), dialect, range(width), is_last, only_regular)


def rows_of(found, width):
    columns = [found.strings(place).to_pylist() for place in range(width)]
    return list(map(list, zip(*columns, strict=True)))


FIELDS = st.text(st.sampled_from('ab é,"\n\r\t\0'), max_size=70)
PIECES = ["a", "bcd" * 9, ",", "x,", '"', '""', '"q,\n"', "\n", "\r\n", "\r", "a,b\n", " "]


@given(st.lists(st.tuples(FIELDS, FIELDS, FIELDS), min_size=1), st.sampled_from(["\n", "\r\n"]))
def test_all_that_csv_writes_is_regular(rows, ending):
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=ending, quoting=csv.QUOTE_ALL).writerows(rows)
    found = records(data := buffer.getvalue(), 3)
    assert found.are_regular and rows_of(found, 3) == list(map(list, rows))
    assert (found.used, found.newlines) == (len(data.encode()), data.count("\n"))


@given(st.lists(st.sampled_from(PIECES)))
def test_what_is_taken_as_regular_is_strict_csv(pieces):
    data = "".join(pieces) + "\n"
    used = records(data, 2, is_last=False, only_regular=True).used
    taken = io.StringIO(data[:used], newline="")
    assert rows_of(records(data[:used], 2), 2) == list(csv.reader(taken, strict=True))


@given(st.lists(st.sampled_from(PIECES)))
def test_irregular_text_is_read_as_csv_reads_it_or_refused(pieces):
    data = "".join(pieces)
    rows = list(csv.reader(io.StringIO(data, newline="")))
    try:
        found = rows_of(records(data, 2), 2)
    except LineError as error:
        assert "quote" in str(error) or any(len(row) not in (0, 2) for row in rows)
    else:
        assert list(filter(any, found)) == [row for row in rows if len(row) == 2 and any(row)]


@given(st.lists(st.sampled_from(['a,"b\nc"\n', ' "x,\n" , y\r\n', '5" z,""""\n', "\n"])), st.data())
def test_records_do_not_depend_on_where_the_window_ends(lines, data):
    whole = "".join(lines)
    cut = whole.rfind("\n", 0, data.draw(st.integers(0, len(whole)))) + 1
    first = records(whole[:cut], 2, is_last=False, trim=True)
    rest = records(whole[first.used :], 2, trim=True)
    assert rows_of(first, 2) + rows_of(rest, 2) == rows_of(records(whole, 2, trim=True), 2)


@given(
    st.lists(st.sampled_from([*map(str.encode, PIECES), b"\0", b"\xef", b"\xef\xbb\xbf", b"# "])),
    st.sampled_from([",", " ", "\0", None]),
    st.tuples(st.booleans(), st.booleans()),
)
def test_any_bytes_give_sound_columns_or_an_error(pieces, delimiter, flags):
    """Under the sanitizers this finds a read past the end, so the bytes have no zero after them."""
    data = np.frombuffer(b"".join(pieces), np.uint8).copy()
    with suppress(LineError):
        found = tokenizer.Records(data, Dialect(delimiter, '"', 2, True, b"a,b", b"x"), [1], *flags)
        found.strings(0).view(pa.binary()).validate(full=True)
        assert found.used <= len(data)


ODDITIES = ["", "", "", "\n", ",,\n", "n,w,x\n", "\ufeff1,2,3\n", "!a,b,c\n", "1,2,3\r4,5,6\n"]
ODDITIES += ['5" x,2,3"\n', '"a"b,2,3\n', '1, "a,b",3\n', '1,"a\nb,c,",3\n', "#,2,3\n"]


@pytest.mark.parametrize("seed", range(42))
def test_a_stretch_of_records_is_read_as_each_would_be_alone(seed):
    """A blank line before a record makes its stretch irregular."""
    random = Random(seed)
    dialect = Dialect(",", '"', 3, True, b"n,w,x", b"!")
    letters = random.choice(["ab ", "abcdefé,", 'abcdefghijk,"'])
    longest = random.choice([3, 30, 200])
    ending = random.choice(["\n", "\r\n"])
    quoting = random.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator=ending + "\0", quoting=quoting)
    for _ in range(60_000 // longest // 4):
        row = ["".join(random.choices(letters, k=random.randint(0, longest))) for _ in "abc"]
        writer.writerow([row[0], "x" + row[1], row[2]])
    lines = buffer.getvalue().split("\0")
    lines.insert(random.randrange(len(lines)), ODDITIES[seed % len(ODDITIES)])

    def read(text):
        found = tokenizer.Records(
            np.frombuffer(text.encode(), "u1").copy(), dialect, range(3), True
        )
        assert (found.used, found.newlines) == (len(text.encode()), text.count("\n"))
        return rows_of(found, 3)

    assert read("".join(lines)) == [row for line in lines for row in read("\n" + line)]
    lines.insert(
        before := random.randrange(len(lines)), random.choice(["1,2\n3\n", "1,2,3,4,5,6\n"])
    )
    with pytest.raises(LineError, match="expected 3 columns") as error:
        read("".join(lines))
    assert error.value.lines_before == "".join(lines[:before]).count("\n")


KEYS = st.sampled_from(["a", "b", "a.b", "é"])
SCALARS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=80)
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=6
)
NAMES = ["a", "é", "a.b", "b.a.é"]


def scanned(data):
    try:
        found = scanner.Records(np.frombuffer(data, np.uint8).copy(), NAMES, 16)
    except LineError:
        return None
    columns = columns_of(found, len(NAMES), exact_types=True, flat=False)
    return [c if isinstance(c, list) else c.to_pylist() for c in columns]


def field(record, name):
    if record.get(name) is not None:
        return record[name]
    for key, value in record.items():
        if name.startswith(key + ".") and isinstance(value, dict):
            return field(value, name[len(key) + 1 :])
    return None


@given(
    st.lists(st.dictionaries(KEYS, VALUES), min_size=1),
    st.sampled_from([(",", ":"), (" , ", " : ")]),
    st.booleans(),
)
def test_fields_are_found_as_json_reads_them(rows, marks, escaped):
    data = "".join(json.dumps(r, separators=marks, ensure_ascii=escaped) + "\r\n\n" for r in rows)
    assert scanned(data.encode()) == [[field(row, name) for row in rows] for name in NAMES]


@given(st.dictionaries(KEYS, VALUES), st.data())
def test_json_is_taken_exactly_if_python_takes_it(record, data):
    line = json.dumps(record, ensure_ascii=data.draw(st.booleans()))
    start = data.draw(st.integers(0, len(line)))
    rest = data.draw(st.sampled_from([line[start + 1 :], ""]))
    line = line[:start] + data.draw(st.text('{}[]",:\\ 0-.eun', max_size=2)) + rest
    assert (scanned(line.encode()) is not None) == (not line.strip() or is_record(line))


@given(st.lists(st.sampled_from(["\\ud83d", "\\ude00", "\\u00e9", "\\/", "\\b", "\\\\", "u", "é"])))
def test_escapes_are_decoded_as_json_decodes_them(pieces):
    line = '{"a":"' + "".join(pieces) + '"}'
    assert scanned(line.encode())[0] == [json.loads(line)["a"]]


@pytest.mark.parametrize("block_size", [2**16, 2**30])
@pytest.mark.parametrize(
    "oddity", ["", "\n", ",,\n", "n,word,x\n", "# note\n", '7,5" disk,z\n', ' 7 , "a,\nb" ,z\n']
)
def test_an_oddity_far_down_a_file(read, monkeypatch, oddity, block_size):
    monkeypatch.setattr(text, "CHUNK_BYTES", 30_000)
    plain = "n,word,x\n" + '1,"two\n""lines""",z\r\n2, é ,z\n,,z\n' * 9000
    result = read(
        plain + oddity + plain[9:], mg.MisraGries().on("n", "word"), block_size=block_size
    )
    expected = dict.fromkeys([(1, 'two\n"lines"'), (2, "é"), (None, None)], 18_000)
    odd = {"7,": {(7, '5" disk'): 1}, " 7": {(7, "a,\nb"): 1}}.get(oddity[:2], {})
    assert counts(result) == expected | odd


@pytest.mark.parametrize("block_size", [2**16, 2**30])
@pytest.mark.parametrize(
    ("good", "bad", "name", "message"),
    [
        (b"1,2\n", b"3\n", "a.csv", "expected 2 columns"),
        (b"1,2\n", b"3,4,5\n6\n", "a.csv", "expected 2 columns"),
        (b"1,2\n", b"\xff,4\n", "a.csv", "not UTF-8"),
        (b'{"a":1}\n', b'{"a":1,}\n', "a.jsonl", "expected one JSON object"),
        (b'{"a":1}\n', b'{"a":"\xff"}\n', "a.jsonl", "not UTF-8"),
    ],
)
def test_a_fault_far_down_a_file(read, good, bad, name, message, block_size):
    with pytest.raises(ValueError, match=f"line 100,001: .*{message}"):
        read(good * 100_000 + bad + good * 9, mg.KMV().on(0), name, block_size=block_size)


def test_large_json_keeps_each_values_identity(read):
    values = [1, 2.5, "x", "7", None, True, 2**63, 2**53 + 1, 'q"\ud83d', [1, 2]]
    for some in (values, values[:1], values[:2], values[2:5], values[5:6], [2.5, 2**53 + 1]):
        lines = "".join(json.dumps({"pad": "-" * 99, "v": value}) + "\n" for value in some)
        small, large = (
            counts(read(lines * n, mg.MisraGries().on("v"), "a.jsonl")) for n in (1, 3000)
        )
        assert Counter(large) == Counter({item: 3000 * count for item, count in small.items()})
