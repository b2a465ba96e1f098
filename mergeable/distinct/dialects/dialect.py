"""What must be known of another system's hash."""

from collections.abc import Callable
from typing import NamedTuple

from mergeable.ingest.columns import Column
from mergeable.values.keys import Keys


class Encoded(NamedTuple):
    """Values as the bytes that are hashed. One with no bytes is not counted."""

    keys: Keys
    type: str = ""  # This names the column's type, if a value's bytes depend on it.


class Dialect(NamedTuple):
    stored_name: str  # This is the field `hash` of a stored sketch.
    seed: int  # This is the seed that the other system uses by default.
    encode: Callable[[Column], Encoded]  # It takes a column without nulls, and may refuse it.
