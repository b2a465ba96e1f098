"""Apache DataSketches' HLL sketches, as Spark, Databricks, Snowflake and Druid store them.

A small one is a list or a hash set of coupons. A large one is an array of registers, of 4, 6 or
8 bits. Each form is compact, or updatable and then has its free slots too.
"""

from dataclasses import dataclass

import numpy as np

from mergeable.codec.cursors import Writer
from mergeable.compose.composite import unbound
from mergeable.core import checks
from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.errors import IncompatibleError
from mergeable.distinct.hyperloglog import HyperLogLog
from mergeable.distinct.hyperloglog.groups import HyperLogLogs
from mergeable.engine.runs import alike
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Format, slots_for

_HEADER = np.dtype(
    [
        ("ints", "u1"),  # The preamble has so many 32-bit words.
        ("version", "u1"),
        ("family", "u1"),
        ("precision", "u1"),
        ("slots", "u1"),  # A hash table has 2^slots slots.
        ("flags", "u1"),
        ("least", "u1"),  # 4-bit registers count from this. A list has its length here.
        ("mode", "u1"),  # The lowest two bits are the form, and the next the registers' width.
    ]
)
_SUMS = np.dtype([("history", "f8"), ("powers", "f8", 2), ("zeros", "u4"), ("exceptions", "u4")])
FAMILY = 7
_EMPTY = 4
_COMPACT = 8
_OUT_OF_ORDER = 16
_LIST, _SET, _ARRAY = range(3)
_INTS = np.array([2, 3, 10, 0])  # This is each form's `ints`.
_FOUR_BITS, _SIX_BITS, _EIGHT_BITS, _NO_REGISTERS = range(4)
_REGISTERS = 40  # An array's registers start at this byte.
_HASHES = "datasketches", "datasketches-utf16"


def from_hll(data: Bytes, *, hash: str = "datasketches") -> HyperLogLog:
    """A DataSketches HLL sketch, in any of its forms, as a `HyperLogLog` of the same precision.

    The bytes do not say how strings were hashed. For sketches of strings from Druid or Hive, give
    `hash="datasketches-utf16"`. The number of rows is not stored either, so `n` is only the least
    that it can be.
    """
    return Hll(hash).load(data)


def to_hll(sketch: HyperLogLog) -> bytes:
    """A `HyperLogLog(hash="datasketches")` as a compact HLL sketch with 8-bit registers.

    >>> ours = HyperLogLog(12, hash="datasketches").update(["a", "b"])
    >>> (from_hll(to_hll(ours)) | ours).estimate()
    2.0
    """
    own = getattr(unbound(sketch), "hash", None)
    return Hll(own if own in _HASHES else "datasketches").dump(sketch)


@dataclass(frozen=True)
class Hll(Format):
    hash: str = "datasketches"

    what = "HLL sketch"
    ours = HyperLogLog

    def __post_init__(self) -> None:
        checks.choice("hash", self.hash, _HASHES)

    def sizes(self, blobs: Blobs) -> Array:
        head = blobs.field(_HEADER)
        blobs.require((head["family"] == FAMILY) & (head["version"] == 1), "it is something else")
        forms = head["mode"] & 3
        widths = head["mode"] >> 2
        sound = (head["ints"] == _INTS[forms]) & (forms <= _ARRAY) & (widths <= _EIGHT_BITS)
        blobs.require(sound & (head["slots"] <= 26), "the preamble is damaged")
        blobs.require(head["precision"] - 4 <= 17, "the precision is out of range")
        return head["precision"]

    def template(self, size: int) -> HyperLogLog:
        return HyperLogLog(size, hash=self.hash)

    def fill(self, template: HyperLogLog, flat: HyperLogLogs, blobs: Blobs) -> None:
        head = blobs.field(_HEADER)
        widths = np.where(head["mode"] & 3 == _ARRAY, head["mode"] >> 2, _NO_REGISTERS)
        for width, groups in alike(widths):
            some, own = blobs.take(groups), head.take(groups)
            if width != _NO_REGISTERS:
                registers = _registers(some, own, template.precision, width)
                if not (used := registers.any(axis=1)).all():  # An array may still be empty.
                    groups, registers = groups[used], registers[used]
                flat.states.import_registers(groups, registers)
            else:
                flat.states.insert(groups, *_coupons(some, own))
        _, least = flat.states.estimates()
        flat.n[flat.everyone()] = least
        flat.uncounted[flat.everyone()] = least > 0

    def write(self, template: HyperLogLog, flat: HyperLogLogs) -> tuple[Array, Array]:
        self.require_hash(template, self.hash)
        if template.seed != 9001:
            raise IncompatibleError(f"seed differs: HLL sketches have 9001, not {template.seed}")
        dense = flat.states.is_dense()
        counts = flat.states.sizes()
        forms = np.where(dense, _ARRAY, np.where(counts < 8, _LIST, _SET))
        head = np.zeros(len(flat), _HEADER)
        head["ints"] = _INTS[forms]
        head["version"] = 1
        head["family"] = FAMILY
        head["precision"] = template.precision
        head["mode"] = forms | _EIGHT_BITS << 2
        head["slots"] = np.choose(forms, [3, slots_for(counts, 5), 0])
        # Their best estimate needs the order of arrival, which this flag says is not known.
        head["flags"] = _COMPACT | np.where(dense, _OUT_OF_ORDER, _EMPTY * (counts == 0))
        head["least"] = counts * (forms == _LIST)
        writer = Writer(len(flat))
        writer.lists(head, np.ones(len(flat)))
        writer.lists(counts[forms == _SET].astype(np.uint32), forms == _SET)
        writer.lists(flat.states.hashes().astype(np.uint32), counts)
        registers, rank_counts = flat.states.export_registers()
        writer.lists(_sums(rank_counts), dense)
        writer.lists(registers.ravel(), dense * 2**template.precision)
        return writer.finish()


def _coupons(blobs: Blobs, head: Array) -> tuple[Array, Array]:
    """Where the coupons of each list or set start, and all the coupons end to end."""
    sets = head["mode"] & 3 == _SET
    counts = np.where(sets, blobs.field("u4", 8, sets), head["least"]).astype(np.int64)
    blobs.require(counts[head["flags"] & _EMPTY > 0] == 0, "it is empty but has entries")
    coupons = _entries(blobs, head, np.where(sets, 12, 8), counts, sets)
    return starts(counts), coupons.astype(np.uint64)


def _entries(blobs: Blobs, head: Array, at: Array | int, counts: Array, hashed: Array) -> Array:
    """So many coupons of each blob. In an updatable hash table, they lie among free slots."""
    scattered = hashed & (head["flags"] & _COMPACT == 0) & (counts > 0)
    slots = np.where(scattered, 1 << head["slots"].astype(np.int64), counts)
    coupons = blobs.lists(np.uint32, at, slots)
    if scattered.any():
        found = run_sums((coupons > 0).astype(np.int64), starts(slots))
        blobs.require(found == counts, "the number of entries is wrong")
        coupons = coupons[coupons > 0]
    blobs.require(coupons >> 26, "an entry has no rank")
    return coupons


def _registers(blobs: Blobs, head: Array, precision: int, width: int) -> Array:
    """A row of ranks for each blob. All must be arrays with registers of this width."""
    length = (4 + 2 * width << precision) // 8
    data = blobs.lists(np.uint8, _REGISTERS, np.full(len(blobs), length))
    if width == _EIGHT_BITS:
        registers = data
    elif width == _SIX_BITS:
        a, b, c = data.reshape(-1, 3).T
        registers = np.column_stack([a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2]) & 63
    else:
        registers = _from_nibbles(blobs, head, data.reshape(len(blobs), length))
    blobs.require(registers.max() < 64, "a register is out of range")
    return registers.reshape(len(blobs), -1)


def _from_nibbles(blobs: Blobs, head: Array, data: Array) -> Array:
    """A nibble is a register's excess over the least. If it is 15, an exception has the value."""
    blobs.require(head["least"] < 64, "a register is out of range")
    registers = np.empty((len(data), 2 * data.shape[1]), np.uint8)
    registers[:, ::2], registers[:, 1::2] = data & 15, data >> 4
    marked = np.flatnonzero(registers == 15)
    counts = blobs.field("u4", 36).astype(np.int64)
    pairs = _entries(blobs, head, _REGISTERS + data.shape[1], counts, counts > 0)
    size = registers.shape[1]
    places = np.repeat(np.arange(len(data)) * size, counts) + (pairs & size - 1)
    blobs.require(np.array_equal(np.sort(places), marked), "the exceptions do not fit")
    registers += head["least"][:, None]
    registers.ravel()[places] = pairs >> 26
    return registers


def _sums(rank_counts: Array) -> Array:
    """DataSketches estimates from these alone: the zeros, and sums of 2^-rank in two halves."""
    sums = np.zeros(len(rank_counts), _SUMS)
    sums["powers"] = (rank_counts * 0.5 ** np.arange(64)).reshape(-1, 2, 32).sum(axis=2)
    sums["zeros"] = rank_counts[:, 0]
    return sums
