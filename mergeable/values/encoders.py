"""Whole NumPy and Arrow arrays as `Keys`, the same as `identity.encode` gives for each item."""

from decimal import Decimal

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.core.jit import kernel, u64
from mergeable.values import identity, ranges, times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.numbers import DECIMAL, MOST_PLACES, decimal_identity, float_identity
from mergeable.values.styles import NONE, Styles, style


def numpy_keys(array: Array) -> Keys:
    """The keys of an array of numbers, timestamps or durations in native byte order."""
    match array.dtype.kind:
        case "b":
            return Keys.of_words(Kind.INT, array.astype(np.int64), style("bool"))
        case "u" if array.itemsize == 8 and array.max(initial=0) > INT64_MAX:
            return Keys.of_words(
                np.where(array > INT64_MAX, Kind.UINT, Kind.INT), array, style("int")
            )
        case "i" | "u":
            return Keys.of_words(Kind.INT, frozen(array, np.int64), style("int"))
        case "f" if array.itemsize <= 8:
            kinds, words = np.empty(len(array), np.uint8), np.empty(len(array), np.int64)
            floats = frozen(array, np.float64)
            _classify_floats(floats, kinds, words)
            return Keys.of_words(kinds, words, style("float") if kinds.any() else NONE)
        case "M" | "m":
            missing = np.isnat(array)
            if missing.all():
                return Keys.of_nulls(len(array))
            return _tick_keys(*times.numpy_ticks(array), missing if missing.any() else None)
    raise identity.unsupported(str(array.dtype))


def arrow_keys(array: pa.Array, missing: Array | None) -> Keys:
    """The keys of a flat Arrow array, given where its nulls are."""
    kind, types = array.type, pa.types
    if array.null_count == len(array):
        return Keys.of_nulls(len(array))
    if types.is_string(kind) or types.is_large_string(kind):
        return Keys.of_bytes(Kind.TEXT, *string_buffers(array)).with_nulls(missing)
    if types.is_binary(kind) or types.is_large_binary(kind):
        return Keys.of_bytes(Kind.BYTES, *string_buffers(array)).with_nulls(missing)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return numpy_keys(arrow_numbers(array)).with_nulls(missing)
    if types.is_temporal(kind) and not types.is_interval(kind):
        zone = getattr(kind, "tz", None)
        return _tick_keys(*arrow_ticks(array), missing, style(zone) if zone else NONE)
    if types.is_decimal(kind):
        return _decimal_keys(array, missing)
    if types.is_fixed_size_binary(kind):
        return _fixed_size_keys(Kind.BYTES, array).with_nulls(missing)
    if kind == pa.uuid():
        return _fixed_size_keys(Kind.UUID, array.storage).with_nulls(missing)
    if getattr(kind, "extension_name", None) == "pandas.period":
        payloads = ranges.period_payloads(kind.freq, arrow_numbers(array.storage))
        offsets = np.arange(len(array) + 1) * payloads.shape[1]
        return Keys.of_bytes(Kind.PERIOD, offsets, payloads.ravel()).with_nulls(missing)
    if getattr(kind, "extension_name", None) == "pandas.interval":
        ends = [arrow_keys(end, arrow_missing(end)) for end in array.storage.flatten()]
        closed = Keys.of_pairs([identity.encode(kind.closed)]).take(np.zeros(len(array), np.int64))
        return Keys.of_tuples(len(array), [*ends, closed], Kind.INTERVAL).with_nulls(missing)
    raise identity.unsupported(f"{kind} (Arrow)")


def arrow_missing(array: pa.Array) -> Array | None:
    """Which slots of a flat Arrow array are null; None if none is."""
    if not array.null_count:
        return None
    if array.null_count == len(array):
        return np.ones(len(array), bool)
    return ~_bits(array, 0)


def arrow_numbers(array: pa.Array) -> Array:
    """The numbers in an Arrow array of integers, floats or booleans; arbitrary where null."""
    if pa.types.is_boolean(array.type):
        return _bits(array, 1)
    if pa.types.is_floating(array.type):
        return fixed_width(array, "f")
    return fixed_width(array, "u" if pa.types.is_unsigned_integer(array.type) else "i")


def arrow_ticks(array: pa.Array) -> tuple[Kind, Array, int]:
    """A temporal Arrow array as its kind, int64 counts, and the ticks in one count."""
    kind, counts = array.type, frozen(fixed_width(array, "i"), np.int64)
    if pa.types.is_date(kind):
        return Kind.DATE, counts if kind == pa.date32() else counts // 86_400_000, 1
    scale = times.NANOSECONDS[kind.unit]
    if pa.types.is_timestamp(kind):
        return Kind.INSTANT if kind.tz else Kind.TIMESTAMP, counts, scale
    if pa.types.is_duration(kind):
        return Kind.DURATION, counts, scale
    return Kind.TIME, counts, scale


def fixed_width(array: pa.Array, code: str) -> Array:
    dtype = np.dtype(f"{code}{array.type.byte_width}")
    return np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )


def _bits(array: pa.Array, buffer: int) -> Array:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def string_buffers(array: pa.Array) -> tuple[Array, Array]:
    """The offsets and the data of an array of strings or bytes."""
    _, offsets, data = array.buffers()
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    offsets = np.frombuffer(offsets, f"i{width}", len(array) + 1, array.offset * width)
    return frozen(offsets), frozen(np.frombuffer(data or b"", np.uint8))


def _fixed_size_keys(kind: Kind, array: pa.Array) -> Keys:
    offsets = np.arange(array.offset, array.offset + len(array) + 1) * array.type.byte_width
    return Keys.of_bytes(kind, offsets, np.frombuffer(array.buffers()[1] or b"", np.uint8))


def _tick_keys(
    kind: Kind, counts: Array, scale: int, missing: Array | None, met: Styles = NONE
) -> Keys:
    if kind is Kind.TIME and scale == 1:  # Python's times stop at microseconds
        counts, scale = counts // 1000, 1000
    keys = Keys.of_words(kind, counts if scale == 1 else counts * scale, met)
    limit = INT64_MAX // scale
    if scale > 1 and (counts.min() < -limit or counts.max() > limit):
        far = (counts < -limit) | (counts > limit)  # before 1677 or after 2262
        rows = np.flatnonzero(far if missing is None else far & ~missing)
        distinct, inverse = np.unique(counts[rows], return_inverse=True)
        wide = Keys.of_pairs(
            [(kind, identity.signed(count * scale)) for count in distinct.tolist()]
        )
        keys = Keys.scatter(
            len(counts), [(np.arange(len(counts)), keys), (rows, wide.take(inverse))]
        )
    return keys.with_nulls(missing)


def decimal_limbs(array: pa.Array) -> tuple[Array, bool]:
    """A row of words for each coefficient, and whether kernels can take all by their first."""
    if array.type.byte_width < 8:
        array = array.cast(pa.decimal128(18, array.type.scale))
    width = array.type.byte_width // 8
    limbs = np.frombuffer(
        array.buffers()[1], np.int64, len(array) * width, 8 * width * array.offset
    )
    narrow = 0 <= array.type.scale <= MOST_PLACES and _fit_one_word(frozen(limbs), width)
    return frozen(limbs).reshape(len(array), width), narrow


def _decimal_keys(array: pa.Array, missing: Array | None) -> Keys:
    (limbs, all_narrow), size, scale = decimal_limbs(array), len(array), array.type.scale
    kinds, offsets = np.empty(size, np.uint8), np.empty(size + 1, np.int64)
    words = np.empty(2 * size, np.int64)
    _classify_decimals(limbs, min(max(scale, 0), MOST_PLACES), kinds, offsets, words)
    data = words.view(np.uint8)[: offsets[-1]]
    keys = Keys.of_bytes(kinds, offsets, data, style("decimal"))
    if all_narrow:
        return keys.with_nulls(missing)
    narrow = (limbs[:, 1:] == (limbs[:, :1] >> 63)).all(axis=1) & (0 <= scale <= MOST_PLACES)
    rows = np.flatnonzero(~narrow if missing is None else ~narrow & ~missing)
    if len(rows):  # more than 18 digits, which take Python's arithmetic
        decimals: list[Decimal] = array.take(rows).to_pylist()
        wide = Keys.of_pairs(list(map(identity.encode, decimals)))
        keys = Keys.scatter(size, [(np.arange(size), keys), (rows, wide)])
    return keys.with_nulls(missing)


@kernel
def _classify_floats(floats: Array, kinds: Array, words: Array) -> None:
    for i in range(len(floats)):
        kinds[i], words[i] = float_identity(floats[i])


@kernel
def _fit_one_word(limbs: Array, width: int) -> bool:
    """Whether each limb but a coefficient's first only extends the sign of the one before."""
    odd = 0
    for i in range(u64(1), u64(len(limbs))):
        higher = i & u64(width - 1) != 0
        odd |= limbs[i] ^ limbs[i - u64(1)] >> 63 if higher else 0
    return odd == 0


@kernel
def _classify_decimals(
    limbs: Array, places: int, kinds: Array, offsets: Array, words: Array
) -> None:
    offsets[0] = end = 0
    for i in range(len(kinds)):
        kinds[i], words[u64(end)], word = decimal_identity(limbs[i, 0], places)
        end += 1 + (kinds[i] == DECIMAL)  # only these have an exponent before the coefficient
        words[u64(end - 1)], offsets[u64(i + 1)] = word, 8 * end
