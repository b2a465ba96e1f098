"""pandas' periods and intervals as values. pandas is imported only to hand one back."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array


def is_period(value: Any) -> bool:
    return type(value).__name__ == "Period" and hasattr(value, "ordinal")


def is_interval(value: Any) -> bool:
    return type(value).__name__ == "Interval" and hasattr(value, "closed")


def period_payloads(frequency: str, ordinals: Array) -> Array:
    """A row of bytes for each period. Those of one frequency sort as the periods do."""
    prefix = np.frombuffer(frequency.encode() + b"\0", np.uint8)
    biased = (ordinals.view(np.uint64) ^ np.uint64(2**63)).astype(">u8").view(np.uint8)
    return np.hstack([np.tile(prefix, (len(ordinals), 1)), biased.reshape(-1, 8)])


def period_payload(period: Any) -> bytes:
    return period_payloads(period.freqstr, np.array([period.ordinal], np.int64)).tobytes()


def to_period(payload: bytes) -> Any:
    import pandas as pd

    ordinal = int.from_bytes(payload[-8:], "big") - 2**63
    return pd.Period(ordinal=ordinal, freq=payload[:-9].decode())


def interval_fields(interval: Any) -> tuple[object, object, str]:
    return interval.left, interval.right, interval.closed


def to_interval(left: Any, right: Any, closed: str) -> Any:
    import pandas as pd

    def end(value: Any) -> Any:
        """An interval takes only the times of pandas itself."""
        if hasattr(value, "tzinfo"):
            return pd.Timestamp(value)
        return pd.Timedelta(value) if hasattr(value, "total_seconds") else value

    return pd.Interval(end(left), end(right), closed)
