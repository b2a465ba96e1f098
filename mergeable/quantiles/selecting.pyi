from mergeable.core.arrays import Array

def quantiles_by_group(
    values: Array, owners: Array, rows: Array, qs: Array
) -> tuple[Array, Array]: ...
