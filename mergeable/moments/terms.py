"""A column as the terms of a sum: floats, or integers with a number of decimal places.

A time is such a decimal too, of microseconds.
"""

from decimal import Context, Decimal
from enum import IntFlag
from itertools import repeat
from operator import attrgetter, methodcaller
from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, objects
from mergeable.core.errors import BadValueError
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Ordinals, Scale
from mergeable.values import times
from mergeable.values.kinds import Kind
from mergeable.values.numbers import fit_one_word
from mergeable.values.styles import style

NUMBERS = Scale(Kind.INT)  # Numbers of every type share this scale.
MICROSECOND = times.NANOSECONDS["us"]
_MICROSECONDS_A_DAY = times.DAY // MICROSECOND
_MOST_DIGITS = 75  # An exact number has at most so many digits, and so many places.
_WORDS = 4  # So many words hold that many digits.
_UNROUNDED = Context(prec=_MOST_DIGITS)


class Form(IntFlag):
    """What a group has met beside integers. The numbers are part of the byte format."""

    INTEGERS = 0
    DECIMALS = 1
    FLOATS = 2
    REAL_WEIGHTS = 4


class Terms(NamedTuple):
    words: Array  # Each value has a row of int64: a float's bits, or an integer's lowest words.
    form: Form
    places: int = 0
    rows: Array | None = None  # These are the block's rows, if the terms are not all of them.


def scale_of(block: Block) -> Scale:
    """What a block's values measure. This raises if `terms_of` could not take them."""
    codes, scale = block.ordinals()
    if scale.kind <= Kind.FLOAT:
        return NUMBERS
    if scale.kind is Kind.DATE and np.abs(codes).max() > INT64_MAX // _MICROSECONDS_A_DAY:
        raise BadValueError("a date is more than 290,000 years from 1970")
    return Scale(scale.kind, zone=scale.zone)


def terms_of(block: Block) -> list[Terms]:
    """There are two parts only where Python's floats come mixed with other numbers."""
    column = block.values
    codes, scale = block.ordinals()
    if scale.kind > Kind.FLOAT:
        return [_of_times(block.ordinals())]
    if (numbers := column.native()) is not None:
        return [_of_array(numbers)]
    if (decimals := _of_arrow_decimals(column)) is not None:
        return [decimals]
    numbers = scale.decode(codes)
    styles = column.keys().styles
    if styles == style("float"):
        return [_of_array(numbers.astype(np.float64))]
    if styles <= style("int") | style("bool") and scale.kind is not Kind.FLOAT:
        return [_of_array(numbers)]
    return _of_objects(objects(column.to_list()), numbers.astype(np.float64))


def _of_array(numbers: Array) -> Terms:
    if numbers.dtype.kind == "f":
        return Terms(numbers.astype(np.float64, copy=False).view(np.int64)[:, None], Form.FLOATS)
    words = numbers.astype(np.int64, copy=False)[:, None]
    if numbers.dtype == np.uint64 and words.min() < 0:  # The top bit is no sign.
        words = np.hstack([words, np.zeros_like(words)])
    return Terms(words, Form.INTEGERS)


def _of_times(values: Ordinals) -> Terms:
    codes, scale = values
    if scale.kind is Kind.DATE:
        return _of_array(codes * _MICROSECONDS_A_DAY)
    if scale.tick == MICROSECOND:
        return _of_array(codes)
    microseconds = codes // MICROSECOND
    if np.array_equal(microseconds * MICROSECOND, codes):
        return _of_array(microseconds)
    return Terms(codes[:, None], Form.DECIMALS, places=3)


def _of_arrow_decimals(column: Column) -> Terms | None:
    """None for another column, or for a type that has more digits than a sum does."""
    base, _, _ = column.resolve(np.zeros(1, np.int64))
    if base.styles_of_type() != style("decimal"):
        return None
    from mergeable.values.arrow import decimal_limbs  # That module loads pyarrow.

    array = column.to_arrow()
    if not 0 <= array.type.scale <= _MOST_DIGITS or array.type.precision > _MOST_DIGITS:
        return None
    return _of_coefficients(decimal_limbs(array), Form.DECIMALS, array.type.scale)


def _of_coefficients(words: Array, form: Form, places: int) -> Terms:
    return Terms(words[:, :1] if fit_one_word(words) else words, form, places)


def _of_objects(items: Array, floats: Array) -> list[Terms]:
    """Python's numbers of any types, each with its nearest float."""
    is_decimal = _are_instances(items, Decimal)
    is_integer = _are_instances(items, int | np.integer | np.bool_)
    items[is_integer] = objects(list(map(Decimal, map(int, items[is_integer]))))
    is_exact = (is_decimal | is_integer) & np.isfinite(floats)
    form = Form.DECIMALS if is_decimal.any() else Form.INTEGERS
    exact = _of_decimals(items[is_exact], form) if is_exact.any() else None
    if exact is None:
        return [_of_array(floats)]
    if is_exact.all():
        return [exact]
    rounded = _of_array(floats[~is_exact])._replace(rows=np.flatnonzero(~is_exact))
    return [exact._replace(rows=np.flatnonzero(is_exact)), rounded]


def _are_instances(items: Array, classes: object) -> Array:
    return np.fromiter(map(isinstance, items, repeat(classes)), bool, len(items))  # type: ignore[arg-type]


def _of_decimals(decimals: Array, form: Form) -> Terms | None:
    """Finite Decimals with the places of the longest, or None if that takes too many digits."""
    places = max(0, -min(map(attrgetter("exponent"), map(Decimal.as_tuple, decimals))))
    whole_digits = max(0, 1 + max(map(Decimal.adjusted, decimals)))
    if whole_digits + places > _MOST_DIGITS:
        return None
    coefficients = map(int, map(_UNROUNDED.scaleb, decimals, repeat(places)))
    packed = map(methodcaller("to_bytes", 8 * _WORDS, "little", signed=True), coefficients)
    words = np.frombuffer(b"".join(packed), np.int64).reshape(-1, _WORDS)
    return _of_coefficients(words, form, places)
