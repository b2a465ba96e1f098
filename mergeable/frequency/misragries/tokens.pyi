from typing import Self, final

from typing_extensions import disjoint_base

from mergeable.core.arrays import Array
from mergeable.engine.runs import Runs
from mergeable.values.layouts import InPlace

@disjoint_base
class Tokens: ...

@final
class AllRows(Tokens):
    def __new__(cls, values: InPlace) -> Self: ...

@final
class PickedRows(Tokens):
    def __new__(cls, values: InPlace, rows: Array) -> Self: ...

@final
class Arranged(Tokens):
    def __new__(cls, given: Tokens, runs: Runs) -> Self: ...
