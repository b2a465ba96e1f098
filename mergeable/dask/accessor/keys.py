"""The forms that `groupby` takes as a key, each as a way to get a partition's keys."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mergeable.core.errors import BadValueError, LengthError


@dataclass(frozen=True)
class Key:
    """Keys come from a column, by position, or from a level of the index, or else are `given`."""

    name: Any
    column: int | None = None
    level: int | None = None
    given: Any = None  # This is an array, a Series, or a function or mapping of the index.
    bins: Any = None  # This is a `pd.Grouper` with a frequency.

    def of(self, frame: Any) -> Any:
        """The key of each row, as a Series or an Index."""
        if self.column is not None:
            keys = frame.iloc[:, self.column]
        elif self.level is not None:
            keys = frame.index.get_level_values(self.level)
        elif isinstance(self.given, pd.Series):
            aligned = self.given.index.equals(frame.index)
            keys = self.given if aligned else _realigned(self.given, frame.index)
        elif isinstance(self.given, Mapping):
            keys = frame.index.map(self.given.get)
        elif callable(self.given):
            keys = frame.index.map(self.given)
        elif len(self.given) == len(frame):
            keys = pd.Series(self.given)
        else:
            raise LengthError(f"by has {len(self.given)} keys for {len(frame)} rows")
        keys = keys.to_flat_index() if isinstance(keys, pd.MultiIndex) else keys
        return keys if self.bins is None else _binned(keys, self.bins)


def plain_bins(grouper: Any) -> Any:
    """A `pd.Grouper` with a frequency, without the column or level that it names."""
    bins = copy.copy(grouper)
    bins.key = bins.level = None
    return bins


def require_fixed_bins(grouper: Any, dtype: Any) -> None:
    """Raise if a Grouper's bins would start where the data does, and so differ by partition."""
    freq = grouper.freq
    if dtype.kind == "m":
        floating = True
    elif not isinstance(freq, pd.offsets.Tick) or isinstance(freq, pd.offsets.Day):
        floating = freq.n != 1
    elif grouper.origin == "start_day":
        # Midnights are whole days apart, or whole hours in a time zone.
        seconds = 3600 if getattr(dtype, "tz", None) and str(dtype.tz) != "UTC" else 86_400
        floating = bool(seconds * 10**9 % freq.nanos)
    else:
        floating = grouper.origin in ("start", "end", "end_day")
    if floating:
        raise BadValueError(
            f"bins of {freq.freqstr} start where the data does, which differs between partitions; "
            "give times a length such as '48h' with origin='epoch', or group by your own column"
        )


def _realigned(keys: Any, index: Any) -> Any:
    if keys.dtype.kind in "iu" and np.abs(keys.to_numpy(float, na_value=0)).max(initial=0) > 2**53:
        keys = keys.convert_dtypes()  # Otherwise a gap would turn them into floats.
    return keys.reindex(index)


def _binned(times: Any, bins: Any) -> Any:
    times = pd.Index(times)
    known = np.flatnonzero(~times.isna())
    if not len(known):
        return times
    zone = wall_clock_zone(times, bins.freq)
    clock = times if zone is None else times.tz_localize(None)
    rows = pd.Series(known, clock[known]).sort_index(kind="stable")
    bins = copy.copy(bins)
    if getattr(clock, "tz", None) is not None and bins.origin == "start_day":
        # pandas cannot find the start of a day that has no midnight.
        bins.origin = in_zone(rows.index[:1].tz_localize(None).normalize(), clock.tz)[0]
    sizes = rows.groupby(bins).size()
    labels = sizes.index if zone is None else in_zone(sizes.index, zone)
    return pd.Series(labels.repeat(sizes), rows.to_numpy()).reindex(range(len(times)))


def wall_clock_zone(times: Any, freq: Any) -> Any:
    """The zone of some times, if their bins follow its wall clock, as days and longer ones do."""
    is_fixed = isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)
    return None if is_fixed else getattr(times, "tz", None)


def in_zone(labels: Any, zone: Any) -> Any:
    """Labels from a wall clock as instants. Where a zone skips a midnight, the day starts at the
    end of the gap, and where it has two, at the first.
    """
    return labels.tz_localize(zone, np.ones(len(labels), bool), nonexistent="shift_forward")
