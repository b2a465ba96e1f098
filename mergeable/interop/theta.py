"""Apache DataSketches' compact Theta sketches, as Spark, Druid and Iceberg store them."""

from dataclasses import dataclass

import numpy as np

from mergeable.codec.cursors import Writer
from mergeable.codec.fields import Budget, Fields
from mergeable.core.arrays import Array, starts
from mergeable.core.errors import IncompatibleError
from mergeable.core.sorting import ascend_within
from mergeable.distinct.kmv import KMV
from mergeable.distinct.kmv.groups import ALL, KMVs
from mergeable.ingest.numpy import NumpyColumn
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Format
from mergeable.values.murmur import murmur_hashes

_HEADER = np.dtype(
    [
        ("words", "u1"),  # The preamble has so many 64-bit words.
        ("version", "u1"),
        ("family", "u1"),
        ("bits", "u1"),  # In version 4, each entry takes so many bits.
        ("count_bytes", "u1"),  # In version 4, the number of entries takes so many bytes.
        ("flags", "u1"),
        ("seed_hash", "u2"),
    ]
)
FAMILY = 3
_BIG_ENDIAN = 1
_READ_ONLY = 2
_EMPTY = 4
_COMPACT = 8
_ORDERED = 16
_SINGLE = 32


def from_theta(data: Bytes, k: int | None = None, *, seed: int = 9001) -> KMV:
    """A compact Theta sketch, of serial version 3 or 4, as a `KMV(hash="datasketches")`.

    The format holds neither k nor the number of rows. By default `k` is 4,096, or as many more
    as keeps every entry, and `n` counts the entries. `seed` is the one it was built with. Any
    bytes after the sketch are padding.
    """
    return Theta(k, seed).load(data)


def to_theta(kmv: KMV) -> bytes:
    """A `KMV(hash="datasketches")` as a compact, ordered Theta sketch of serial version 3.

    >>> from_theta(to_theta(KMV(hash="datasketches").update(["a", "b"]))).estimate()
    2.0
    """
    return Theta().dump(kmv)


@dataclass(frozen=True)
class Theta(Format):
    k: int | None = None
    seed: int | None = None  # The default is 9001 for reading, and the sketch's own for writing.

    what = "Theta sketch"
    ours = KMV

    def __post_init__(self) -> None:
        self.template(4096 if self.k is None else self.k)  # This checks k and the seed.

    def sizes(self, blobs: Blobs) -> Array:
        head = blobs.field(_HEADER)
        words = head["words"].astype(np.int64)
        known = (head["family"] == FAMILY) & ((head["version"] == 3) | (head["version"] == 4))
        blobs.require(known, "expected a compact sketch of serial version 3 or 4")
        sound = (words >= 1) & (words <= 3) & (head["flags"] & _BIG_ENDIAN == 0)
        blobs.require(sound & (blobs.sizes >= 8 * words), "the preamble is damaged")
        empty, listed = _second_words(blobs, head)
        seed = self.template(4096).seed
        if (head["seed_hash"][~empty] != _seed_hash(seed)).any():
            raise IncompatibleError(
                f"seed differs: the Theta sketch was not built with seed {seed}; "
                "pass its seed to from_theta, or import it in a format such as theta:seed=5"
            )
        needed = np.maximum(_counts(blobs, head, empty, listed) + 1, 4096)
        return needed if self.k is None else np.full(len(blobs), self.k)

    def template(self, size: int) -> KMV:
        return KMV(size, seed=self.seed, hash="datasketches")

    def fill(self, template: KMV, flat: KMVs, blobs: Blobs) -> None:
        head = blobs.field(_HEADER)
        everyone = flat.everyone()
        words = head["words"].astype(np.int64)
        empty, listed = _second_words(blobs, head)
        has_theta = ~empty & (words == np.where(head["version"] == 3, 3, 2))
        thetas = np.where(has_theta, blobs.field("i8", 8 * words - 8, has_theta), ALL)
        blobs.require(thetas > 0, "theta is out of range")
        counts = _counts(blobs, head, empty, listed)
        hashes = _entries(blobs, head, counts)
        bounds = starts(counts)
        if not ascend_within(hashes, counts):
            hashes = hashes[np.lexsort((hashes, np.repeat(everyone, counts)))]
            blobs.require(ascend_within(hashes, counts), "an entry is repeated")
        lowest = hashes[bounds[:-1][counts > 0]]
        highest = hashes[bounds[1:][counts > 0] - 1]
        inside = (lowest > 0) & (highest < thetas[counts > 0].view(np.uint64))
        blobs.require(inside, "an entry is out of range")
        flat.n[everyone] = counts
        flat.uncounted[everyone] = (counts > 0) | (thetas < ALL)
        flat.states.set_thetas(thetas)
        if counts.max(initial=0) < template.k:  # All are kept, so they need no copying.
            flat.states.load_hashes(Fields({}, Budget()), flat.n, counts, hashes)
        else:
            flat.states.insert(everyone, bounds, hashes)

    def write(self, template: KMV, flat: KMVs) -> tuple[Array, Array]:
        self.require_hash(template, "datasketches")
        if self.seed not in (None, template.seed):
            raise IncompatibleError(
                f"seed differs: the sketch has {template.seed}, not {self.seed}"
            )
        return write_thetas(flat)


def write_thetas(flat: KMVs) -> tuple[Array, Array]:
    counts = flat.states.sizes()
    thetas = flat.states.thetas()
    words = np.where(thetas < ALL, 3, 1 + (counts > 1))
    head = np.zeros(len(flat), _HEADER)
    head["words"] = words
    head["version"] = 3
    head["family"] = FAMILY
    head["seed_hash"] = _seed_hash(flat.seed)
    head["flags"] = _READ_ONLY | _COMPACT | _ORDERED | np.where(words + counts == 1, _EMPTY, 0)
    preambles = np.column_stack([head.view(np.int64), counts, thetas])
    writer = Writer(len(flat))
    writer.lists(preambles[np.arange(3) < words[:, None]], words)
    writer.lists(flat.states.hashes(), counts)
    return writer.finish()


def _second_words(blobs: Blobs, head: Array) -> tuple[Array, Array]:
    """Whether each sketch is empty, and the count that follows its header, if one does.

    Early writers left the flag out. One word is an empty sketch unless an entry follows.
    """
    following = blobs.field("i8", 8, blobs.sizes >= 16)
    partial = np.flatnonzero((blobs.sizes > 8) & (blobs.sizes < 16))
    following[partial] = _first_bytes(blobs.take(partial), 8, blobs.sizes[partial] - 8)
    short = head["words"] == 1
    listed = np.where(short, 0, following & 0xFFFFFFFF)
    flagged = head["flags"] & _EMPTY > 0
    blobs.require(listed[flagged] == 0, "it is empty but has entries")
    unsure = short & (head["version"] == 3) & (head["flags"] & _SINGLE == 0)
    return flagged | (unsure & (following == 0)), listed


def _counts(blobs: Blobs, head: Array, empty: Array, listed: Array) -> Array:
    words = head["words"].astype(np.int64)
    packed = ~empty & (head["version"] == 4)
    sound = (words <= 2) & (head["bits"] - 1 < 63) & (head["count_bytes"] - 1 < 4)
    blobs.require(sound[packed], "the preamble is damaged")
    counts = np.where(empty | packed, 0, np.where(words == 1, 1, listed))
    lengths = 8 * counts
    if packed.any():
        counts += _first_bytes(blobs, 8 * words, head["count_bytes"] * packed)
        lengths[packed] = (head["count_bytes"] + (counts * head["bits"] + 7) // 8)[packed]
    blobs.require(blobs.sizes >= 8 * words + lengths, "it is shorter than its entries")
    return counts


def _first_bytes(blobs: Blobs, at: Array | int, lengths: Array) -> Array:
    """An integer of up to eight bytes from each blob."""
    digits = np.zeros((len(blobs), 8), np.uint8)
    digits[np.arange(8) < lengths[:, None]] = blobs.lists("u1", at, lengths)
    return digits.view(np.int64)[:, 0]


def _entries(blobs: Blobs, head: Array, counts: Array) -> Array:
    """Version 3 lists the hashes. Version 4 packs the gaps between them into few bits."""
    at = 8 * head["words"].astype(np.int64)
    packed = head["version"] == 4
    if not packed.any():
        return blobs.lists(np.uint64, at, counts)
    hashes = np.empty(counts.sum(), np.uint64)
    is_packed = np.repeat(packed, counts)
    hashes[~is_packed] = blobs.lists(np.uint64, at, counts * ~packed)
    counts = counts * packed
    widths = head["bits"].astype(np.int64)
    lengths = (counts * widths + 7) // 8
    data = blobs.lists("u1", at + head["count_bytes"], lengths)
    gaps = _unpack_bits(data, lengths, counts, widths)
    totals = starts(gaps.view(np.int64))  # These sums may wrap, but their differences are right.
    hashes[is_packed] = totals[1:] - np.repeat(totals[starts(counts)[:-1]], counts)
    return hashes


def _unpack_bits(data: Array, lengths: Array, counts: Array, widths: Array) -> Array:
    """Each list of bytes holds `counts` numbers of `widths` bits, with the highest bit first."""
    first_bits = 8 * starts(lengths)[:-1] - starts(counts)[:-1] * widths
    widths = np.repeat(widths, counts)
    bits = np.repeat(first_bits, counts) + np.arange(len(widths)) * widths
    words = np.append(data, np.zeros(16 - len(data) % 8, np.uint8)).view(">u8").astype(np.uint64)
    index = bits >> 6
    skipped = (bits & 63).view(np.uint64)
    numbers = words[index] << skipped | words[index + 1] >> 64 - skipped
    return numbers >> (64 - widths).view(np.uint64)


def _seed_hash(seed: int) -> int:
    return int(murmur_hashes(NumpyColumn(np.array([seed], np.uint64)).keys(), 0)[0]) & 0xFFFF
