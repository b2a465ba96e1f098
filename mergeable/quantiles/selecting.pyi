from mergeable.core.arrays import Array

def quantiles_by_group(
    values: Array, owners: Array, groups: int, qs: Array
) -> tuple[Array, Array]: ...
