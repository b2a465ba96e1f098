"""DDSketch: quantiles whose values are within a relative error, far into the tails.

Read the files in this order:

- `sketch.py` has the public class and its guarantee.
- `grid.py` says where the buckets lie, and `keys.pxd` finds a value's bucket.
- `buckets.pxd` has one sketch's buckets, and `states.pyx` adds to those of many groups.
- `tally.pxd` counts a long run of values before they go to the buckets.
- `groups.py` keeps each group's total and extremes beside its buckets, answers and stores.
- `subtraction.py` finds what a sketch has gained since an earlier state.
"""

from mergeable.quantiles.ddsketch.sketch import DDSketch

__all__ = ["DDSketch"]
