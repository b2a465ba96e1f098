"""Apache DataSketches' compact KLL sketches, as Spark and Druid store them.

After the preamble come the offset of each level, the least and the greatest value, and the items,
lowest level first. The offsets are into a buffer that the items fill from its end.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mergeable.codec.cursors import Writer
from mergeable.core.arrays import Array, ranges, starts
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.ingest.ordinals import Ordinals, float_codes
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Format
from mergeable.quantiles.kll import KLL
from mergeable.quantiles.kll.exchange import put_levels, take_levels
from mergeable.quantiles.kll.groups import KllGroups
from mergeable.values.kinds import Kind

_HEADER = np.dtype(
    [
        ("ints", "u1"),  # The preamble has so many 32-bit words.
        ("version", "u1"),
        ("family", "u1"),
        ("flags", "u1"),
        ("k", "u2"),
        ("narrowest", "u1"),  # This is the least capacity of a level.
        ("unused", "u1"),
    ]
)
# Only a sketch of several values has these. Its error is that of the least k merged into it.
_COUNTS = np.dtype([("total", "i8"), ("least_k", "u2"), ("height", "u1"), ("unused", "u1")])
FAMILY = 15
ITEM_TYPES = "float32", "float64", "int32", "int64"
_EMPTY = 1
_SORTED = 2
_SINGLE = 4
_OFFSETS = 20  # The levels' offsets start at this byte.
_NARROWEST = 8
_TALLEST = 61  # A sketch has at most so many levels.
# Read as floats, integers are smaller than this: int32 up to 8 million, int64 up to 2 * 10^18.
_LEAST_PLAUSIBLE = {"float32": 1.2e-38, "float64": 1e-150}
_FACTOR, _POWER = 2.296, 0.9723  # DataSketches puts a rank's error, at 99%, at FACTOR / k^POWER.


def from_kll(data: Bytes, item_type: str | None = None) -> KLL:
    """A compact DataSketches KLL sketch as a `KLL` of the same `k`, with its error.

    The bytes do not say what the items are, so `item_type` is needed: "float32", "float64",
    "int32" or "int64". Spark calls them float, double and bigint, and has no "int32", which is
    that of DataSketches' `kll_ints_sketch`.
    """
    return Kll(item_type).load(data)


def to_kll(sketch: KLL, item_type: str | None = None) -> bytes:
    """A `KLL` of numbers as a compact DataSketches sketch, with an `item_type` as in `from_kll`.

    Values are rounded to a float type. For an integer type they must be whole, and fit it.
    DataSketches is exact only up to `k` values, so a sketch of more may be compacted.

    >>> from_kll(to_kll(KLL().update([3, 1, 4]), "int64"), "int64").quantile(0.5)
    3
    """
    return Kll(item_type).dump(sketch)


@dataclass(frozen=True)
class Kll(Format):
    item_type: Any = None

    what = "KLL sketch"
    ours = KLL

    def __post_init__(self) -> None:
        self.require_item_type(self.item_type, ITEM_TYPES)

    @property
    def _holds_integers(self) -> bool:
        return np.dtype(self.item_type).kind == "i"

    def sizes(self, blobs: Blobs) -> Array:
        head = blobs.field(_HEADER)
        blobs.require(head["family"] == FAMILY, "it is something else")
        blobs.require(head["version"] - 1 < 2, "expected the compact form, of version 1 or 2")
        empty = head["flags"] & _EMPTY > 0
        sound = head["ints"] == np.where(head["flags"] & (_EMPTY | _SINGLE), 2, 5)
        sound &= (head["narrowest"] == _NARROWEST) & (head["k"] >= _NARROWEST)
        blobs.require(sound, "the preamble is damaged")
        blobs.require(blobs.sizes[empty] == _HEADER.itemsize, "it is empty but has items")
        return head["k"]

    def template(self, size: int) -> KLL:
        return KLL(size)

    def fill(self, template: KLL, flat: KllGroups, blobs: Blobs) -> None:
        flags = blobs.field(_HEADER)["flags"]
        groups = np.flatnonzero(flags & _EMPTY == 0)
        if not len(groups):
            return
        blobs = blobs.take(groups)
        single = flags[groups] & _SINGLE > 0
        counts = blobs.field(_COUNTS, _HEADER.itemsize, ~single)
        counts[single] = 1, template.k, 1, 0
        sizes = _level_sizes(blobs, single, counts, template.k)
        first = np.where(single, _HEADER.itemsize, _OFFSETS + 4 * counts["height"].astype(np.int64))
        errors = np.where(counts["height"] > 1, _FACTOR / counts["least_k"] ** _POWER, 0)
        self._put_values(flat, groups, blobs, single, first, sizes, errors)
        flat.n[groups] = counts["total"]
        flat.scales.set(groups, flat.INTEGERS if self._holds_integers else flat.FLOATS)

    def _put_values(
        self,
        flat: KllGroups,
        groups: Array,
        blobs: Blobs,
        single: Array,
        at: Array,
        sizes: Array,
        errors: Array,
    ) -> None:
        """Read the least value, the greatest and the items, which start `at`.

        A single value is stored only once, and is all three.
        """
        dtype = np.dtype(self.item_type)
        first = at + np.where(single, 0, 2 * dtype.itemsize)
        wrong_type = f"is item_type={self.item_type!r} right?"
        fitting = first + sizes.sum(axis=1) * dtype.itemsize == blobs.sizes
        blobs.require(fitting, f"its length does not suit its items; {wrong_type}")
        lows = blobs.field(dtype, at)
        highs = blobs.field(dtype, np.where(single, at, at + dtype.itemsize))
        ends = [lows, highs] if self._holds_integers else [float_codes(lows), float_codes(highs)]
        any_outside, any_subnormal = put_levels(
            flat.states,
            groups,
            sizes.astype(np.int32),
            blobs.data,
            blobs.firsts + first,
            dtype,
            np.array(ends, np.int64),
            errors,
        )
        inside = (lows <= highs).all() and not any_outside
        blobs.require(inside, f"an item is NaN, or outside the extremes; {wrong_type}")
        if not self._holds_integers:
            # A few large integers may pass for floats, but the small ones are still subnormal.
            largest = np.maximum(-lows, highs)
            all_tiny = (largest > 0) & (largest < _LEAST_PLAUSIBLE[self.item_type])
            other_type = self.item_type.replace("float", "int")
            problem = f"its items look like integers, as of {other_type!r}; {wrong_type}"
            blobs.require(not (all_tiny.any() or any_subnormal), problem)

    def write(self, template: KLL, flat: KllGroups) -> tuple[Array, Array]:
        k = template.k
        totals = flat.total()
        if k >= 2**16 or totals.max() >= 2**_TALLEST:
            raise BadValueError("DataSketches' KLL has a k below 65,536 and a total below 2^61")
        sizes, items, errors = take_levels(flat.states, _capacities(k))
        held = sizes.sum(axis=1)
        several = totals > 1
        single = totals == 1
        writer = Writer(len(flat))

        head = np.zeros(len(flat), _HEADER)
        head["ints"] = np.where(several, 5, 2)
        head["version"] = 1 + single
        head["family"] = FAMILY
        head["flags"] = np.where(held, _SORTED | _SINGLE * single, _EMPTY)
        head["k"] = k
        head["narrowest"] = _NARROWEST
        writer.lists(head, np.ones(len(flat)))

        levels = np.arange(sizes.shape[1])
        heights = (len(levels) - np.argmax(sizes[:, ::-1] > 0, axis=1)) * several
        least_k = (_FACTOR / np.maximum(errors, 1e-9)) ** (1 / _POWER)
        counts = np.zeros(len(flat), _COUNTS)
        counts["total"] = totals
        counts["height"] = heights
        counts["least_k"] = np.clip(np.rint(least_k), _NARROWEST, k)
        writer.lists(counts[several], several)
        offsets = (_capacities(k)[heights - 1] - held)[:, None] + np.cumsum(sizes, axis=1) - sizes
        writer.lists(offsets[levels < heights[:, None]].astype(np.uint32), heights)

        extremes = flat.states.extremes(np.flatnonzero(several)).T.ravel()
        writer.lists(self._values(flat, extremes, 2 * several), 2 * several)
        writer.lists(self._values(flat, items, held), held)
        return writer.finish()

    def _values(self, flat: KllGroups, codes: Array, sizes: Array) -> Array:
        """So many codes of each group, as items."""
        classes = flat.scales.classes(flat.everyone())
        if len(classes) == 1 and len(codes):
            return self._as_items(Ordinals(codes, classes[0][0])).astype(self.item_type, copy=False)
        values = np.empty(len(codes), self.item_type)
        firsts = starts(sizes)
        for scale, groups in classes:
            if len(places := ranges(firsts[groups], sizes[groups])):
                values[places] = self._as_items(Ordinals(codes[places], scale))
        return values

    def _as_items(self, values: Ordinals) -> Array:
        if values.scale.kind > Kind.FLOAT:
            raise BadTypeError(
                f"DataSketches' KLL holds numbers, not {values.scale.describe()}; sketch them as "
                "numbers, in the unit that the other system uses"
            )
        if self._holds_integers:
            limits = np.iinfo(self.item_type)
            what = f"for item_type={self.item_type!r}, values"
            return values.integers(what, limits.min, limits.max)
        numbers = values.scale.decode(values.codes)
        with np.errstate(over="ignore"):
            items = numbers.astype(self.item_type)
        if len(large := numbers[np.isinf(items) & np.isfinite(numbers)]):
            raise BadValueError(f"{large[0]} is too large for float32; use float64")
        return items


def _level_sizes(blobs: Blobs, single: Array, counts: Array, k: int) -> Array:
    """A row for each sketch, with the number of items on each level."""
    heights = counts["height"].astype(np.int64)
    totals = counts["total"]
    sound = (heights >= 1) & (heights <= _TALLEST) & (totals > 0)
    blobs.require(sound & (counts["least_k"] >= _NARROWEST), "the preamble is damaged")
    levels = np.arange(heights.max() + 1)
    stored = heights * ~single
    offsets = np.repeat(_capacities(k)[heights - 1, None], len(levels), axis=1)
    offsets[levels < stored[:, None]] = blobs.lists("u4", _OFFSETS, stored)
    offsets[single, 0] -= 1
    sizes = np.diff(offsets)
    blobs.require(sizes >= 0, "the levels are out of order")
    weights = 1 << levels[:-1]
    unwrapped = (sizes * weights.astype(np.float64)).sum(axis=1) < 1.5 * totals
    blobs.require(unwrapped & ((sizes * weights).sum(axis=1) == totals), "n is wrong")
    return sizes


@cache
def _capacities(k: int) -> Array:
    """The size of DataSketches' buffer, by its highest level. Each has 2/3 of the room of the one
    above, rounded; far down, in two steps.
    """

    def lowered(room: int, depth: int) -> int:
        if depth > 30:
            return lowered(lowered(room, depth // 2), depth - depth // 2)
        return ((2 * room << depth) // 3**depth + 1) // 2

    return np.cumsum([max(lowered(k, depth), _NARROWEST) for depth in range(64)])
