"""Values as Apache DataSketches sees them.

Its rules differ from ours. An integer is eight bytes and a float is its own eight, so 1 and 1.0
are two items. Text is its UTF-8, so "a" and b"a" are one. An empty string is not counted.
In the HLL sketches of Druid and Hive, text is UTF-16 instead.
"""

from itertools import repeat

import numpy as np

from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.errors import BadTypeError
from mergeable.distinct.dialects.dialect import Dialect, Encoded
from mergeable.ingest.columns import Column
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_HASHABLE = [Kind.INT, Kind.UINT, Kind.FLOAT, Kind.TEXT, Kind.BYTES]


def _as_utf8(column: Column) -> Encoded:
    return Encoded(_native_keys(column))


def _as_utf16(column: Column) -> Encoded:
    keys = _native_keys(column)
    if not len(rows := np.flatnonzero(keys.all_kinds() == int(Kind.TEXT))):
        return Encoded(keys)
    text = Keys.concatenate([keys.take(rows)])
    data = text.data.tobytes().decode("utf-8", "surrogatepass").encode("utf-16-le", "surrogatepass")
    # A character's first byte stands for one unit of UTF-16, or for two if it has four bytes.
    units = (text.data >> 6 != 2).astype(np.uint8) + (text.data >= 0xF0)
    wide = Keys.of_bytes(Kind.BYTES, 2 * starts(units)[text.offsets], np.frombuffer(data, np.uint8))
    return Encoded(keys.replaced(rows, wide))


def _native_keys(column: Column) -> Keys:
    """Keys in which a float that is whole is still a float."""
    numbers = column.native()
    if numbers is not None and numbers.dtype.kind == "f":
        return _float_keys(numbers)
    keys = column.keys()
    kinds = keys.kinds if len(keys.kinds) == 1 else keys.all_kinds()
    styles = {label for _, label in keys.styles}
    if "decimal" in styles or not np.isin(kinds, _HASHABLE).all():
        other = np.flatnonzero(~np.isin(kinds, _HASHABLE))[:1]
        name = type(keys.take(other).to_list()[0]).__name__ if len(other) else "Decimal"
        raise BadTypeError(
            f"hash='datasketches' takes 64-bit integers, floats, str and bytes, not {name}"
        )
    if "float" not in styles or numbers is not None:
        return keys
    items = np.fromiter(column.to_list(), object, len(column))
    rows = np.flatnonzero(list(map(isinstance, items, repeat(float | np.floating))))
    return keys.replaced(rows, _float_keys(items[rows].astype(np.float64)))


def _float_keys(floats: Array) -> Keys:
    return Keys.of_words(Kind.FLOAT, frozen(floats, np.float64) + 0.0)  # The sum turns -0.0 to 0.0.


UTF8 = Dialect("murmur3-128", 9001, _as_utf8)
UTF16 = Dialect("murmur3-128-utf16", 9001, _as_utf16)
