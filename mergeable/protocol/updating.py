"""One update from start to end: block by block, and undone if a later block fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from mergeable.core import checks
from mergeable.core.errors import LengthError
from mergeable.core.locks import Lending
from mergeable.core.turns import in_turn
from mergeable.core.warning import holding_warnings
from mergeable.ingest.batches import BLOCK_ROWS, Batch, Reader
from mergeable.ingest.blocks import Block, make_block
from mergeable.ingest.columns import Column
from mergeable.ingest.sources import Names
from mergeable.ingest.table import Table
from mergeable.ingest.uuids import Forms, joined_forms
from mergeable.ingest.weights import Weights
from mergeable.protocol.parts import HasParts, become, named_columns, read_columns
from mergeable.protocol.steps import Staged

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch

S = TypeVar("S", bound="Sketch")

OUR_HASH = "xxh3-64"


def update(sketch: S, values: object, **sides: object) -> S:
    """Fold values into a sketch, and return it. The sides are their weights, times or keys."""
    given = {role: side for role, side in sides.items() if side is not None}
    feed(sketch, Reader(values, given, read_columns(sketch), named_columns(sketch)))
    return sketch


def one_row(weight: Any, at: Any = None, by: Any = ...) -> dict[str, Any]:
    """The arguments of an `add`, as those of an update. None is a key, so `...` stands for none."""
    sides = {} if type(weight) is int and weight == 1 else {"weights": [weight]}
    return sides | ({} if at is None else {"at": [at]}) | ({} if by is ... else {"by": [by]})


@in_turn
@holding_warnings()
def feed(sketch: Sketch, reader: Reader) -> None:
    # What an iterator has yielded cannot be read again, so it stays in, unless it turns out that
    # the columns were out of step.
    may_undo = reader.has_sides or not reader.one_shot
    backup = None
    is_one_block = reader.length is not None and reader.length <= BLOCK_ROWS
    rows = BLOCK_ROWS if is_one_block else block_rows(sketch)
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
                rows = block_rows(sketch)
    except BaseException as error:
        if backup is not None and (not reader.one_shot or isinstance(error, LengthError)):
            become(sketch, backup)
        raise
    finally:
        sketch._settle()


def block_rows(sketch: Sketch) -> int:
    """How many rows are best taken in at a time.

    An update of several blocks first copies the state, to have something to go back to. Blocks grow
    with the state, so that the copy stays cheap beside them.
    """
    if isinstance(sketch, HasParts):
        return sketch._block_rows()
    return max(BLOCK_ROWS, sketch.nbytes // 64)


def stage(sketch: Sketch, batch: Batch) -> Staged:
    """Check a batch with the hook `_check`. Its commit calls the hook `_fold`."""
    block = block_for(sketch, batch)
    n = 0 if block is None else len(block)
    nulls = len(batch) - n
    checks.fits("the number of values", sketch._n + n, sketch._nulls + nulls)
    if block is not None:
        sketch._check(block)

    def commit() -> None:
        if block is not None:
            sketch._fold(block)
        add_counts(sketch, n, nulls)

    return Staged(n, nulls, commit)


def block_for(sketch: Sketch, batch: Batch) -> Block | None:
    """The rows of a batch that a sketch can use, or None if all are null."""
    if sketch._hash_name != OUR_HASH:  # To other systems, a file's strings are only strings.
        batch = Batch(batch.values.as_written(), batch.sides)
    weights = Weights(sketch._weights)
    return make_block(batch, sketch._takes, weights, sketch._timed, type(sketch).__name__)


def add_counts(sketch: Sketch, n: int, nulls: int) -> None:
    if n:
        sketch._n += n
    if nulls:
        sketch._nulls += nulls


def _uuid_forms(batch: Batch, wanted: Names) -> Forms:
    """The form of each column that the sketch reads, where that may be one of UUIDs."""
    values = batch.values
    columns: dict[Any, Column] = {None: values}
    if isinstance(values, Table) and values.names is not None:
        columns = dict(zip(values.names, values.fields, strict=True))
    forms = ((name, columns[name].uuid_form()) for name in wanted or columns if name in columns)
    return frozenset((name, form) for name, form in forms if form is not None)


def _lending(sketch: Sketch, batches: Iterator[Batch]) -> Iterator[Batch]:
    """The batches of a user's iterator, which may itself query or save the sketch."""
    while True:
        with Lending(sketch):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch
