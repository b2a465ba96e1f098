import numpy as np

from mergeable.core.arrays import Array
from mergeable.quantiles.kll.states import KllStates

def put_levels(
    states: KllStates,
    groups: Array,
    sizes: Array,
    data: Array,
    firsts: Array,
    dtype: np.dtype[np.generic],
    extremes: Array,
    errors: Array,
) -> tuple[bool, bool]: ...
def take_levels(states: KllStates, capacities: Array) -> tuple[Array, Array, Array]: ...
