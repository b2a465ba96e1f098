from typing import final

from mergeable.core.arrays import Array

@final
class Sorter: ...

def ascend_within(values: Array, sizes: Array) -> bool: ...
