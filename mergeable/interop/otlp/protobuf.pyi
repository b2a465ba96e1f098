from mergeable.core.arrays import Array
from mergeable.interop.blobs import Blobs
from mergeable.interop.otlp.points import Points

def from_protobuf(blobs: Blobs) -> Points: ...
def to_protobuf(points: Points) -> tuple[Array, Array]: ...

NO_RECORDED_VALUE: int
ONE_POINT: str
