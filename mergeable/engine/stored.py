"""Keys as part of a sketch's stored state."""

from itertools import starmap
from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import starts
from mergeable.values import identity, keylist, styles
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def dump_keys(keys: Keys) -> dict[str, Any]:
    met = styles.dump(keys.styles)
    flat = Keys.concatenate([keys])
    if flat.are_integers():
        return {"integers": flat.data.view(np.int64), "styles": met}
    lengths = flat.offsets[1:] - flat.offsets[:-1]
    return {"kinds": flat.kinds, "lengths": lengths, "payloads": flat.data, "styles": met}


def load_keys(fields: Fields, *, allow_null: bool = False) -> Keys:
    """The keys that `dump_keys` stored, each checked to be the encoding of a value."""
    met = styles.load(fields) if fields.has("styles") else styles.NONE
    if fields.has("integers"):
        return Keys.of_words(Kind.INT, fields.array("integers", np.int64), met)
    kinds = fields.array("kinds", np.uint8)
    lengths = fields.array("lengths", np.uint32)
    fields.require(len(lengths) and len(kinds) in (1, len(lengths)), "kinds has the wrong length")
    distinct = set(kinds.tobytes())
    has_nulls = Kind.NULL in distinct
    fields.require(max(distinct) < len(Kind) and (allow_null or not has_nulls), "an unknown kind")
    offsets = starts(lengths)
    keys = Keys.of_bytes(kinds, offsets, fields.array("payloads", np.uint8, offsets[-1]), met)
    fields.require(not has_nulls or (keys.lengths() == lengths).all(), "a null has a payload")
    doubtful = keylist.pairs(keys, only_doubtful=True)
    fields.require(all(starmap(identity.is_encoding, doubtful)), "a malformed value")
    return keys
