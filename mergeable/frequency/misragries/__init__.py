"""Misra-Gries: the heaviest items, with bounds that always hold."""

from mergeable.frequency.misragries.sketch import MisraGries

__all__ = ["MisraGries"]
