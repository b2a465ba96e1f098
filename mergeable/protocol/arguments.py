"""The types of the arguments that many public functions take."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias


class ArrowArray(Protocol):
    def __arrow_c_array__(self, requested_schema: Any = None) -> object: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class ArrayLike(Protocol):
    def __array__(self) -> object: ...


# A batch of values is a column or a table of any library, or any iterable. See docs/values.md.
Values: TypeAlias = Iterable[object] | ArrowArray | ArrowStream | ArrayLike

ColumnName: TypeAlias = str | int
ColumnNames: TypeAlias = ColumnName | Sequence[ColumnName]
