"""Apache DataSketches' compact Theta sketches, as Spark, Druid and Iceberg store them.

The first eight bytes are: the preamble's length in words, the serial version, the family, two
bytes that only version 4 uses, the flags, and 16 bits of the seed's hash.
"""

import struct

import numpy as np

from mergeable.compose.composite import unbound
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, is_increasing
from mergeable.core.errors import BadTypeError, FormatError, IncompatibleError
from mergeable.distinct.kmv import KMV
from mergeable.ingest.buffers import NumpyColumn
from mergeable.protocol.flat import FIRST
from mergeable.values.murmur import murmur_hashes

_HEADER = struct.Struct("<BBBBBBH")
_COMPACT_FAMILY = 3
_BIG_ENDIAN, _READ_ONLY, _EMPTY, _COMPACT, _ORDERED, _SINGLE = 1, 2, 4, 8, 16, 32
_EXACT = 2**63 - 1  # their theta while nothing has been dropped


def to_theta(kmv: KMV) -> bytes:
    """A `KMV(hash="datasketches")` as a compact, ordered Theta sketch of serial version 3.

    >>> from_theta(to_theta(KMV(hash="datasketches").update(["a", "b"]))).estimate()
    2.0
    """
    kmv = unbound(kmv)
    if not isinstance(kmv, KMV):
        raise BadTypeError(f"only a KMV can be a Theta sketch, not {type(kmv).__name__}")
    if kmv.hash != "datasketches":
        raise IncompatibleError("hash differs: a Theta sketch needs KMV(hash='datasketches')")
    kmv = kmv.copy()  # which no other thread can change
    hashes, theta = kmv._flat.sets.gather(FIRST), kmv._flat.theta.at(0)
    count = len(hashes)
    words = 2 if count > 1 else 1
    if theta < _EXACT:
        words = 3
    flags = _READ_ONLY | _COMPACT | _ORDERED | (_EMPTY if words == 1 and not count else 0)
    header = _HEADER.pack(words, 3, _COMPACT_FAMILY, 0, 0, flags, _seed_hash(kmv.seed))
    preamble = header + struct.pack("<QQ", count, theta)
    return preamble[: 8 * words] + hashes.tobytes()


def from_theta(
    data: bytes | bytearray | memoryview, k: int | None = None, *, seed: int = 9001
) -> KMV:
    """A compact Theta sketch, of serial version 3 or 4, as a `KMV(hash="datasketches")`.

    The format holds neither k nor the number of rows. By default `k` is 4,096, or as many more
    as keeps every entry, and `n` counts the entries. `seed` is the one it was built with. Any
    bytes after the sketch are padding.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadTypeError(f"a Theta sketch is bytes, not {type(data).__name__}")
    data = bytes(data)
    _require(is_theta(data), "expected a compact sketch of serial version 3 or 4")
    words, version, _, bits, count_bytes, flags, seed_hash = _HEADER.unpack_from(data)
    _require(not flags & _BIG_ENDIAN and len(data) >= 8 * words, "the preamble is damaged")
    # Early writers left the flag out. One word is an empty sketch unless an entry follows.
    bare = words == 1 and version == 3 and not flags & _SINGLE and not any(data[8:16])
    if flags & _EMPTY or bare:
        _require(words == 1 or not any(data[8:12]), "it is empty but has entries")
        theta, hashes = _EXACT, np.zeros(0, np.uint64)
    elif seed_hash != _seed_hash(checks.seed(seed)):
        raise IncompatibleError(
            f"seed differs: the Theta sketch was not built with seed {seed}; "
            "pass its seed to from_theta"
        )
    elif version == 3:
        theta, hashes = _read_plain(data, words)
    else:
        theta, hashes = _read_compressed(data, words, bits, count_bytes)
    _require(0 < theta <= _EXACT, "theta is out of range")
    _require(is_increasing(hashes), "an entry is repeated")
    _require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "an entry is out of range")

    kmv = KMV(max(4096, len(hashes) + 1) if k is None else k, seed=seed, hash="datasketches")
    flat = kmv._flat
    flat.theta[FIRST], flat.n[FIRST] = theta, len(hashes)
    flat.uncounted[FIRST] = len(hashes) > 0 or theta < _EXACT
    flat.keep(FIRST, np.array([0, len(hashes)]), frozen(hashes))
    return kmv


def is_theta(data: bytes) -> bool:
    """Whether the data starts as a compact Theta sketch does."""
    return len(data) >= 8 and 1 <= data[0] <= 3 and data[1] in (3, 4) and data[2] == _COMPACT_FAMILY


def _read_plain(data: bytes, words: int) -> tuple[int, Array]:
    count = 1 if words == 1 else int.from_bytes(data[8:12], "little")
    _require(len(data) >= 8 * (words + count), "it is shorter than its entries")
    theta = int.from_bytes(data[16:24], "little") if words == 3 else _EXACT
    return theta, np.sort(np.frombuffer(data, np.uint64, count, 8 * words))


def _read_compressed(data: bytes, words: int, bits: int, count_bytes: int) -> tuple[int, Array]:
    """Version 4 packs the gaps between ascending entries in `bits` bits each, highest bit first."""
    _require(words <= 2 and 1 <= bits <= 63 and 1 <= count_bytes <= 4, "the preamble is damaged")
    start = 8 * words + count_bytes
    count = int.from_bytes(data[8 * words : start], "little")
    _require(len(data) >= start + (count * bits + 7) // 8, "it is shorter than its entries")
    packed = np.unpackbits(np.frombuffer(data, np.uint8, offset=start), count=count * bits)
    gaps: Array = np.zeros(count, np.uint64)
    for digit in packed.reshape(count, bits).T:
        gaps = gaps << 1 | digit
    return int.from_bytes(data[8:16], "little") if words == 2 else _EXACT, np.cumsum(gaps)


def _seed_hash(seed: int) -> int:
    return int(murmur_hashes(NumpyColumn(np.array([seed], np.uint64)).keys(), 0)[0]) & 0xFFFF


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise FormatError(f"not a valid Theta sketch: {problem}")
