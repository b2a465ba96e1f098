"""OpenTelemetry's exponential histograms, whose buckets lie on the same grid as a DDSketch's.

`format.py` reads and writes them. On the way they are `Points`, which `points.py` makes from JSON
or objects and `protobuf.pyx` from bytes, and which `filling.py` turns into sketches. `requests.py`
finds the points in whole export requests.
"""

from mergeable.interop.otlp.format import Otlp, from_otlp, to_otlp

__all__ = ["Otlp", "from_otlp", "to_otlp"]
