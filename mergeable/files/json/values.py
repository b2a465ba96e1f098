"""The values that the scanner has kept, as columns."""

import json
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.files.fields.parsing import strings
from mergeable.files.json.scanner import TOO_DEEP, Records, Token
from mergeable.values.arrow import arrow_numbers, string_buffers

_SAFE_LENGTH = 18  # Any integer of so many characters fits in 64 bits.
_as_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def columns_of(
    records: Records, count: int, exact_types: bool, flat: bool, as_text: Container[int] = ()
) -> Iterator[pa.Array | list[Any]]:
    """For each of the wanted fields, an Arrow array if one type holds its values, or else a list.

    With `exact_types`, integers do not become floats. If `flat`, an object is null, since its
    fields are columns of their own, and an array counts as its text. The fields whose numbers
    are in `as_text` are forced to be text, so `1.0` must not become `1` there.
    """
    all_tokens = string_buffers(records.strings(count))[1].reshape(records.rows, count)
    for index, tokens in enumerate(all_tokens.T):
        present = tokens != int(Token.NONE)
        texts = records.strings(index, pa.py_buffer(np.packbits(present, bitorder="little")))
        met = set(np.flatnonzero(np.bincount(tokens)).tolist()) - {Token.NONE}
        if not met:
            yield pa.nulls(records.rows)
        elif met == {Token.STRING}:
            yield texts
        elif met == {Token.BOOLEAN}:
            yield texts.cast(pa.bool_())
        elif met == {Token.INTEGER} and np.diff(string_buffers(texts)[0]).max() <= _SAFE_LENGTH:
            yield texts.cast(pa.int64())
        elif index in as_text and met <= {Token.INTEGER, Token.REAL}:
            yield _as_printed(texts, tokens == int(Token.REAL))
        elif met == {Token.REAL} or (met == {Token.INTEGER, Token.REAL} and not exact_types):
            floats = texts.cast(pa.float64())
            are_exact = (np.abs(arrow_numbers(floats)[present]) < 2**53).all()
            yield floats if are_exact else _objects(texts, tokens, flat)
        else:
            yield _objects(texts, tokens, flat)


def _as_printed(numbers: pa.Array, are_real: Array) -> pa.Array:
    """JSON's numbers as Python prints them."""
    bits = pa.py_buffer(np.packbits(are_real, bitorder="little"))
    mask = pa.Array.from_buffers(pa.bool_(), len(numbers), [None, bits])
    reals = arrow_numbers(numbers.filter(mask).cast(pa.float64())).tolist()
    return pc.replace_with_mask(numbers, mask, strings(list(map(repr, reals)), numbers.type))


def _objects(texts: pa.Array, tokens: Array, flat: bool) -> list[Any]:
    values = np.array(texts.view(pa.binary()).to_pylist(), object)
    are_strings = np.isin(tokens, (Token.STRING, Token.BROKEN_STRING))
    if flat:
        tokens = np.where(tokens == Token.OBJECT, Token.NONE, tokens)
        values[tokens == Token.NONE] = None
    values[are_strings] = [text.decode("utf-8", "surrogatepass") for text in values[are_strings]]
    others = ~are_strings & (tokens != Token.NONE)
    try:
        parsed = json.loads(b"[" + b",".join(values[others]) + b"]")
        if flat:
            parsed = [_as_json(value) if type(value) is list else value for value in parsed]
    except RecursionError:
        raise BadValueError(TOO_DEEP) from None
    values[others] = np.fromiter(parsed, object, len(parsed))
    return list(values.tolist())
