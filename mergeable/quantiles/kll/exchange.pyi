from mergeable.core.arrays import Array
from mergeable.quantiles.kll.states import KllStates

def put_levels(
    states: KllStates, groups: Array, sizes: Array, items: Array, extremes: Array, errors: Array
) -> None: ...
def take_levels(states: KllStates, capacities: Array) -> tuple[Array, Array, Array]: ...
