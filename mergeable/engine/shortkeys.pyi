from mergeable.core.arrays import Array
from mergeable.values.keys import Keys

def encode(given: Keys, expected: int) -> tuple[Array, Array] | None: ...
