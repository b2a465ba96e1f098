"""Old names, until their users import them from `arrow.py`, `numpy.py` and `columns.py`."""

from mergeable.ingest.arrow import ArrowColumn, from_arrow  # noqa: F401
from mergeable.ingest.columns import from_codes, joined  # noqa: F401
from mergeable.ingest.numpy import NumpyColumn  # noqa: F401
