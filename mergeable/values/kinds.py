"""The kinds of value. Two values of different kinds are never the same item."""

from enum import IntEnum


class Kind(IntEnum):
    """The numbers are part of the byte format and of the hash."""

    NULL = 0
    INT = 1  # This is a whole number that fits int64.
    UINT = 2  # This is a larger whole number that fits uint64.
    FLOAT = 3  # This is any other number that a float64 holds exactly.
    DECIMAL = 4  # This is any other number.
    TEXT = 5
    BYTES = 6
    TIMESTAMP = 7  # A timestamp has no time zone.
    INSTANT = 8  # An instant is a timestamp with a time zone.
    DATE = 9
    DURATION = 10
    TIME = 11  # This is a time of day.
    UUID = 12
    TUPLE = 13  # A struct is a tuple too.
    PERIOD = 14
    INTERVAL = 15
    LIST = 16
