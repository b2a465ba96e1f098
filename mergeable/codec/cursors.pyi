from typing import final

from typing_extensions import disjoint_base

from mergeable.core.arrays import Array

@final
class Buffer: ...

@disjoint_base
class Writer:
    def __new__(cls, count: int) -> Writer: ...
    def lists(self, values: Array, counts: Array) -> None: ...
    def finish(self) -> tuple[Array, Array]: ...

def copy_spans(
    source: Array, source_starts: Array, target: Array, target_starts: Array, lengths: Array
) -> None: ...
def read_strings(
    data: Array, firsts: Array, sizes: Array, starts: Array, counts: Array
) -> tuple[Array, Array, Array]: ...
