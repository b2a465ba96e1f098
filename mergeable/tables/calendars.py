"""Days and months in a time zone. Every time here is an int64 of seconds since 1970.

An instant counts them in UTC, and a local time as the zone's clocks do. Without a zone, the two are
the same.
"""

import numpy as np

from mergeable.core.arrays import Array

DAY_SECONDS = 86_400
# Zones are looked up within the years that Python's own datetime has.
_KNOWN_YEARS = np.array(["0002", "9999"], "M8[s]").view(np.int64)


def local_times(instants: Array, zone: str | None) -> Array:
    return instants + _offsets(instants, zone)


def instants_of(local: Array, zone: str | None, *, latest: bool) -> Array:
    """When the clocks show these times. Of a time that they show twice, it gives the first or the
    `latest`. One that they skip moves on by the length of the gap, or back if that would change its
    date. So a day without a midnight starts at one o'clock.
    """
    before = local - _offsets(local - DAY_SECONDS, zone)
    after = local - _offsets(local + DAY_SECONDS, zone)
    shown = local_times(before, zone)
    takes_after = (local_times(after, zone) == local) & (latest | (shown != local))
    takes_after |= shown // DAY_SECONDS != local // DAY_SECONDS
    return np.where(takes_after, after, before)


def months_of(local: Array) -> Array:
    """The month of each time, counted from January 1970."""
    return local.view("M8[s]").astype("M8[M]").view(np.int64)


def month_starts(months: Array) -> Array:
    return months.view("M8[M]").astype("M8[s]").view(np.int64)


def months_earlier(local: Array, count: int) -> Array:
    """As in SQL, a month before the 31st of March is the last of February."""
    months = months_of(local)
    days, time_of_day = np.divmod(local - month_starts(months), DAY_SECONDS)
    same_day = month_starts(months - count) + days * DAY_SECONDS
    last_day = month_starts(months - count + 1) - DAY_SECONDS
    return np.minimum(same_day, last_day) + time_of_day


def _offsets(instants: Array, zone: str | None) -> Array:
    """How far the zone's clocks are ahead of UTC."""
    if zone in (None, "UTC"):
        return np.zeros_like(instants)
    import pandas as pd  # Arrow's own rules for zones end in 2037.

    known = np.clip(instants, *_KNOWN_YEARS)
    shown = pd.DatetimeIndex(known.view("M8[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
    offsets: Array = shown.to_numpy().view(np.int64) - known
    return offsets
