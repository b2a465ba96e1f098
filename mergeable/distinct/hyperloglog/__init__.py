"""HyperLogLog: distinct counts in the least memory.

- `sketch.py` is the public class, and the stored form of a lone sketch.
- `groups.py` has the answers and the stored columns of many sketches. A lone one is one group.
- `state.pyx` is a group's state, which is sparse or dense, and how it updates and merges.
- `registers.pyx` is the dense form: its update, merge, estimator and packing.

An update goes from `Sketch.update` to `DistinctCounters.fold` in `../counter.py`, which hashes the
values, and on to `insert_into` in `state.pyx`. `add` and a short list get there by `fold_plain`
in `../hashsets.pyx`, which has the sorted sets of hashes that `KMV` uses too.
"""

from mergeable.distinct.hyperloglog.sketch import HyperLogLog

__all__ = ["HyperLogLog"]
