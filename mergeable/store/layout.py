"""Dividing the rows of some stored tables into partitions, so that each key is in only one."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from mergeable.store.parts import Ordinal, Part, Parts

PARTITION_BYTES = 2**26
_MOST_READINGS = 3  # Ranges are no better than a shuffle if they read each part so often.
_MOST_EXCESS = 4  # A range may come to so many times `PARTITION_BYTES`.


class _Sized(Protocol):
    @property
    def size(self) -> int: ...


Sized = TypeVar("Sized", bound=_Sized)


class Share(NamedTuple):
    """The rows of some parts in which a key is from `start` to below `stop`, or else is null."""

    parts: list[Part]
    key: str | None = None  # Without one, it has all rows.
    start: Ordinal = None
    stop: Ordinal = None
    is_null: bool = False


def filled_parts(tables: Iterable[Parts]) -> list[Part]:
    return [part for parts in tables for part in parts if part.rows != 0]


def divide(tables: Sequence[Parts], keys: Sequence[str]) -> list[Share] | None:
    """Shares that have no key in common; None if only a shuffle can bring equal keys together."""
    parts = filled_parts(tables)
    if len(tables) == 1 or sum(part.size for part in parts) <= PARTITION_BYTES:
        return [Share(some) for some in neighbours(parts)] or [Share([])]
    return next(filter(None, (_by_range(parts, key) for key in keys)), None)


def neighbours(items: Iterable[Sized]) -> list[list[Sized]]:
    """The items in their order, as many together as fit in a partition."""
    groups: list[list[Sized]] = []
    room = 0
    for item in items:
        if not groups or item.size > room:
            groups.append([])
            room = PARTITION_BYTES
        groups[-1].append(item)
        room -= item.size
    return groups


def _by_range(parts: list[Part], key: str) -> list[Share] | None:
    """This suits a key such as the day, of which each source has only a few."""
    valued = [part for part in parts if part.has_values(key)]
    if not valued or any(part.range_of(key).low is None for part in valued):
        return None
    valued.sort(key=lambda part: part.range_of(key).low)
    cuts = sorted({some[0].range_of(key).low for some in neighbours(valued)})[1:]
    shares = [Share([], key, *ends) for ends in zip([None, *cuts], [*cuts, None], strict=True)]
    loads = [0.0] * len(shares)
    allowance = _MOST_READINGS * sum(part.size for part in parts)
    for part in valued:
        _, low, high = part.range_of(key)
        places = range(bisect_right(cuts, low), bisect_right(cuts, high) + 1)
        allowance -= len(places) * part.size
        if allowance < 0:
            return None
        for place in places:
            shares[place].parts.append(part)
            loads[place] += part.size / len(places)
    if with_nulls := [part for part in parts if part.range_of(key).nulls != 0]:
        shares.append(Share(with_nulls, key, is_null=True))
        loads.append(sum(part.size * _share_of_nulls(part, key) for part in with_nulls))
    return shares if max(loads) <= _MOST_EXCESS * PARTITION_BYTES else None


def _share_of_nulls(part: Part, key: str) -> float:
    nulls = part.range_of(key).nulls
    return nulls / part.rows if nulls and part.rows else 1
