"""TupleSketch: a KMV with a number beside each hash. Read `../kmv` first.

- `sketch.py` is the public class, and the stored form of a lone sketch.
- `groups.py` has the answers and the stored columns of many sketches. A lone one is one group.
- `state.pyx` is a group's state, and how it updates and merges.
- `totals.py` has the bounds on a total.
"""

from mergeable.distinct.tuples.sketch import TupleSketch

__all__ = ["TupleSketch"]
