"""Other systems' sketches, as ours and back: DataSketches', Iceberg's and OpenTelemetry's.

For whole columns of them, see `import_cells` and `export_cells` in `mergeable.tables`.
"""

from mergeable.interop.frequent import from_frequent_items, to_frequent_items
from mergeable.interop.hll import from_hll, to_hll
from mergeable.interop.kll import from_kll, to_kll
from mergeable.interop.otlp import from_otlp, to_otlp
from mergeable.interop.puffin import read_puffin, write_puffin
from mergeable.interop.theta import from_theta, to_theta

__all__ = [
    "from_frequent_items",
    "from_hll",
    "from_kll",
    "from_otlp",
    "from_theta",
    "read_puffin",
    "to_frequent_items",
    "to_hll",
    "to_kll",
    "to_otlp",
    "to_theta",
    "write_puffin",
]
