"""The commands that read a sketch table or a store, and give another table or answers."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.cli import answers
from mergeable.cli.answers import Question
from mergeable.cli.inputs import TableFiles, TableInput
from mergeable.cli.output import notes_afterwards
from mergeable.cli.publishing import check_destination
from mergeable.cli.recognising import store_among
from mergeable.cli.tables import Target, cell_formats, write_table
from mergeable.cli.work import Work
from mergeable.core.display import ESTIMATE
from mergeable.core.errors import BadValueError
from mergeable.files.paths import find_files
from mergeable.ingest.names import find_columns


def open_table(
    paths: list[str], version: int | None, source: list[str] | None, flags: dict[str, Any]
) -> TableInput:
    if not store_among(paths, version, source):
        return TableFiles(paths, source, flags)
    from mergeable.cli.stores import StoreInput

    return StoreInput(paths[0], version, flags)


@notes_afterwards()
def answer(
    paths: list[str],
    version: int | None,
    source: list[str] | None,
    texts: list[str],
    target: Target,
) -> None:
    if store_among(paths, version, source):
        from mergeable.cli.stores import StoreInput

        store = StoreInput(paths[0], version, {})
        _check_answers(store, target)
        questions, columns = _asked(store, store.keys, texts)
        found = answers.answers_of_work(store.as_it_is(columns), store.keys, questions)
    else:
        questions = list(map(Question.parse, texts))
        files = find_files(paths)
        answers.check_target(target, files)
        found = answers.answers_of_files(files, questions, cell_formats("--from", source))
    answers.deliver(found, target)


@notes_afterwards()
def rollup(
    table: TableInput, by: list[str], columns: list[str], texts: list[str], target: Target
) -> None:
    _give(table, by, columns, texts, target, lambda work: work, by)


@notes_afterwards()
def rolling(
    table: TableInput,
    on: str,
    window: str,
    by: list[str],
    columns: list[str],
    texts: list[str],
    target: Target,
) -> None:
    def ask(work: Work) -> Work:
        return work.then("rolling", on, window, by)

    _refuse_sketches_in_csv(texts, target)
    _give(table, [on, *by], columns, texts, target, ask, [*by, on])


@notes_afterwards()
def grouping_sets(
    table: TableInput, given: list[str], columns: list[str], texts: list[str], target: Target
) -> None:
    sets = [[key.strip() for key in text.split(",") if key.strip()] for text in given]
    keys = list(dict.fromkeys(key for some in sets for key in some))

    def ask(work: Work) -> Work:
        return work.then("grouping_sets", sets)

    _refuse_sketches_in_csv(texts, target)
    _give(table, keys, columns, texts, target, ask, ["grouping", *keys])


def _refuse_sketches_in_csv(texts: list[str], target: Target) -> None:
    if not texts and str(target.path).endswith(".csv"):
        raise BadValueError(f"{target.path} cannot hold sketches; for answers, give -q")


@notes_afterwards()
def retention(
    table: TableInput,
    on: str,
    column: str,
    periods: str,
    by: list[str],
    step: str | None,
    new: bool,
    confidence: float,
    target: Target,
) -> None:
    _check_answers(table, target)
    work = table.rolled_up([on, *by], [column], target.split_out)
    work = work.then(
        "retention", on, column, _periods(periods), by, step, new=new, confidence=confidence
    )
    _give_estimates(work, [*by, on, "period"], target)


def _periods(text: str) -> int | list[int]:
    try:
        return [int(word) for word in text.rstrip(",").split(",")] if "," in text else int(text)
    except ValueError:
        raise BadValueError(
            f"--periods takes a number, or a list such as 1,7,30, not {text!r}"
        ) from None


@notes_afterwards()
def funnel(
    table: TableInput,
    on: str,
    steps: list[str],
    column: str,
    by: list[str],
    confidence: float,
    target: Target,
) -> None:
    _check_answers(table, target)
    kind = table.key_type(on)
    values = [_as_key(step, kind) for step in steps]
    work = table.rolled_up([on, *by], [column], target.split_out)
    work = work.then("funnel", on, values, column, by, confidence=confidence)
    _give_estimates(work, by, target)


def _as_key(text: str, kind: pa.DataType) -> Any:
    """A value of a key, from its text. A time without an offset is in the key's zone."""
    value = pa.scalar(text)
    try:
        if getattr(kind, "tz", None):
            with suppress(pa.ArrowInvalid):
                value = pc.assume_timezone(value.cast(pa.timestamp(kind.unit)), kind.tz)
        return value.cast(kind).as_py()
    except pa.ArrowException as error:
        raise BadValueError(f"--step takes values of the key's type, {kind}: {error}") from None


def _give(
    table: TableInput,
    keys: list[str],
    columns: list[str],
    texts: list[str],
    target: Target,
    ask: Callable[[Work], Work],
    result_keys: list[str],
) -> None:
    """Roll a table up to some keys, and `ask` for a table of cells. Save that, or answer it."""
    if target.path is not None and not texts:
        table.require_apart(target.path)
        check_destination(target.path, target.split_out, table.files)
        if to := cell_formats("--to", target.to):
            find_columns(list(to), [*keys, *(columns or table.cell_columns(keys))])
        write_table(ask(table.rolled_up(keys, columns, target.split_out)), target, table.facts)
        return
    _check_answers(table, target)
    questions, asked = _asked(table, keys, texts, columns)
    work = ask(table.rolled_up(keys, asked or columns, target.split_out))
    answers.deliver(answers.answers_of_work(work, result_keys, questions), target)


def _give_estimates(work: Work, keys: list[str], target: Target) -> None:
    found = answers.in_order(work.each_part(lambda part, _: part), keys)
    answers.deliver(found, target, ESTIMATE)


def _asked(
    table: TableInput, keys: list[str], texts: list[str], columns: Sequence[str] = ()
) -> tuple[list[Question], list[str]]:
    """The questions, and the columns that they need, so that no other is read or merged."""
    questions = list(map(Question.parse, texts))
    if columns or any("." in question.column for question in questions):
        known = columns or table.cell_columns(keys)
        questions = [question.among(known) for question in questions]
        find_columns([question.column for question in questions], known)
    return questions, list(dict.fromkeys(question.column for question in questions))


def _check_answers(table: TableInput, target: Target) -> None:
    if target.path is not None:
        table.require_apart(target.path)
    answers.check_target(target, table.files)
