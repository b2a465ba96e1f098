"""Questions for each row of a sketch table, and printing or saving their answers."""

import ast
import re
from collections.abc import Container, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from mergeable import tables
from mergeable.cli.output import Records, emit, progress
from mergeable.cli.publishing import check_destination, publishing, write_part
from mergeable.cli.spreadsheets import without_formulas
from mergeable.cli.tables import Target, converted
from mergeable.cli.work import Work
from mergeable.codec.envelope import MAGIC
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.core.storage import hide_secrets
from mergeable.files.file import File
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.reader import Request, reading
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column
from mergeable.ingest.containers import open_source
from mergeable.ingest.names import find_columns
from mergeable.interop.formats import format_name
from mergeable.protocol.showing import usual_query
from mergeable.tables.arrow import arrow_type, is_binary, is_text, to_array, whole
from mergeable.tables.cells import Cells
from mergeable.tables.exported import as_cells
from mergeable.tables.keys import text_keys
from mergeable.tables.packing import cells_to_arrow
from mergeable.tables.reading import cell_columns, named_fields
from mergeable.tables.writing import key_order

_LONGEST_KEY = 64  # This is the size of a SHA-512 digest.
_QUESTION = re.compile(
    r"(?:(?P<name>[^=()]+)=)?(?P<column>[^()]+)\.(?P<query>\w+)(?P<rest>\(.*\))?"
)


class Question(NamedTuple):
    name: str
    column: str
    query: str
    arguments: tuple[Any, ...]

    @staticmethod
    def parse(text: str) -> "Question":
        if not (match := _QUESTION.fullmatch(text.strip())):
            raise BadValueError(
                f"{text!r} is no question; write users.estimate or ms.quantile(0.9)"
            )
        try:
            arguments = tuple(ast.literal_eval(f"[{(match['rest'] or '()')[1:-1]}]"))
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise BadValueError(f"{text!r}: arguments are numbers, lists or quoted text") from None
        return Question(match["name"] or text.strip(), match["column"], match["query"], arguments)

    def among(self, columns: Container[Any]) -> "Question":
        """Both a column and a query, such as `current.estimate`, can have dots. The columns that
        exist decide where one ends.
        """
        words = f"{self.column}.{self.query}".split(".")
        for cut in range(len(words) - 1, 0, -1):
            if (column := ".".join(words[:cut])) in columns:
                return self._replace(column=column, query=".".join(words[cut:]))
        return self


def check_target(target: Target, inputs: list[File]) -> None:
    """Fail before the work if answers cannot be given as the flags say."""
    if target.to:
        raise BadValueError("--to converts sketches, so it needs -o, and no -q")
    if target.path is not None:
        check_destination(target.path, 1, inputs, suffixes=(".parquet", ".csv"))


def deliver(answers: pa.Table, target: Target, estimates: Container[str] = ()) -> None:
    """Print or save answers. The columns of `estimates` are printed without needless digits."""
    if target.path is None:
        return emit(_records(answers, estimates), target.as_json)
    as_csv = target.path.endswith(".csv")
    if as_csv and not target.raw:
        answers = without_formulas(answers)
    with publishing(target.path, 1) as (place,):
        write_part(answers, place, as_csv=as_csv)
    emit({"output": hide_secrets(target.path), "keys": len(answers)}, target.as_json)


def answers_of_work(work: Work, keys: list[str], questions: list[Question]) -> pa.Table:
    """The answers for a table whose other columns than `keys` are cells."""
    return in_order(work.each_part(partial(_answers_of_part, keys, questions)), keys).flatten()


def _answers_of_part(keys: list[str], given: list[Question], table: pa.Table, _: int) -> pa.Table:
    cell_names = [name for name in table.column_names if name not in keys]
    filled = table.select([name for name in cell_names if _holds_cells(table[name])])
    return _answers(table, given or list(_usual_questions(filled)), cell_names)


def in_order(parts: list[pa.Table], keys: list[str]) -> pa.Table:
    """One table of some parts. Its rows follow the keys, however dask has divided them."""
    table = _end_to_end(parts)
    order = key_order({key: table[key].combine_chunks() for key in keys})
    return table if order is None else table.take(order)


def _records(table: pa.Table, estimates: Container[str]) -> Records:
    """Arrow's own conversion fails on a time beyond the year 9999."""
    columns = [
        from_arrow(whole(column)).to_list()
        if pa.types.is_temporal(column.type)
        else column.to_pylist()
        for column in table.columns
    ]
    rows = zip(*columns, strict=True)
    return Records((dict(zip(table.column_names, row, strict=True)) for row in rows), estimates)


def answers_of_files(files: list[File], given: list[Question], formats: dict[str, str]) -> pa.Table:
    """The keys of every row, and then its answers. Those are null where a file lacks the cells."""
    questions: dict[str, Question] = {}
    cell_names = set(formats)
    parts = []
    for name, block in _blocks(files):
        with naming(name):
            questions |= {each.name: each.among(named_fields(block).names or ()) for each in given}
            cell_names.update(question.column for question in questions.values())
            table = converted(_as_arrow(block, cell_names), formats, tables.import_cells)
            found = [column for column in table.column_names if _holds_cells(table[column])]
            cell_names.update(found)
            if not given:
                questions |= {each.name: each for each in _usual_questions(table.select(found))}
            parts.append(_answers(table, list(questions.values()), cell_names))
    answers = _end_to_end(parts)
    keys = [name for name in answers.column_names if name not in {*cell_names, *questions}]
    return answers.select([*keys, *(questions if parts else ())]).flatten()


def _blocks(files: list[File]) -> Iterator[tuple[str, Column]]:
    """Blocks of rows, each with the name of its file. A table without rows is one empty block."""
    has_rows = False
    with progress("answering") as report:
        readers = open_files(files, Options(), Request([], whole_rows=True))
        for done, reader in enumerate(readers):
            report(done, len(readers))
            with naming(reader.file.name), reading():
                for block in filter(len, reader.tables(None)):
                    has_rows = True
                    yield reader.file.name, block
    if not has_rows and readers and (schema := readers[0].stated_schema()) is not None:
        yield readers[0].file.name, open_source(schema.empty_table()).read(0)


def _as_arrow(block: Column, cell_names: Container[Any]) -> pa.Table:
    """A block in which the cells are binary, even if the file has them as text."""
    table = named_fields(block)
    cell_names = cell_columns(block, (), cell_names)
    arrays = {}
    for name, field, dtype in zip(table.names or (), table.fields, table.dtypes, strict=True):
        kind = arrow_type(dtype)
        what = f"column {name!r}"
        if name in cell_names and (kind is None or is_text(kind)):
            with naming(what):
                arrays[name] = cells_to_arrow(as_cells(field.as_text().keys(), "row {}".format))
        else:
            values = text_keys(field) if is_text(kind) else field.as_written().keys()
            arrays[name] = to_array(values, kind, what)
    return pa.table(arrays)


def _holds_cells(column: pa.ChunkedArray) -> bool:
    """A key can be binary too, such as a digest. It is short, and starts like no known sketch."""
    if not is_binary(column.type) or not len(filled := _filled(column)):
        return False
    first = filled[0].as_py()
    return first.startswith(MAGIC) or bool(format_name(first[:3])) or len(first) > _LONGEST_KEY


def _filled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.filter(pc.greater(pc.binary_length(cells), 0))


def _answers(table: pa.Table, questions: list[Question], cell_names: Container[Any]) -> pa.Table:
    """The columns that hold no cells, and the answers."""
    find_columns([question.column for question in questions], table.column_names)
    answers = {name: table[name] for name in table.column_names if name not in cell_names}
    for name, column, query, arguments in questions:
        with naming(f"column {column!r}"):
            answers[name] = tables.query(table[column], query, *arguments)
    return pa.table(answers)


def _end_to_end(parts: list[pa.Table]) -> pa.Table:
    """One table of them all. A column that is text in any part is text in all."""
    texts = {field.name: field for part in parts for field in part.schema if is_text(field.type)}
    try:
        parts = [part.cast(pa.schema(texts.get(f.name, f) for f in part.schema)) for part in parts]
        return pa.concat_tables(parts or [pa.table({})], promote_options="permissive")
    except pa.ArrowException as error:
        raise BadTypeError(f"the files have no common type for a column: {error}") from None


def _usual_questions(cells: pa.Table) -> Iterator[Question]:
    for name in cells.column_names:
        with naming(f"column {name!r}"):
            first = from_arrow(whole(_filled(cells[name])[:1])).keys()
            sketch = Cells(first, lambda _: "first cell").sketch(0)
            yield Question.parse(f"{name}.{usual_query(sketch)}")
