"""The values that the scanner has kept, as columns."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.files.json.scanner import Records, Token
from mergeable.values.arrow import arrow_numbers, string_buffers

_SAFE_LENGTH = 18  # Any integer of so many characters fits in 64 bits.
_as_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def columns_of(
    records: Records, count: int, exact_types: bool, flat: bool
) -> Iterator[pa.Array | list[Any]]:
    """For each of the wanted fields, an Arrow array if one type holds its values, or else a list.

    With `exact_types`, integers do not become floats. If `flat`, an object is null, since its
    fields are columns of their own, and an array counts as its text.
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
        elif met == {Token.REAL} or (met == {Token.INTEGER, Token.REAL} and not exact_types):
            floats = texts.cast(pa.float64())
            are_exact = (np.abs(arrow_numbers(floats)[present]) < 2**53).all()
            yield floats if are_exact else _objects(texts, tokens, flat)
        else:
            yield _objects(texts, tokens, flat)


def _objects(texts: pa.Array, tokens: Array, flat: bool) -> list[Any]:
    values = np.array(texts.view(pa.binary()).to_pylist(), object)
    are_strings = np.isin(tokens, (Token.STRING, Token.BROKEN_STRING))
    if flat:
        tokens = np.where(tokens == Token.OBJECT, Token.NONE, tokens)
        values[tokens == Token.NONE] = None
    values[are_strings] = [text.decode("utf-8", "surrogatepass") for text in values[are_strings]]
    others = ~are_strings & (tokens != Token.NONE)
    parsed = json.loads(b"[" + b",".join(values[others]) + b"]")
    if flat:
        parsed = [_as_json(value) if type(value) is list else value for value in parsed]
    values[others] = np.fromiter(parsed, object, len(parsed))
    return list(values.tolist())
