"""An update and a merge each have two steps: a check that may raise, and a commit that cannot.

A combinator checks all its members before it commits any. That is why a call that fails changes
nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

Commit = Callable[[], None]


class Staged(NamedTuple):
    """A batch that has been checked: what it will add to the counts, and its commit."""

    n: int
    nulls: int
    commit: Commit
    dropped: int = 0  # A clock turned so many rows away.

    def then(self, step: Commit) -> "Staged":
        """With one more step after the commit."""
        return self._replace(commit=in_sequence([self.commit, step]))


def in_sequence(steps: list[Commit]) -> Commit:
    def commit() -> None:
        for step in steps:
            step()

    return commit
