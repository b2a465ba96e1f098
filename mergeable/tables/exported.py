"""Columns of cells as other tools hand them back: as text, or with no bytes in place of a null."""

import numpy as np
import pyarrow as pa

from mergeable.codec.exported import OUR_PREFIXES
from mergeable.codec.notations import decode_text
from mergeable.core.errors import BadTypeError
from mergeable.ingest.arrow import from_arrow
from mergeable.interop.blobs import Blobs
from mergeable.tables.pieces import Place
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def as_cells(values: Keys, place: Place) -> Keys:
    """The column with bytes or a null in every row."""
    kinds = values.all_kinds()
    is_text = kinds == int(Kind.TEXT)
    _refuse(values, np.flatnonzero((kinds > 0) & (kinds != int(Kind.BYTES)) & ~is_text), place)
    blobs = Blobs.of("cell", values)
    is_filled = blobs.sizes > 0
    # Our cells and foreign ones have an unprintable byte among their first eight, unless as text.
    starts = blobs.field("u8", 0, blobs.sizes >= 8).view(np.uint8)
    are_unprintable = ((starts <= 32) | (starts >= 127)).view(np.uint64)
    rows = np.flatnonzero(is_filled & (is_text | (are_unprintable == 0)))
    if len(rows):
        decoded = from_arrow(decode_text(values.take(rows).to_arrow(pa.large_binary()))).keys()
        is_decoded = decoded.all_kinds() > 0
        _refuse(values, rows[is_text[rows] & ~is_decoded], place)
        replacements = rows[is_decoded], decoded.take(np.flatnonzero(is_decoded))
        values = Keys.scatter(values.size, [(np.arange(values.size), values), replacements])
    is_blank = (kinds > 0) & ~is_filled
    return values.with_nulls(~is_filled) if is_blank.any() else values


def is_exported_cell(value: object) -> bool:
    """Whether a value is one of our cells, written as text."""
    return isinstance(value, str) and value.startswith(OUR_PREFIXES)


def _refuse(values: Keys, rows: np.ndarray, place: Place) -> None:
    if len(rows):
        (value,) = values.take(rows[:1]).to_list()
        raise BadTypeError(
            f"{place(rows[0])}: a cell is bytes, not {type(value).__name__} {value!r:.40}; "
            "text must be base64 or hexadecimal"
        )
