"""Files as delayed partitions."""

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task
from dask.tokenize import tokenize

from mergeable.files.pieces import Files, Piece
from mergeable.files.reader import FileReader, Request


def file_partitions(files: Files, request: Request) -> tuple[list[Delayed], list[FileReader]]:
    """A partition for each piece of the files, and the reader of each."""
    pieces = files.pieces(request)
    name = f"read-{tokenize(files.identity(), repr(request))}"
    tasks = {
        (name, index): Task((name, index), Piece, piece.reader, piece.span)
        for index, piece in enumerate(pieces)
    }
    graph = HighLevelGraph.from_collections(name, tasks)  # type: ignore[arg-type]
    return [Delayed(key, graph, layer=name) for key in tasks], [piece.reader for piece in pieces]
