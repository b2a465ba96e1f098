"""A dask DataFrame that hears which of its rows and columns are wanted before it is built.

dask's optimiser offers each selection to the expression below it. The user's own selection always
stays in place, so a table may give more rows than it was asked for.
"""

from collections.abc import Collection
from itertools import product
from typing import Any, NamedTuple, Protocol, Self

from mergeable.dask.private import expressions, frame_of_expression, literal_values

_MOST_ALTERNATIVES = 64


class Between(NamedTuple):
    """A column is from `low` to `high`, both included. None is no limit."""

    column: Any
    low: Any
    high: Any


# A row meets a condition if it passes all the tests of any one alternative.
Condition = tuple[tuple[Between, ...], ...]
_ALWAYS: Condition = ((),)


class Narrowable(Protocol):
    """`where` and `only` return the object itself if they have nothing to gain."""

    def meta(self) -> Any: ...

    def count_partitions(self) -> int: ...

    def where(self, condition: Condition) -> Self: ...

    def only(self, columns: Collection[Any]) -> Self:
        """It must keep the same rows, in the same partitions and order."""

    def frame(self) -> Any: ...


def with_pushdown(table: Narrowable) -> Any:
    return frame_of_expression(ReadNarrowly.of(table))


class ReadNarrowly(expressions.Expr):
    _parameters = ["table"]  # noqa: RUF012
    table: Narrowable

    @classmethod
    def of(cls, table: Narrowable) -> Self:
        return cls(table)

    @property
    def _meta(self) -> Any:
        return self.table.meta()

    def _divisions(self) -> tuple[None, ...]:
        return (None,) * (self.table.count_partitions() + 1)

    def _lower(self) -> Any:
        return self.table.frame().expr

    def _filter_passthrough_available(self, parent: Any, dependents: Any) -> bool:
        """While this is true, dask puts no choice of columns between a filter and this table."""
        return self._filtered_by(parent) is not self.table

    def _simplify_up(self, parent: Any, dependents: Any) -> Any:
        table = self._filtered_by(parent)
        users = [user for reference in dependents[self._name] if (user := reference()) is not None]
        if all(isinstance(user, expressions.Projection) for user in [parent, *users]):
            table = table.only({name for user in [parent, *users] for name in user.columns})
        return None if table is self.table else parent.substitute(self, ReadNarrowly.of(table))

    def _filtered_by(self, parent: Any) -> Narrowable:
        """A predicate that looks at other rows, as through a maximum or a shift, needs them all."""
        if type(parent) is not expressions.Filter or parent.frame._name != self._name:
            return self.table
        for step in parent.predicate.walk():
            is_by_row = isinstance(step, expressions.Elemwise) or literal_values(step) is not None
            if not (is_by_row or step._name == self._name):
                return self.table
        return self.table.where(self._condition(parent.predicate))

    def _condition(self, predicate: Any) -> Condition:
        """One that holds wherever the predicate does."""
        if isinstance(predicate, expressions.And | expressions.Or):
            left = self._condition(predicate.left)
            right = self._condition(predicate.right)
            if isinstance(predicate, expressions.Or):
                return left + right if len(left + right) <= _MOST_ALTERNATIVES else _ALWAYS
            both = tuple(first + second for first, second in product(left, right))
            return both if len(both) <= _MOST_ALTERNATIVES else left
        subject, *limits = getattr(predicate, "operands", None) or [None]
        is_column = isinstance(subject, expressions.Projection) and subject.ndim == 1
        if not is_column or subject.frame._name != self._name:
            return _ALWAYS
        (column,) = subject.columns
        if isinstance(predicate, expressions.Isin):
            return _one_of(column, literal_values(limits[0]))
        if any(isinstance(limit, expressions.Expr) for limit in limits):
            return _ALWAYS
        if isinstance(predicate, expressions.Between):
            return ((Between(column, predicate.left, predicate.right),),)
        has_low = isinstance(predicate, expressions.EQ | expressions.GE | expressions.GT)
        has_high = isinstance(predicate, expressions.EQ | expressions.LE | expressions.LT)
        if not (has_low or has_high):
            return _ALWAYS
        return (
            (Between(column, limits[0] if has_low else None, limits[0] if has_high else None),),
        )


def _one_of(column: Any, values: list[Any] | None) -> Condition:
    if values is None or len(values) > _MOST_ALTERNATIVES:
        return _ALWAYS
    return tuple((Between(column, value, value),) for value in values)
