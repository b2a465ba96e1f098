"""`read_otlp`: OpenTelemetry's export requests as a sketch table."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core import checks, storage
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, naming
from mergeable.core.warning import warn
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Doubt
from mergeable.interop.otlp import Otlp
from mergeable.interop.otlp.points import WHAT, from_fields
from mergeable.interop.otlp.protobuf import from_protobuf
from mergeable.interop.otlp.requests import LEVELS, Sample, Series, requests_in, samples_of
from mergeable.protocol.storing import MAX_BYTES
from mergeable.quantiles.ddsketch.subtraction import were_reset
from mergeable.tables.cells import Cells
from mergeable.tables.combining import combine_cells
from mergeable.tables.packing import end_to_end, flat_cells, placed
from mergeable.tables.pieces import blaming
from mergeable.tables.writing import with_cells
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_BATCH = 2**12  # points that are converted at a time
_OWN_COLUMNS = "metric", "unit", "scope", "temporality", "start_time", "time", "sketch"
_TIME = pa.timestamp("ns", "UTC")


def read_otlp(
    requests: Any,
    *,
    intervals: bool | None = None,
    relative_error: float = 0.01,
    max_bins: int = 13_000,
    max_bytes: int = MAX_BYTES,
    storage_options: storage.Options = None,
) -> pa.Table:
    """A row for each point of the exponential histograms in OTLP export requests.

    The columns are `metric`, `unit`, `scope`, one for each attribute, `temporality`, `start_time`,
    `time`, and `sketch`, whose cells are `DDSketch`es. Other kinds of metrics are passed over.

    Args:
        requests: A request as a protobuf message, its bytes, JSON text or a dict; the path or URL
            of a file that the collector's file exporter wrote; or a list of any of these.
        intervals: Whether a cumulative point gives only what came since the one before it, so
            that rows can be merged. By default points stay as they are, with a warning if one
            repeats another's values.
        relative_error: As in `DDSketch`. A point's own scale may be coarser.
        max_bins: As in `DDSketch`.
        max_bytes: The most that one file may hold, once it is decompressed.
        storage_options: For the file system of a URL.

    >>> route = {"key": "route", "value": {"stringValue": "/"}}
    >>> point = {"attributes": [route], "count": "3", "positive": {"bucketCounts": ["3"]}}
    >>> metric = {"name": "latency", "exponentialHistogram": {"dataPoints": [point]}}
    >>> table = read_otlp({"resourceMetrics": [{"scopeMetrics": [{"metrics": [metric]}]}]})
    >>> table.select(["metric", "route"]).to_pylist()
    [{'metric': 'latency', 'route': '/'}]
    """
    if not isinstance(intervals, bool | None):
        raise BadTypeError(f"intervals is True, False or None, not {intervals!r}")
    max_bytes = checks.integer("max_bytes", max_bytes, 0)
    rows = _Rows(Otlp(relative_error, max_bins))
    for source in _sources(requests):
        for place, request in _requests_of(source, max_bytes, storage_options):
            with naming(place):
                samples = samples_of(request)
            rows.add(place, samples)
    cells = rows.finish()
    if not cells.size:
        warn("the OTLP requests have no points of exponential histograms, which alone are read")
    numbers, start_times, times = np.array(rows.stamps, np.int64).reshape(-1, 3).T
    series = list(rows.series)
    cumulative = np.array([each.temporality == "cumulative" for each in series], bool)
    previous = _previous_rows(numbers, start_times, times, cumulative[numbers])
    if intervals:
        previous = _without_resets(cells, previous, lambda row: series[numbers[row]].metric)
        cells = _since(cells, previous)
        start_times = np.where(previous >= 0, times[previous], start_times)
    elif intervals is None and (previous >= 0).any():
        warn(
            "some OTLP points are cumulative, so merging them would count values more than once; "
            "pass intervals=True (--intervals) for what came between them, or False to keep them"
        )
    keys = {name: column.take(numbers) for name, column in _series_columns(series).items()}
    keys["start_time"] = pa.array(start_times, _TIME, mask=start_times == 0)
    keys["time"] = pa.array(times, _TIME, mask=times == 0)
    return with_cells(keys, {"sketch": cells})


def _sources(requests: Any) -> Iterable[Any]:
    is_one = isinstance(requests, str | Bytes | Mapping) or not isinstance(requests, Iterable)
    return [requests] if is_one or hasattr(requests, "read") else requests


def _requests_of(
    source: Any, max_bytes: int, options: storage.Options
) -> Iterator[tuple[str, Any]]:
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n")[:1] in ("{", "")
    if isinstance(source, Mapping) or (
        hasattr(source, "resource_metrics") and hasattr(source, "SerializeToString")
    ):
        yield "the request", source
    elif is_text or isinstance(source, Bytes):
        yield from requests_in(source if is_text else bytes(source), max_bytes)
    elif isinstance(source, str | os.PathLike):
        name = storage.hide_secrets(str(source))
        with naming(name):
            data = storage.read(source, lambda start: True, options)
            for place, request in requests_in(data, max_bytes):
                yield f"{name}, {place}", request
    else:
        raise BadTypeError(
            "expected an OTLP request as a protobuf message, bytes, JSON or a dict, or a file's "
            f"path, not {type(source).__name__}"
        )


class _Rows:
    """The table so far. Points wait until enough have come to be converted together."""

    def __init__(self, format: Otlp) -> None:
        self.series: dict[Series, int] = {}  # each with its number
        self.stamps: list[tuple[int, int, int]] = []  # a row's series, start time and time
        self._format = format
        self._template = format.template(0)
        self._cells: list[Keys] = []
        self._waiting: list[Sample] = []
        self._places: list[str] = []  # the request of each row
        self._doubts: list[Doubt] = []

    def add(self, place: str, samples: list[Sample]) -> None:
        for sample in samples:
            if len(self._waiting) == _BATCH or not self._suits_batch(sample):
                self._convert()
            number = self.series.setdefault(sample.series, len(self.series))
            self.stamps.append((number, sample.start_time, sample.time))
            self._places.append(place)
            self._waiting.append(sample)

    def finish(self) -> Keys:
        """The column of cells."""
        self._convert()
        self._format.warn_of_rows(self._doubts, self._place)
        return end_to_end(self._cells, sum(len(part.data) for part in self._cells))

    def _suits_batch(self, sample: Sample) -> bool:
        """A batch is all protobuf or all JSON."""
        return not self._waiting or type(sample.point) is type(self._waiting[0].point)

    def _place(self, row: int) -> str:
        return f"{self._places[row]}, metric {list(self.series)[self.stamps[row][0]].metric!r}"

    def _convert(self) -> None:
        if not self._waiting:
            return
        points = [sample.point for sample in self._waiting]
        rows = np.arange(len(self.stamps) - len(points), len(self.stamps))

        def read(first_rows: Array) -> Any:
            some = points[: len(first_rows)]
            if not isinstance(some[0], bytes):
                return self._format.read_points(from_fields(some))
            blobs = Blobs.of(WHAT, Keys.of_pairs([(Kind.BYTES, point) for point in some]))
            return self._format.read_points(from_protobuf(blobs))

        flat, doubt = blaming(rows, self._place, read)
        if doubt is not None:
            self._doubts.append(doubt._replace(rows=rows[doubt.rows]))
        self._cells.append(flat_cells(self._template, flat))
        self._waiting = []


def _previous_rows(series: Array, start_times: Array, times: Array, cumulative: Array) -> Array:
    """For each row, the latest point whose values it repeats, or -1 if there is none.

    A sender that starts its counts again says so with a new start time.
    """
    order = np.lexsort((times, start_times, series))
    earlier = order[:-1]
    later = order[1:]
    same_run = (series[earlier] == series[later]) & (start_times[earlier] == start_times[later])
    previous = np.full(len(series), -1)
    previous[later] = np.where(same_run & cumulative[later], earlier, -1)
    return previous


def _without_resets(cells: Keys, previous: Array, metric_of: Callable[[int], str]) -> Array:
    """`previous` without the points that a counter reset lies after, although no time said so."""
    opened = Cells(cells, "row {}".format)
    resets = np.zeros(cells.size, bool)
    for rows in opened.pieces(np.flatnonzero(previous >= 0)):
        resets[rows] = were_reset(opened.open(rows), opened.open(previous[rows]))
    if resets.any():
        first = int(np.argmax(resets))
        warn(
            f"row {first}, metric {metric_of(first)!r}: a counter reset, since the point lacks "
            f"values of the one before it. It is kept whole (resets in all: {resets.sum():,})"
        )
    return np.where(resets, -1, previous)


def _since(cells: Keys, previous: Array) -> Keys:
    rows = np.flatnonzero(previous >= 0)
    if not len(rows):
        return cells
    return combine_cells(cells, placed(cells.size, [(rows, cells.take(previous[rows]))]), "-")


def _series_columns(series: list[Series]) -> dict[str, pa.Array]:
    """The key columns, with a row for each series."""
    values: dict[tuple[str, str], list[Any]] = {}
    for number, each in enumerate(series):
        for level, key, _, value in each.attributes:
            if (level, key) not in values:
                values[level, key] = [None] * len(series)
            values[level, key][number] = value
    attributes: dict[str, pa.Array] = {}
    for level, key in sorted(values, key=lambda pair: (LEVELS.index(pair[0]), pair[1])):
        name = key
        while name in attributes or name in _OWN_COLUMNS:
            name = f"{level}.{name}"
        attributes[name] = _attribute_column(values[level, key])

    def own(name: str) -> dict[str, pa.Array]:
        return {name: pa.array([getattr(each, name) for each in series], pa.string())}

    return own("metric") | own("unit") | own("scope") | attributes | own("temporality")


def _attribute_column(values: list[Any]) -> pa.Array:
    """Values of one type keep it, and a mix becomes text."""
    if len({type(value) for value in values if value is not None}) == 1:
        return pa.array(values)
    texts = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
    return pa.array(texts, pa.string())
