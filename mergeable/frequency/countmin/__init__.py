"""Count-Min: the weight of any item, overestimated by a bounded amount."""

from mergeable.frequency.countmin.sketch import CountMin

__all__ = ["CountMin"]
