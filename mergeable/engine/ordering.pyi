from mergeable.core.arrays import Array
from mergeable.values.keys import Keys

def canonical_order(
    keys: Keys, bounds: Array | None = None, ranks: Array | None = None
) -> Array: ...
