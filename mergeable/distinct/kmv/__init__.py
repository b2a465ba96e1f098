"""KMV: distinct counts and set operations from the k smallest hashes.

- `sketch.py` is the public class, and the stored form of a lone sketch.
- `groups.py` has the answers and the stored columns of many sketches. A lone one is one group.
- `state.pyx` is a group's state, and how it updates and merges.
- `overlap.py` has intersections, differences and the Jaccard index.
"""

from mergeable.distinct.kmv.sketch import KMV

__all__ = ["KMV"]
