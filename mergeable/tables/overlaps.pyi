from mergeable.core.arrays import Array

BLOCK: int

def first_places(hashes: Array, bounds: Array) -> Array: ...
def count_below(hashes: Array, bounds: Array, sets: Array, limits: Array) -> Array: ...
def count_shared(
    our_items: Array,
    our_bounds: Array,
    ours: Array,
    their_items: Array,
    their_bounds: Array,
    theirs: Array,
    item_count: int,
) -> Array: ...
