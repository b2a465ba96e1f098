"""Old names, until their users import them from `arrow.py` and `inplace.py`."""

from mergeable.values import arrow
from mergeable.values.arrow import (  # noqa: F401
    arrow_missing,
    arrow_numbers,
    arrow_ticks,
    decimal_limbs,
    fixed_width,
    string_buffers,
)
from mergeable.values.inplace import numpy_keys  # noqa: F401


def arrow_keys(array, missing=None):
    return arrow.arrow_keys(array)
