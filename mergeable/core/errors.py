"""Every error derives from `SketchError` and from the built-in that fits it."""

from collections.abc import Iterator
from contextlib import contextmanager


class SketchError(Exception):
    """The base of every error that this library raises."""


class IncompatibleError(SketchError, ValueError):
    """Two sketches cannot be combined; the message names what differs."""


class FormatError(SketchError, ValueError):
    """The bytes are not a whole, consistent sketch that this release can read."""


class NotMergeableError(SketchError, TypeError):
    """The sketch is sequential: no small-space merge exists for it."""


class BadValueError(SketchError, ValueError):
    """A parameter, value or weight is out of range."""


class LengthError(BadValueError):
    """Columns that belong together differ in length."""


class BadTypeError(SketchError, TypeError):
    """A parameter, value or weight has an unsupported type."""


class CounterOverflowError(SketchError, OverflowError):
    """A counter would leave the range of its type."""


class MissingError(SketchError, KeyError, ValueError):
    """A column, member or group does not exist."""

    def __str__(self) -> str:
        return Exception.__str__(self)  # KeyError would put the message in quotes


class NoFileError(SketchError, FileNotFoundError):
    """A path, folder or glob leads to no file."""


class ClockWarning(UserWarning):
    """Rows were dropped for their times, or a time looks wrong."""


class CapacityWarning(UserWarning):
    """A sketch holds far more than it was made for, so its answers are worse than was asked."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any `SketchError` raised inside."""
    try:
        yield
    except SketchError as error:
        error.args = (f"{place}: {error}",)
        raise


@contextmanager
def combining(name: str) -> Iterator[None]:
    """Values whose types do not go together make two sketches of the class `name` incompatible."""
    try:
        yield
    except BadTypeError as error:
        raise IncompatibleError(f"cannot combine {name} sketches: {error}") from None
