"""Random streams that can be split, stored and resumed.

A stream's state is a key and a position, so nothing depends on NumPy's generators. Kernels take
the draws from `splitmix.pxd`.
"""

import os
import struct
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import is_increasing
from mergeable.core.errors import IncompatibleError
from mergeable.hashing.xxh3 import digest

# A merged sketch remembers this many of its streams, the smallest keys, to stay small.
REMEMBERED = 1024


@dataclass(frozen=True, slots=True)
class Stream:
    """A position in a random stream, and the streams whose draws a sketch already holds."""

    seed: int | None  # This is the user's, and None if the key is a fresh one.
    key: int
    position: int = 0  # This is the number of the next draw.
    used: tuple[int, ...] = ()  # These are the keys of those streams, in ascending order.

    @classmethod
    def start(cls, seed: int | None) -> Self:
        """The stream of a seed, or a fresh one for None."""
        if seed is None:
            return cls(None, int.from_bytes(os.urandom(8)))
        return cls._of_seed(checks.seed(seed))

    @classmethod
    @lru_cache(maxsize=64)
    def _of_seed(cls, seed: int) -> Self:
        return cls(seed, _derive(seed, 0))

    def restart(self) -> Self:
        """The same stream from its beginning, or a fresh one if there is no seed."""
        return self.start(None) if self.seed is None else type(self)(self.seed, self.key)

    def branch(self, index: int) -> Self:
        """An independent stream, fixed by this one's key and `index`."""
        return type(self)(self.seed, _derive(self.key, index))

    def advance(self, position: int) -> Self:
        """This stream after its draws up to `position` have been used."""
        if position == self.position:
            return self
        return type(self)(self.seed, self.key, position, self.used or (self.key,))

    def require_independent(self, other: Self) -> None:
        """Refuse to merge two samples that were drawn with the same random numbers."""
        if not set(self.used).isdisjoint(other.used):
            raise shared_stream_error()

    def join(self, other: Self) -> Self:
        """The stream that a merged sketch continues with, whichever side it was merged from."""
        if not (self.used and other.used):
            return other if other.used else self
        used = tuple(sorted({*self.used, *other.used})[:REMEMBERED])
        return replace(min(self, other, key=lambda s: (s.key, -s.position)), used=used)

    def dump(self) -> dict[str, object]:
        return {"key": self.key, "position": self.position, "used": np.array(self.used, np.uint64)}

    def load(self, fields: Fields) -> Self:
        """The stored stream, under this one's seed."""
        key = fields.integer("key", 0, 2**64 - 1)
        position = fields.integer("position", 0, 2**62)
        used = fields.array("used", np.uint64)
        fields.require(is_increasing(used) and len(used) <= REMEMBERED, "bad list of streams")
        fields.require(bool(position) == bool(len(used)), "draws without a stream")
        return type(self)(self.seed, key, position, tuple(used.tolist()))

    def __deepcopy__(self, memo: object) -> Self:
        return self


def shared_stream_error() -> IncompatibleError:
    return IncompatibleError(
        "these sketches drew from one random stream (the same seed, or one sketch twice), so "
        "merging them would be biased; give each part its own with spawn()"
    )


def _derive(key: int, index: int) -> int:
    return digest(struct.pack("<QQ", key, index), 0)
