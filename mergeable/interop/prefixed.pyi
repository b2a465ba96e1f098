from mergeable.core.arrays import Array
from mergeable.interop.blobs import Blobs

def read_strings(blobs: Blobs, starts: Array, counts: Array) -> tuple[Array, Array, Array]: ...
