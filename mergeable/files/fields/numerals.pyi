from enum import IntFlag

from mergeable.core.arrays import Array
from mergeable.values.layouts import InPlace

class Numeral(IntFlag):
    TEXT = 0
    INTEGER = 1
    FLOAT = 2
    LONG_INTEGER = 3
    LONG_FLOAT = 4

def are_all_text(strings: InPlace, decimal_comma: bool) -> bool: ...
def classify(strings: InPlace, decimal_comma: bool) -> tuple[Array, Array, set[Numeral]]: ...
