"""Moments: the exact count, sum, mean, variance and extremes, which merge as sketches do.

Read the files in this order:

- `sketch.py` has the public class and its guarantee.
- `arithmetic.pxd` has the wide integers and floats that sums are kept in.
- `summary.pxd` has one group's state and its merge, and `states.pyx` updates those of many groups.
- `terms.py` turns a column into what those kernels take.
- `groups.py` checks, answers and stores, and `answers.py` hands answers to Python and to Arrow.
"""

from mergeable.moments.sketch import Moments

__all__ = ["Moments"]
