"""JSON as people lay it out, and fields that first turn up far down a file."""

import gzip
import io
import json
import sys
from types import SimpleNamespace

import pytest
from support import counts

import mergeable as mg
from mergeable.dask import aggregate, sketch
from mergeable.files import file
from mergeable.files.json import reader as jsonl
from mergeable.files.text import window as text

TOP = mg.MisraGries()
EARLY = [{"a": 1, "b": 2}] * 30_000


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


FORMS = {
    "a.jsonl": lines,
    "array.json": json.dumps,
    "indented.json": lambda records: "\n".join(json.dumps(r, indent=0) for r in records),
    "a.jsonl.gz": lambda records: gzip.compress(lines(records).encode()),
    "utf16.jsonl": lambda records: lines(records).encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_whole_rows_have_the_fields_that_come_late(read, caplog, form):
    content = FORMS[form]([*EARLY, {"c": 0, "a": 1}, {"é": "x", "b": None}])
    rows = {(1, 2, None, None): 30_000, (1, None, 0, None): 1, (None, None, None, "x"): 1}
    assert counts(read(content, TOP, form, block_size=100_000)) == rows
    assert not caplog.text


def test_late_fields_in_every_chunk_and_after_empty_records(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1000)
    records = [{}] * 90_000 + [{f"f{i // 7}": i // 7} for i in range(700)]
    rows = counts(read(lines(records), TOP, "a.jsonl"))
    assert all(rows[tuple(i if i == j else None for j in range(100))] == 7 for i in range(100))


def test_a_fault_that_the_search_meets_has_its_line(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 100_000)
    with pytest.raises(ValueError, match="line 60,002: expected one JSON object"):
        read(lines([*EARLY, {"c": 3}, *EARLY]) + "{oops\n", TOP, "a.jsonl")


def test_a_late_field_is_matched_as_loosely_as_any(tmp_path):
    (tmp_path / "1.jsonl").write_text(lines([{"user_id": 1}]))
    (tmp_path / "2.jsonl").write_text(lines([*EARLY, {"User ID": 2, "Org": {"Name": "x"}}]))
    assert counts(sketch(tmp_path, TOP.on("user_id")).compute()) == {1: 1, 2: 1}
    assert counts(sketch(tmp_path, TOP.on("org.name")).compute()) == {"x": 1}


def test_a_late_field_is_a_key_of_a_table(tmp_path):
    (tmp_path / "a.jsonl").write_text(lines([*EARLY, {"a": 5, "k": "x"}]))
    table = aggregate(tmp_path, mg.Bundle(a=mg.KMV().on("a")), by="k").compute()
    assert table["k"].dropna().tolist() == ["x"] and len(table) == 2


@pytest.mark.parametrize("is_long", [False, True])
def test_a_pipe_is_searched_as_far_as_it_is_remembered(monkeypatch, caplog, is_long):
    if is_long:
        monkeypatch.setattr(file.Pipe, "_REMEMBERED", 2**19)
    stream = io.BytesIO(lines([*EARLY, {"c": 3}]).encode())
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream))
    rows = counts(sketch("-", TOP).compute())
    assert rows[(1, 2) if is_long else (1, 2, None)] == 30_000
    assert ("field 'c'" in caplog.text) == is_long


def test_a_note_names_the_fields_that_are_left_out(read, caplog, monkeypatch):
    content = lines([*EARLY, {"c": 3}, {"a": 1, "d": 4}])
    rows = {(1, 2, None): 30_000, (None, None, 3): 1, (1, None, None): 1}
    assert counts(read(content, TOP, "a.jsonl", names=["c"])) == rows
    monkeypatch.setattr(jsonl, "_MOST_LATE", 1)
    assert counts(read(content, TOP, "a.jsonl")) == rows
    assert caplog.text.count("field 'd'") == 2 and "--names" in caplog.text


@pytest.mark.parametrize("size", [2, 40_000])
@pytest.mark.parametrize(
    "start", ['{"n":1,"items":[', '{\n"n":1,"items":[', '{"n":1,\r\n"items":[']
)
def test_a_record_may_break_its_lines_anywhere(read, start, size):
    record = start + "\n" + ",\n".join(['{"a":1}'] * size) + "\n]}\n"
    assert counts(read(record, TOP.on("n"), "a.json")) == {1: 1}
    assert counts(read('{"n":2}\n' + record * 2, TOP.on("n"), "a.json")) == {1: 2, 2: 1}


@pytest.mark.parametrize("count", [3, 40_000])
def test_a_line_that_is_cut_short_is_no_record_of_several_lines(read, count):
    with pytest.raises(ValueError, match="line 2: expected one JSON object on each line"):
        read('{"n":1}\n{"n":[\n' + '{"n":1}\n' * count, TOP.on("n"), "a.jsonl")


@pytest.mark.parametrize("count", [1, 30_000])
def test_a_record_may_be_as_deep_as_python_can_read(read, count):
    def deep(levels):
        return lines(EARLY[:count]) + '{"a":3,"b":' + "[" * levels + "]" * levels + "}\n"

    assert counts(read(deep(900), TOP.on("a"), "a.jsonl")) == {1: count, 3: 1}
    for levels, column in (1000, "a"), (999, "b"):
        with pytest.raises(ValueError, match="nested"):
            read(deep(levels), TOP.on(column), "a.jsonl")


@pytest.mark.parametrize("count", [1, 30_000])
@pytest.mark.parametrize("neighbour", [None, "x", 5, 0.5, False])
@pytest.mark.parametrize("values", [[True], [1, 1.0], [1.0, 1e-05, 1e16, 123456789012.5]])
def test_a_value_forced_to_text_is_spelled_as_in_the_file(read, values, neighbour, count):
    content = lines({"v": value} for value in [*values, neighbour]) * count
    found = counts(read(content, TOP.on("v"), "a.jsonl", types={"v": "text"}))
    found.pop(json.dumps(neighbour).strip('"'), None)
    assert found == dict.fromkeys(map(json.dumps, values), count)
