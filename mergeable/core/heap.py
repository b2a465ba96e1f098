"""For kernels: a binary heap of keys, largest first, with a number beside each key."""

from typing import Any

from mergeable.core.arrays import Array
from mergeable.core.jit import inline


@inline
def heap_push(keys: Array, numbers: Array, size: int, key: Any, number: int) -> None:
    """Add a key to a heap that holds `size`."""
    place = size
    while place and keys[(place - 1) >> 1] < key:
        keys[place], numbers[place] = keys[(place - 1) >> 1], numbers[(place - 1) >> 1]
        place = (place - 1) >> 1
    keys[place], numbers[place] = key, number


@inline
def heap_replace(keys: Array, numbers: Array, size: int, key: Any, number: int) -> None:
    """Put a key in place of the largest."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[place], numbers[place] = keys[child], numbers[child]
        place = child
    keys[place], numbers[place] = key, number
