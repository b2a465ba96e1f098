"""Polars' categorical columns. Its own export numbers their codes anew, which takes several times
as long as sketching them.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import kernel, u64
from mergeable.values.encoders import arrow_numbers
from mergeable.values.inplace import arrow_valid, valid_bit

_WORTH_IT = 2**16  # rows


def polars_to_arrow(series: Any) -> pa.ChunkedArray:
    """Codes stay as they are. Each one's label is that of a row that has it, which holds however
    a version of Polars keeps its categories.
    """
    if len(series) < _WORTH_IT or str(series.dtype.base_type()) not in ("Categorical", "Enum"):
        return pa.chunked_array(series)
    codes = series.to_physical()
    if (highest := codes.max()) is None or highest > len(series) // 64:
        return pa.chunked_array(series)
    rows, first, chunks = np.zeros(highest + 1, np.int64), 0, pa.chunked_array(codes).chunks
    for chunk in chunks:
        _note_rows(frozen(arrow_numbers(chunk)), arrow_valid(chunk), first, rows)
        first += len(chunk)
    labels = pa.chunked_array(series.gather(rows).cast(str).fill_null("")).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(c, labels, safe=False) for c in chunks])


@kernel
def _note_rows(codes: Array, valid: Array, first: int, rows: Array) -> None:
    last = u64(len(rows) - 1)
    for i in range(u64(len(codes))):
        if valid_bit(valid, i):
            rows[min(u64(codes[i]), last)] = u64(first) + i
