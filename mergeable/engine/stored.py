"""Keys as part of a sketch's stored state."""

from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import starts
from mergeable.core.jit import i64, inline, load8, load64, u64
from mergeable.values import identity, keylist, styles
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.times import DAY

_NULL, _INT, _UINT, _FLOAT, _DECIMAL, _TEXT, _BYTES = map(int, list(Kind)[:7])
_DATE, _TIME, _UUID = map(int, (Kind.DATE, Kind.TIME, Kind.UUID))


def dump_keys(keys: Keys) -> dict[str, Any]:
    flat = Keys.concatenate([keys])
    if flat.are_integers():
        return {"integers": flat.data.view(np.int64), "styles": styles.dump(keys.styles)}
    return {
        "kinds": flat.kinds,
        "lengths": np.diff(flat.offsets),
        "payloads": flat.data,
        "styles": styles.dump(keys.styles),
    }


def load_keys(fields: Fields, *, allow_null: bool = False) -> Keys:
    """The keys that `dump_keys` stored, each checked to be the encoding of a value."""
    met = styles.load(fields) if fields.has("styles") else styles.NONE
    if fields.has("integers"):
        return Keys.of_words(Kind.INT, fields.array("integers", np.int64), met)
    kinds, lengths = fields.array("kinds", np.uint8), fields.array("lengths", np.uint32)
    fields.require(len(lengths) and len(kinds) in (1, len(lengths)), "kinds has the wrong length")
    fields.require(kinds.max() <= max(Kind) and (allow_null or kinds.all()), "an unknown kind")
    offsets = starts(lengths)
    keys = Keys.of_bytes(kinds, offsets, fields.array("payloads", np.uint8, offsets[-1]), met)
    fields.require((keys.lengths() == lengths).all(), "a null has a payload")
    others = keylist.pairs(keys, only_doubtful=True)
    fields.require(all(identity.is_encoding(*pair) for pair in others), "a malformed value")
    return keys


@inline
def is_text(start: int, length: int) -> bool:
    """For kernels: whether bytes are UTF-8, in which surrogates may stand."""
    stop = start + length
    while start < stop:
        if stop - start >= 8 and not load64(start) & u64(0x8080808080808080):
            start += 8
            continue
        lead = i64(load8(start))
        more = i64(lead >= 0x80) + (lead >= 0xE0) + (lead >= 0xF0)
        if 0x80 <= lead < 0xC2 or lead > 0xF4 or start + more >= stop:
            return False
        for i in range(1, more + 1):
            if load8(start + i) >> u64(6) != 2:
                return False
        second = i64(load8(start + min(more, 1)))
        overlong = (lead == 0xE0 and second < 0xA0) or (lead == 0xF0 and second < 0x90)
        if overlong or (lead == 0xF4 and second > 0x8F):
            return False
        start += more + 1
    return True


@inline
def is_plain_value(kind: Any, start: int, length: int) -> bool:
    """For kernels: whether a payload that is no container is easily seen to be an encoding."""
    if kind == _TEXT:
        return is_text(start, length)
    if kind == _BYTES or (kind == _NULL and not length) or (kind == _UUID and length == 16):
        return True
    if kind == _DECIMAL and length == 16:  # a fraction that no float holds
        exponent, coefficient = i64(load64(start)), i64(load64(start + 8))
        return bool(-300 < exponent < 0 and coefficient % 5 != 0)
    if length != 8 or kind in (_NULL, _DECIMAL) or kind > _TIME:
        return False
    word: Any = i64(load64(start))
    if kind == _FLOAT:
        number = i64(word).view(np.float64)
        return bool(number == number and number != np.floor(number))
    if kind == _TIME:
        return bool(0 <= word < DAY and word % 1000 == 0)
    return bool(word < 0 if kind == _UINT else kind == _INT or word > -(2**63))
