"""Apache DataSketches' frequent-items sketches, and Spark's, which end in a count of nulls.

After the preamble come the counts, and then the items: integers, or strings behind their lengths.
"""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mergeable.codec.cursors import Writer
from mergeable.codec.fields import Budget, Fields
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError
from mergeable.engine.runs import Runs
from mergeable.frequency.misragries import MisraGries
from mergeable.frequency.misragries.groups import MisraGriesGroups
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Format, slots_for
from mergeable.protocol.groupable import blank_groups
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_HEADER = np.dtype(
    [
        ("words", "u1"),  # The preamble has so many.
        ("version", "u1"),
        ("family", "u1"),
        ("most_slots", "u1"),  # These two are the logarithms of sizes of the hash table.
        ("slots", "u1"),
        ("flags", "u1"),
        ("unused", "u2"),
    ]
)
_SUMS = np.dtype([("size", "u4"), ("unused", "u4"), ("total", "i8"), ("error", "i8")])
FAMILY = 10
ITEM_TYPES = "int64", "str"
_EMPTY = 5  # Either of these two flags means empty, since the libraries once differed.
_COUNTS = 32  # The counts start at this byte.
_NO_ITEMS = (
    "a MisraGries has no item left, since none was frequent; DataSketches may take it for empty "
    "in a merge, and so leave out its total and its error"
)


def from_frequent_items(
    data: Bytes, item_type: str | None = None, *, k: int | None = None
) -> MisraGries:
    """A DataSketches frequent-items sketch as a `MisraGries` with the same bounds.

    The bytes do not say what the items are, so `item_type` is needed: "int64" or "str". By default
    `k` is their capacity, three quarters of a power of two. Give the `k` of the sketches that it
    is to merge with. The count of nulls that Spark appends becomes `nulls`.
    """
    return FrequentItems(item_type, k).load(data)


def to_frequent_items(
    sketch: MisraGries, item_type: str | None = None, *, spark: bool = False
) -> bytes:
    """A `MisraGries` with whole weights as a frequent-items sketch of "int64" or "str".

    With `spark`, the count of nulls follows, as `approx_top_k_accumulate` has it. The upper
    bounds stay the same. Each lower bound becomes its upper bound less `max_error`.

    >>> data = to_frequent_items(MisraGries().update(["a", "b", "a"]), "str")
    >>> from_frequent_items(data, "str").top(1)
    [HeavyHitter(item='a', estimate=2, lower=2, upper=2)]
    """
    return (SparkTopK if spark else FrequentItems)(item_type).dump(sketch)


@dataclass(frozen=True)
class FrequentItems(Format):
    item_type: str | None = None
    k: int | None = None

    what = "frequent-items sketch"
    ours = MisraGries
    writes_nulls: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.require_item_type(self.item_type, ITEM_TYPES)
        if self.k is not None:
            MisraGries(self.k)  # This checks k.

    def sizes(self, blobs: Blobs) -> Array:
        head = blobs.field(_HEADER)
        blobs.require((head["family"] == FAMILY) & (head["version"] == 1), "it is something else")
        empty = head["flags"] & _EMPTY > 0
        sound = (head["words"] & 63 == np.where(empty, 1, 4)) & (head["most_slots"] <= 28)
        blobs.require(sound, "the preamble is damaged")
        return 3 << np.maximum(head["most_slots"], 3).astype(np.int64) - 2

    def template(self, size: int) -> MisraGries:
        return MisraGries(size if self.k is None else self.k)

    def fill(self, template: MisraGries, flat: MisraGriesGroups, blobs: Blobs) -> None:
        capacity = self.sizes(blobs).max()
        state = Fields(self._columns(blobs), Budget(), (self.what,))
        if capacity <= template.k:
            return flat.load(state)
        larger = blank_groups(MisraGries(capacity), len(blobs))
        larger.load(state)
        flat.merge(Runs.of(flat.everyone(), len(flat)), larger)
        flat.n = larger.n
        flat.nulls = larger.nulls
        flat.settle()

    def _columns(self, blobs: Blobs) -> dict[str, Any]:
        """The sketches as the columns that `MisraGriesGroups.load` checks."""
        empty = blobs.field(_HEADER)["flags"] & _EMPTY > 0
        sums = blobs.field(_SUMS, _HEADER.itemsize, ~empty)
        sizes = sums["size"].astype(np.int64)
        counts = blobs.lists("i8", _COUNTS, sizes)
        at = np.where(empty, _HEADER.itemsize, _COUNTS + 8 * sizes)
        items = {"integers": np.zeros(0, np.int64)}
        if self.item_type == "int64":
            self._require_ends(blobs, ends := at + 8 * sizes)
            items = {"integers": blobs.lists("i8", at, sizes)}
        else:
            lengths, payloads, ends = blobs.strings(at, sizes)
            self._require_ends(blobs, ends)
            if len(lengths):
                items = {"kinds": np.array([Kind.TEXT]), "lengths": lengths, "payloads": payloads}
        return {
            "n": sums["total"],
            "nulls": blobs.field(">i8", ends, ends < blobs.sizes),
            "total": sums["total"],
            "error": sums["error"],
            "counts": {"sizes": sizes, "values": counts},
            "items": items,
            "styles": {"tags": [{"styles": [["int"]] if self.item_type == "int64" else []}]},
        }

    def _require_ends(self, blobs: Blobs, ends: Array) -> None:
        blobs.require(
            (ends == blobs.sizes) | (ends + 8 == blobs.sizes),
            f"its length does not suit its items; is item_type={self.item_type!r} right?",
        )

    def write(self, template: MisraGries, flat: MisraGriesGroups) -> tuple[Array, Array]:
        if template.dtype != "int64":
            raise BadTypeError(
                "DataSketches counts in whole numbers; use MisraGries(dtype='int64')"
            )
        # They have one error for all items, so only the bare counts keep our upper bounds.
        bounds, items, counts, _ = flat.in_order()
        wanted = Kind.INT if self.item_type == "int64" else Kind.TEXT
        if len(odd := np.flatnonzero(items.all_kinds() != int(wanted))):
            raise BadTypeError(
                f"the item {items.take(odd[:1]).to_list()[0]!r:.60} is no {self.item_type}; "
                "sketch a column of that type, for files as with --type"
            )
        sizes = np.diff(bounds)
        filled = flat.filled()
        if (filled & (sizes == 0)).any():
            warnings.warn(_NO_ITEMS, stacklevel=2)
        head = np.zeros(len(flat), _HEADER)
        head["words"] = np.where(filled, 4, 1)
        head["version"] = 1
        head["family"] = FAMILY
        head["most_slots"] = slots_for(template.k, 3)
        head["slots"] = slots_for(sizes, 3)
        head["flags"] = _EMPTY * ~filled
        sums = np.zeros(len(flat), _SUMS)
        sums["size"] = sizes
        sums["total"] = flat.total()
        sums["error"] = flat.max_error()
        writer = Writer(len(flat))
        writer.lists(head, np.ones(len(flat)))
        writer.lists(sums[filled], filled)
        writer.lists(counts, sizes)
        offsets, data = _written(Keys.concatenate([items]), with_lengths=wanted is Kind.TEXT)
        writer.lists(data, np.diff(offsets[bounds]))
        if self.writes_nulls:
            writer.lists(flat.nulls[flat.everyone()].astype(">i8"), np.ones(len(flat)))
        return writer.finish()


class SparkTopK(FrequentItems):
    writes_nulls = in_struct = True


def _written(items: Keys, *, with_lengths: bool) -> tuple[Array, Array]:
    """The bounds and the bytes of the items as DataSketches has them."""
    if not with_lengths:
        return items.offsets, items.data
    writer = Writer(items.size)
    lengths = np.diff(items.offsets)
    writer.lists(lengths.astype(np.uint32), np.ones(items.size))
    writer.lists(items.data, lengths)
    return writer.finish()
