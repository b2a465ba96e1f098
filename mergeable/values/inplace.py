"""Chooses the layout of a NumPy array, which decides what items its values are.

An array is hashed through its layout, and `keys_of` reads its `Keys` from the same one. `valid` is
always a bitmap as `InPlace` takes it: a bit for each row, set unless it is null, or empty without
nulls.
"""

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.values import keylist, layouts, times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.layouts import InPlace as InPlace
from mergeable.values.numbers import float_words
from mergeable.values.scalars import unsupported
from mergeable.values.strings import Strings
from mergeable.values.styles import NONE, Styles, style

NO_NULLS = frozen([], np.uint64)
_STYLES = {"b": style("bool"), "i": style("int"), "u": style("int"), "f": style("float")}


def of_numbers(array: Array, valid: Array = NO_NULLS) -> InPlace:
    """An array of numbers, timestamps or durations in native byte order."""
    array = np.ascontiguousarray(array)
    match array.dtype.kind, array.itemsize:
        case "u", 8:
            return layouts.Unsigned(array, valid)
        case "i" | "u", _:
            return layouts.Integers(array, valid, Kind.INT)
        case "b", _:
            return of_numbers(array.astype(np.uint8), valid)
        case "f", 2:
            return of_numbers(array.astype(np.float32), valid)
        case "f", 4 | 8:
            return layouts.Floats(array, valid)
        case "M" | "m", _:
            return _of_times(array, valid)
    raise unsupported(str(array.dtype))


def _of_times(array: Array, valid: Array) -> InPlace:
    unit, step = np.datetime_data(array.dtype)
    if unit not in times.NANOSECONDS or step > 1:  # Any unit will do for nothing but nulls.
        nulls = layouts.Integers(array.view(np.int64), valid, Kind.INT).with_sentinels()
        if 0 < nulls.count_nulls() == nulls.size:
            return nulls
    kind, counts, scale = times.numpy_ticks(array)
    if scale > INT64_MAX:
        raise unsupported(str(array.dtype))
    return of_ticks(kind, counts, scale, valid).with_sentinels()


def of_instants(array: Array, valid: Array) -> InPlace:
    """Timestamps in UTC that stand for those of a zone, in a unit from seconds to nanoseconds."""
    _, counts, scale = times.numpy_ticks(np.ascontiguousarray(array))
    return of_ticks(Kind.INSTANT, counts, scale, valid).with_sentinels()


def of_ticks(kind: Kind, counts: Array, scale: int, valid: Array) -> layouts.FixedWidth:
    """Times or durations, as counts of a unit that has `scale` ticks."""
    if scale == 1:
        return layouts.Integers(counts, valid, kind)
    return layouts.Ticks(counts.astype(np.int64, copy=False), valid, kind, scale)


def of_keys(keys: Keys) -> InPlace:
    """A null is hashed here as any other key is."""
    if not (kind := keys.plain_kind()):
        return layouts.Mixed(keys, NO_NULLS)
    if len(keys.offsets):
        return Strings(keys.offsets[: keys.size + 1], keys.data, NO_NULLS, kind)
    return layouts.Integers(keys.data.view(np.int64)[: keys.size], NO_NULLS, kind)


def keys_of(values: InPlace, met: Styles = NONE) -> Keys:
    """The identity of each row. Integers and strings stay in their own memory."""
    if values.count_nulls() == values.size:
        return Keys.of_nulls(values.size)
    missing = missing_rows(values.valid, values.size)
    if isinstance(values, Strings):
        keys = Keys.of_bytes(Kind(values.kind), values.offsets, values.data, met)
    elif (words := _as_words(values, missing)) is not None:
        keys = Keys.of_words(*words, met)
    else:
        return Keys.of_list(keylist.copied(values), met)
    return keys.with_nulls(missing)


def _as_words(values: InPlace, missing: Array | None) -> tuple[Kind | Array, Array] | None:
    """The kinds and the payloads, where each payload is a word that is quick to find."""
    if isinstance(values, layouts.Integers):
        return Kind(values.kind), values.array.astype(np.int64, copy=False)
    if isinstance(values, layouts.Floats):
        return float_words(values.array)
    if isinstance(values, layouts.Unsigned) and values.array.max() <= INT64_MAX:
        return Kind.INT, values.array
    if isinstance(values, layouts.Ticks):
        counts = values.array if missing is None else np.where(missing, 0, values.array)
        if max(-int(counts.min()), int(counts.max())) * values.scale <= INT64_MAX:
            return Kind(values.kind), counts * values.scale
    return None


def numpy_keys(array: Array, missing: Array | None = None) -> Keys:
    """The keys of an array that `of_numbers` takes, given which of its rows are masked."""
    return keys_of(of_numbers(array, valid_bits(missing)), numpy_styles(array))


def numpy_styles(array: Array) -> Styles:
    return _STYLES.get(array.dtype.kind, NONE)


def valid_bits(missing: Array | None) -> Array:
    """The bitmap for a mask of nulls."""
    if missing is None:
        return NO_NULLS
    return aligned_bits(~np.packbits(missing, bitorder="little"), 0, len(missing))


def missing_rows(valid: Array, size: int) -> Array | None:
    """The inverse of `valid_bits`."""
    if not len(valid):
        return None
    return np.unpackbits((~valid).view(np.uint8), count=size, bitorder="little").view(bool)


def aligned_bits(bits: Array, skipped: int, size: int) -> Array:
    """`size` bits after the skipped ones, from the start of a word and padded with zeros."""
    first, shift = divmod(skipped, 8)
    words = np.zeros((size + 63) // 64 + 1, np.uint64)
    used = bits[first : first + (shift + size + 7) // 8]
    words.view(np.uint8)[: len(used)] = used
    valid: Array = words[:-1] >> shift | words[1:] << 64 - shift if shift else words[:-1]
    if size % 64:
        valid[-1] &= 2 ** (size % 64) - 1
    return valid
