"""The Parquet files of a store, which are called parts, and what the log knows of each."""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mergeable.core.errors import FormatError, NoFileError
from mergeable.store.folder import Folder
from mergeable.store.keytypes import KeyTypes, stored_type, to_stored

_ROW_GROUP_BYTES = 2**22  # A filter on the first key skips the other row groups of a part.
_LONGEST_LIMIT = 256  # The log does not get a longer text as the lowest or highest key.
_DAYS_OF_ISO = range(-719_162, 2_932_897)  # These are the years 1 to 9999, counted from 1970.
_DAY = 86_400 * 10**6

# A key as it is compared: text, or the integer that stands for a number, a date or a time.
Ordinal = Any


class KeyRange(NamedTuple):
    """What one key column of a part holds. A limit is None if it is not known."""

    nulls: int | None = None
    low: Ordinal = None
    high: Ordinal = None


@dataclass(frozen=True)
class Part:
    path: str  # This is relative to the store's folder.
    size: int
    rows: int | None
    ranges: Mapping[str, KeyRange] = field(default_factory=dict)

    def range_of(self, key: str) -> KeyRange:
        return self.ranges.get(key, KeyRange())

    def has_values(self, key: str) -> bool:
        """Whether the key may be other than null in some row."""
        return self.rows is None or self.range_of(key).nulls != self.rows

    def statistics(self, types: KeyTypes) -> str:
        """As Delta's log has them."""
        lows = {}
        highs = {}
        for key, (_, low, high) in self.ranges.items():
            if low is not None:
                lows[key] = _spelled(low, stored_type(types[key]))
                highs[key] = _spelled(high, stored_type(types[key]))
        known = [key for key in lows if None not in (lows[key], highs[key])]
        return json.dumps(
            {
                "numRecords": self.rows,
                "nullCount": {key: each.nulls for key, each in self.ranges.items()},
                "minValues": {key: lows[key] for key in known},
                "maxValues": {key: highs[key] for key in known},
            }
        )


Parts = tuple[Part, ...]  # These make up one sketch table, which has no key in two rows.


def is_ordered(kind: pa.DataType) -> bool:
    """Whether keys that are stored in this type have ranges."""
    return pa.types.is_integer(kind) or pa.types.is_temporal(kind) or pa.types.is_string(kind)


def ordinals(values: Any) -> Any:
    """An array or a scalar of stored keys, with dates and times as integers."""
    if not pa.types.is_temporal(values.type):
        return values
    return values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())


def _spelled(value: Ordinal, kind: pa.DataType) -> Any:
    """A limit as Delta writes it, which cuts times to milliseconds; None if it cannot."""
    if pa.types.is_date(kind):
        return str(np.datetime64(value, "D")) if value in _DAYS_OF_ISO else None
    if pa.types.is_timestamp(kind):
        text = f"{np.datetime64(value // 1000, 'ms')}{'Z' if kind.tz else ''}"
        return text if value // _DAY in _DAYS_OF_ISO else None
    return None if isinstance(value, str) and len(value) > _LONGEST_LIMIT else value


def write_part(table: pa.Table, keys: Sequence[str], folder: Folder, inside: str) -> Part:
    """Write a sketch table to a new file, in a folder `inside` the store's.

    A key that is null in all its rows is left out, so that it fixes no type.
    """
    columns = dict(zip(table.column_names, table.columns, strict=True))
    ranges = {}
    for key in keys:
        ranges[key] = KeyRange(columns[key].null_count)
        if columns[key].null_count == len(table):
            del columns[key]
            continue
        columns[key] = to_stored(columns[key])
        if is_ordered(columns[key].type):
            low, high = pc.min_max(ordinals(columns[key])).as_py().values()
            ranges[key] = ranges[key]._replace(low=low, high=high)
    written = [key for key in keys if key in columns]
    stream = pa.BufferOutputStream()
    pq.write_table(
        pa.table(columns),
        stream,
        row_group_size=max(len(table) * _ROW_GROUP_BYTES // max(table.nbytes, 1), 1),
        use_dictionary=written,
        write_statistics=written,
        write_page_checksum=True,
        store_schema=False,
    )
    data = stream.getvalue().to_pybytes()
    path = f"{inside}/{secrets.token_hex(8)}.parquet"
    folder.write(path, data)
    return Part(path, len(data), len(table), ranges)


def read_parts(
    folder: Folder,
    parts: Sequence[Part],
    schema: pa.Schema,
    rows: pc.Expression | None = None,
    most_rows: int | None = None,
) -> pa.Table:
    """Some columns of some parts, in the schema's types.

    `rows` selects by keys in their stored types.
    """
    import pyarrow.dataset as ds  # This imports pandas.

    filesystem, root = folder.filesystem()
    stored = pa.schema({each.name: stored_type(each.type) for each in schema})
    paths = [f"{root}/{part.path}" for part in parts]
    try:
        dataset = ds.dataset(
            paths,
            schema=stored,
            format=ds.ParquetFileFormat(page_checksum_verification=True),
            filesystem=filesystem if folder.protocol else None,
        )
        if most_rows is None:
            return dataset.to_table(filter=rows).cast(schema)
        return dataset.head(most_rows, filter=rows, batch_size=most_rows).cast(schema)
    except FileNotFoundError as error:
        raise NoFileError(
            f"{folder.name}: a file of this version is missing, as after vacuum ({error})"
        ) from None
    except (pa.ArrowInvalid, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        if len(parts) > 1:  # Reading them one by one finds the part to name.
            for part in parts:
                read_parts(folder, [part], schema, rows, most_rows)
        raise FormatError(f"{folder.name}/{parts[0].path} cannot be read: {error}") from None
