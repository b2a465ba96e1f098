"""Misra-Gries: the heaviest items, with bounds that always hold.

Read in this order:

- `sketch.py` is the public class.
- `summary.pxd` is the state of one sketch, and `counting.pyx` is the algorithm.
- `values/tokens.pxd` is the form in which items are compared, and `tokens.pyx` reads rows in it.
- `summaries.pyx` runs the algorithm for many groups, and `groups.py` answers and stores them.
"""

from mergeable.frequency.misragries.sketch import MisraGries

__all__ = ["MisraGries"]
