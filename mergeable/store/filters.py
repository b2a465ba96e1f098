"""Conditions on keys, as tests of a part's ranges and as filters on its rows.

They only save work: dask applies the user's own condition afterwards. So a condition may let too
much through, but never too little.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.dask.pushdown import Between, Condition
from mergeable.store.keytypes import KeyTypes, stored_type
from mergeable.store.layout import Share
from mergeable.store.parts import Ordinal, Part, is_ordered, ordinals


def on_stored_keys(condition: Condition, types: KeyTypes) -> Condition:
    """The condition with ordinals as its limits, less what it says of any other column."""

    def converted(tests: Iterable[Between]) -> Iterable[Between]:
        for column, low, high in tests:
            if (kind := types.get(str(column))) is not None and is_ordered(stored_type(kind)):
                test = Between(str(column), _ordinal(low, kind), _ordinal(high, kind))
                if (test.low, test.high) != (None, None):
                    yield test

    return tuple(tuple(converted(tests)) for tests in condition)


def _ordinal(value: Any, kind: pa.DataType) -> Ordinal:
    """None if the value is not of the key's kind. Rounding is safe, as limits are inclusive."""
    zone = getattr(kind, "tz", None)
    try:
        if isinstance(value, str) and pa.types.is_timestamp(kind):
            value = pd.Timestamp(value)
            value = value if value.tzinfo else value.tz_localize(zone)
        if value is None or (getattr(value, "tzinfo", None) is None) != (zone is None):
            return None
        return ordinals(pa.array([value], kind).cast(stored_type(kind)))[0].as_py()
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None


def may_meet(part: Part, condition: Condition) -> bool:
    return any(all(_may_pass(part, test) for test in tests) for tests in condition)


def _may_pass(part: Part, test: Between) -> bool:
    _, low, high = part.range_of(test.column)
    if low is None:
        return part.has_values(test.column)
    return (test.low is None or test.low <= high) and (test.high is None or low <= test.high)


def row_filter(share: Share, conditions: Iterable[Condition], types: KeyTypes) -> pc.Expression:
    """The rows of a share that may meet all the conditions."""

    def compared(key: str, comparison: Any, limit: Ordinal) -> pc.Expression:
        if limit is None:
            return pc.scalar(True)
        return comparison(pc.field(key), pa.scalar(limit, stored_type(types[key])))

    def passes(test: Between) -> pc.Expression:
        above = compared(test.column, operator.ge, test.low)
        return above & compared(test.column, operator.le, test.high)

    def meets(condition: Condition) -> pc.Expression:
        alternatives = (_all(map(passes, tests)) for tests in condition)
        return reduce(operator.or_, alternatives, pc.scalar(False))

    tests = list(map(meets, conditions))
    if share.key is not None:
        tests.append(
            pc.field(share.key).is_null() if share.is_null else pc.field(share.key).is_valid()
        )
        tests.append(compared(share.key, operator.ge, share.start))
        tests.append(compared(share.key, operator.lt, share.stop))
    return _all(tests)


def _all(tests: Iterable[pc.Expression]) -> pc.Expression:
    return reduce(operator.and_, tests, pc.scalar(True))
