"""What must be known of another system's hash."""

from collections.abc import Callable
from typing import NamedTuple

from mergeable.ingest.columns import Column
from mergeable.values.keys import Keys


class Encoded(NamedTuple):
    """Values as the bytes that are hashed. One with no bytes is not counted."""

    keys: Keys
    type: str = ""  # where a value's bytes depend on its column's type


class Dialect(NamedTuple):
    stored_name: str  # the document's `hash`
    seed: int  # the usual one
    encode: Callable[[Column], Encoded]  # for a column without nulls; raises if it cannot
    never_refuses: tuple[type, ...] = ()  # the Python types of which any value can be encoded
