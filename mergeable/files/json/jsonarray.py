"""JSON records in an array, or over several lines each, as one record a line."""

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import kernel
from mergeable.files.text.window import SMALL, LineError

_QUOTE, _SLASH, _COMMA, _SPACE, _NEWLINE = b'"\\, \n'
_BRACE, _BRACKET = b"{["  # each closing one is two more


class Unwrapping:
    """A `Filter`. It follows only strings and brackets; the records are checked later."""

    def __init__(self) -> None:
        self._state = np.zeros(4, np.int64)

    def __call__(self, data: bytes, last: bool) -> bytes:
        unwrap = _unwrap if len(data) > SMALL // 16 else vars(_unwrap)["py_func"]
        unwrap(np.frombuffer(text := bytearray(data), np.uint8), self._state)
        if last and self._state.any():
            raise LineError("the JSON is cut short")
        return bytes(text)


@kernel
def _unwrap(text: Array, state: Array) -> None:
    """The array's commas and its end become newlines, and newlines inside it or a record spaces."""
    depth, in_array, in_string, escaped = state[0], state[1], state[2], state[3]
    for i in range(len(text)):
        byte = text[i]
        if in_string:
            in_string, escaped = int(escaped or byte != _QUOTE), int(not escaped and byte == _SLASH)
        elif byte == _QUOTE:
            in_string = 1
        elif byte == _BRACKET and not depth and not in_array:
            text[i], in_array = _SPACE, 1
        elif byte in (_BRACE, _BRACKET):
            depth += 1
        elif depth and (byte == _BRACE + 2 or byte == _BRACKET + 2):
            depth -= 1
        elif in_array and not depth and (byte == _COMMA or byte == _BRACKET + 2):
            text[i], in_array = _NEWLINE, int(byte == _COMMA)
        elif (depth or in_array) and (byte == _NEWLINE or byte == 13):
            text[i] = _SPACE
    state[0], state[1], state[2], state[3] = depth, in_array, in_string, escaped
