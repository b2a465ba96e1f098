"""The hashes that a distinct counter can use: ours, and those of other systems, a file each."""

from mergeable.distinct.dialects import datasketches, iceberg
from mergeable.distinct.dialects.dialect import Dialect

OURS = "xxh3"
DIALECTS: dict[str, Dialect] = {
    "datasketches": datasketches.UTF8,
    "datasketches-utf16": datasketches.UTF16,
    "iceberg": iceberg.ICEBERG,
}
