from typing import Any, Self

from typing_extensions import disjoint_base

from mergeable.core.locks import Shared

@disjoint_base
class Quick(Shared):
    def add(self, value: Any, weight: Any = 1) -> Self: ...
    def update(self, values: Any, weights: Any = None) -> Self: ...

class QuickGroup(Quick):
    _n: int
    _nulls: int
    def merge(self, *others: Self) -> Self: ...
