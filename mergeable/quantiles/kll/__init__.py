"""KLL: quantiles and ranks with a small additive error.

Read the files in this order:

- `sketch.py` has the public class and its guarantee.
- `levels.pxd` has the items that a sketch keeps, level by level.
- `algorithm.pxd` has the state of one sketch, and `algorithm.pyx` updates, compacts and merges it.
- `queries.pxd` finds one sketch's quantiles and its error.
- `states.pyx` holds an array of such states, one for each group, and has the loops over them.
- `groups.py` turns values into the int64 codes that the states hold, and codes into answers.
- `stored.pxd` turns a state into the words that are stored, and back.
- `exchange.pyx` takes and gives levels as other systems have them.

`update` and `merge` start in `protocol/quick.pyx`. A short input goes from there to `fold_plain` in
`states.pyx`, and any other goes through `protocol/updating.py` to `KllGroups.fold`.
"""

from mergeable.quantiles.kll.sketch import KLL

__all__ = ["KLL"]
