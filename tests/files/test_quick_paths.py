"""The kernels that read text, against Python's own parsers, and against the careful way."""

import csv
import io
import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import counts

import mergeable as mg
from mergeable.files.csv.separators import Dialect, Records, as_bytes
from mergeable.files.json import jsonscan
from mergeable.files.text import window as text


def padded(data):
    return np.frombuffer(bytearray(data + b'",\n' * 32), np.uint8)


def records(data, width):
    nothing = as_bytes("")
    return Records(padded(data), len(data), Dialect(44, 34, width, nothing, (nothing, nothing)))


def rows_of(found, width):
    columns = [found.column(place)[0].to_pylist() for place in range(width)]
    return list(map(list, zip(*columns, strict=True)))


CELLS = st.text(st.sampled_from('ab é,"\n\r'), max_size=70)


@given(st.lists(st.tuples(CELLS, CELLS, CELLS), min_size=1), st.sampled_from(["\n", "\r\n"]))
def test_all_that_csv_writes_is_regular(rows, ending):
    csv.writer(buffer := io.StringIO(), lineterminator=ending, quoting=csv.QUOTE_ALL).writerows(
        rows
    )
    found = records(buffer.getvalue().encode(), 3)
    assert found.are_all and rows_of(found, 3) == list(map(list, rows))


@given(
    st.lists(
        st.sampled_from(["a", "bcd" * 9, ",", "x,", '"', '"q,\n"', "\n", "\r\n", "\r", "a,b\n"])
    )
)
def test_what_is_taken_as_regular_is_read_as_csv_reads_it(pieces):
    data = ("".join(pieces) + "\n").encode()
    found = records(data, 2)
    taken = io.StringIO(data[: found.used].decode(), newline="")
    assert rows_of(found, 2) == list(csv.reader(taken, strict=True))


KEYS = st.sampled_from(["a", "b", "a.b", "é"])
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=80)
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=6
)
NAMES = ["a", "é", "a.b", "b.a.é"]


def scanned(data):
    fields = jsonscan.Fields(padded(data), len(data), NAMES, 0)
    if fields.size < 0:
        return None
    columns = [fields.column(place, False, False) for place in range(len(NAMES))]
    return [c if isinstance(c, list) else c.to_pylist() for c in columns]


def field(record, name):
    for key, value in sorted(record.items(), key=lambda item: item[0] != name):
        if key == name:
            return value
        if name.startswith(key + ".") and isinstance(value, dict) and name != key:
            return field(value, name[len(key) + 1 :])
    return None


@given(
    st.lists(st.dictionaries(KEYS, VALUES), min_size=1),
    st.sampled_from([(",", ":"), (" , ", " : ")]),
)
def test_fields_are_found_as_json_reads_them(rows, marks):
    data = "".join(json.dumps(row, separators=marks, ensure_ascii=False) + "\r\n\n" for row in rows)
    assert scanned(data.encode()) == [[field(row, name) for row in rows] for name in NAMES]


@given(st.dictionaries(KEYS, VALUES), st.data())
def test_malformed_json_is_never_taken(record, data):
    line = json.dumps(record, ensure_ascii=False)
    start = data.draw(st.integers(0, len(line)))
    line = line[:start] + data.draw(st.text('{}[]",:\\ 0-.eun', max_size=2)) + line[start + 1 :]
    if scanned(line.encode() + b"\n") is not None:
        assert not line.strip() or isinstance(json.loads(line), dict)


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
