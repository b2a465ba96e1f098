"""HyperLogLog: distinct counts in the least memory.

- `sketch.py` is the public class.
- `groups.py` has the answers and the stored columns of many sketches. A lone one is one group.
- `state.pyx` is a group's state, which is sparse or dense, and its update and merge.
  It also has the stored form of a lone sketch.
- `registers.pyx` is the dense form: its update, merge, estimator and packing.

`update` and `merge` start in `protocol/quick.pyx`. A short input goes to `fold_plain` in
`../hashsets.pyx`, which has the sorted sets of hashes that `KMV` uses too. Its hashes wait there
until `catch_up` inserts them. Any other input goes through `protocol/updating.py` to
`DistinctCounters.fold` in `../counter.py`, which hashes it. Both end in `insert_into`, where
`../collector.pyx` sorts a sparse group's hashes.
"""

from mergeable.distinct.hyperloglog.sketch import HyperLogLog

__all__ = ["HyperLogLog"]
