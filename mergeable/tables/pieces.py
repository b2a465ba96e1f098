"""Working through a column of cells many at a time, and naming the row at fault."""

from collections.abc import Callable
from typing import TypeVar

from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError, naming

T = TypeVar("T")
Place = Callable[[int], str]  # This says how an error message refers to a row.

# No more than this is open at a time. Larger pieces would leave the cache, and get fresh pages.
MOST_CELLS = 2**16
MOST_BYTES = 2**22


def blaming(rows: Array, place: Place, attempt: Callable[[Array], T]) -> T:
    """Try something on all the rows. If it fails, name the first with which it does."""
    try:
        return attempt(rows)
    except SketchError as error:
        good = 0
        bad = len(rows)
        failure = error
    while bad - good > 1:
        try:
            attempt(rows[: (middle := (good + bad) // 2)])
            good = middle
        except SketchError as error:
            bad, failure = middle, error
    with naming(place(rows[bad - 1])):
        raise failure
