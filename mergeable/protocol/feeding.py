"""One update from start to end: block by block, and undone if a later block fails."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mergeable.core.errors import LengthError
from mergeable.core.locks import Lending
from mergeable.core.turns import in_turn
from mergeable.core.warning import holding_warnings
from mergeable.ingest.batches import BLOCK_ROWS, Batch, Reader
from mergeable.ingest.columns import Column, Table
from mergeable.ingest.sources import Names
from mergeable.ingest.uuids import Forms, joined_forms

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch


@in_turn
@holding_warnings()
def feed(sketch: "Sketch", reader: Reader) -> None:
    # What an iterator has yielded cannot be read again, so it stays in, unless it turns out that
    # the columns were out of step.
    may_undo, backup = reader.has_sides or not reader.one_shot, None
    rows = (
        BLOCK_ROWS
        if reader.length is not None and reader.length <= BLOCK_ROWS
        else sketch._block_rows()
    )
    batches = reader.batches(lambda: rows, sketch._takes_long_blocks)
    try:
        for batch in _lending(sketch, batches) if reader.runs_code else batches:
            if may_undo and backup is None and len(batch) != reader.length:
                backup = sketch.copy()
            forms = joined_forms(sketch._uuid_forms, _uuid_forms(batch, reader.columns))
            sketch._stage(batch).commit()
            if forms:
                sketch._uuid_forms = forms
            if len(batch) != reader.length:
                rows = sketch._block_rows()
    except BaseException as error:
        if backup is not None and (not reader.one_shot or isinstance(error, LengthError)):
            sketch._become(backup)
        raise
    finally:
        sketch._settle()


def _uuid_forms(batch: Batch, wanted: Names) -> Forms:
    """The form of each column that the sketch reads, where that may be one of UUIDs."""
    values = batch.values
    columns: dict[Any, Column] = {None: values}
    if isinstance(values, Table) and values.names is not None:
        columns = dict(zip(values.names, values.fields, strict=True))
    forms = ((name, columns[name].uuid_form()) for name in wanted or columns if name in columns)
    return frozenset((name, form) for name, form in forms if form is not None)


def _lending(sketch: "Sketch", batches: Iterator[Batch]) -> Iterator[Batch]:
    """The batches of a user's iterator, which may itself query or save the sketch."""
    while True:
        with Lending(sketch):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch
