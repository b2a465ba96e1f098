"""The accessor's `quantiles` as a job."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mergeable.compose.bundle import Bundle
from mergeable.compose.frames import scaled_series
from mergeable.core.arrays import Array, ranges
from mergeable.core.errors import BadValueError, SketchError
from mergeable.dask.accessor.jobs import Job, Part, ask
from mergeable.dask.accessor.labels import (
    Groups,
    in_dtype,
    with_level,
)
from mergeable.frequency.misragries import MisraGries
from mergeable.ingest.batches import query_column
from mergeable.ingest.ordinals import ScaledValues
from mergeable.protocol.sketch import Sketch
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.exact import exact_quantiles
from mergeable.quantiles.tails import sharpened
from mergeable.sampling.schema import series

# By key, up to so many rows in memory are answered exactly. Selection is quicker than sketching,
# but its memory grows with the rows.
_MOST_EXACT = 2**25
_STRIDE = 32
_NUMBERS = {"decimal", "integer", "floating", "mixed-integer-float"}
_QUANTITIES = _NUMBERS | {"date", "datetime", "timedelta", "empty"}


@dataclass(frozen=True)
class Quantiles(Job):
    qs: tuple[float, ...]
    many: bool
    tails: bool  # This says whether a DDSketch goes beside each KLL.

    def run(self, frame: Any) -> Any:
        if not (self.layout.keys and isinstance(frame, pd.DataFrame)):
            return super().run(frame)
        if 0 < len(frame) <= _MOST_EXACT:
            with suppress(SketchError):  # The sketches then report it, with the column's name.
                return self._exactly(frame)
        if self.tails and self._groups_seem_small(frame):
            plain = replace(self, tails=False)
            part = plain._fold(frame, None, plain._plan(self._by()))
            if not any(ask(part.sketch, f"{name}.rank_error").any() for name in self._names()):
                return plain._finish(part)
        return super().run(frame)

    def _exactly(self, frame: Any) -> Any:
        runs, groups = self._divided(frame)
        columns = replace(self, tails=False)._columns(frame, 0)
        answers = [
            exact_quantiles(query_column(column)[0], runs, self.qs) for column in columns.values()
        ]
        return self._labelled(answers, self._dtypes(frame), set(self._unfit(frame)), groups)

    def _dtypes(self, frame: Any) -> dict[str, Any]:
        return {name: each.dtype for name, each in super()._columns(frame, 0).items()}

    def _groups_seem_small(self, frame: Any) -> bool:
        """Whether KLL is likely to hold all the rows of each, and so to need no help."""
        sample = {i: key.of(frame)[::_STRIDE] for i, key in enumerate(self.layout.keys)}
        commonest = MisraGries(len(frame) // _STRIDE + 1).update(sample).top(1)[0]
        return bool(commonest.estimate * _STRIDE <= 3 * self.sketch._parameters()["k"])

    def _fold(self, frame: Any, index: int | None, plan: Sketch) -> Part:
        part = super()._fold(frame, index, plan)
        part.unfit = set(self._unfit(frame))
        part.dtypes |= self._dtypes(frame)
        return part

    def _unfit(self, frame: Any) -> list[int]:
        kinds = {p: pd.api.types.infer_dtype(frame.iloc[:, p].dropna()) for p in self.layout.unsure}
        return [place for place, kind in kinds.items() if kind not in _QUANTITIES]

    def _columns(self, frame: Any, index: int) -> dict[str, Any]:
        table = super()._columns(frame, index)
        unfit = self._unfit(frame)
        blank = pd.Series(np.full(len(frame) if unfit else 0, np.nan))
        coded = {
            name: blank if place in unfit else _coded(table[name])
            for name, place in zip(table, self.layout.values, strict=True)
        }
        for name in table if self.tails else ():
            coded[_tail(name)] = _measurable(table[name])
        return coded

    def _plan(self, by: list[str] | None) -> Sketch:
        members = {name: self.sketch.on(name) for name in self._names()}
        if self.tails:
            members |= {_tail(name): DDSketch().on(_tail(name)) for name in self._names()}
        return Bundle(**members).on(by=by)

    def _answers(self, sketch: Any, name: str) -> ScaledValues:
        answers: ScaledValues = ask(sketch, f"{name}.quantile", list(self.qs))
        if not self.tails:
            return answers
        inexact = ask(sketch, f"{name}.rank_error") > 0
        inexact &= ask(sketch, f"{name}.total") == ask(sketch, f"{_tail(name)}.total")
        bounds = ask(sketch, f"{_tail(name)}.bounds", list(self.qs))
        return sharpened(answers, inexact, bounds, self.qs)

    def _merge(self, *parts: Part) -> Part:
        for name in self._names():
            first, *rest = [p.dtypes[name] for p in parts if p.sketch._holds_data()] or [None]
            if any(map(_is_coded, [first, *rest])) and any(dtype != first for dtype in rest):
                raise BadValueError(f"the categories or periods of {name!r} differ by partition")
        return super()._merge(*parts)

    def _present(self, part: Part, groups: Groups | None) -> Any:
        answers = [self._answers(part.sketch, name) for name in self._names()]
        return self._labelled(answers, part.dtypes, part.unfit, groups)

    def _labelled(
        self,
        by_column: list[ScaledValues],
        dtypes: dict[str, Any],
        unfit: set[int],
        groups: Groups | None,
    ) -> Any:
        numbers = np.zeros(1, np.int64) if groups is None else groups.numbers
        columns, kept = [], []
        for i, (name, place) in enumerate(zip(self._names(), self.layout.values, strict=True)):
            answers = by_column[i]
            blank = not any(scale.kind for scale, _ in answers.scales)
            if place not in unfit and not (blank and place in self.layout.unsure):
                columns.append(_decoded(self._listed(answers, numbers), dtypes[name]))
                kept.append(i)
        if not columns:
            raise BadValueError("there is no column of numbers or times to answer for")
        if groups is not None:
            return self._by_column(columns, self._index(groups), kept)
        if self.many:
            return self._by_column(columns, pd.Index(self.qs), kept)
        firsts = [column.tolist()[0] for column in columns]
        if self.layout.single:
            return firsts[0]
        return series(firsts, None).set_axis(self.layout.labels[kept]).rename(self.qs[0])

    def _listed(self, answers: ScaledValues, numbers: Array) -> Any:
        """The quantiles of the numbered groups, end to end. The group -1 has none."""
        width = len(self.qs)
        codes, scales = answers.flattened()
        if (numbers < 0).any():
            codes = np.append(codes, np.zeros(width, np.int64))
        places = ranges(numbers * width, np.full(len(numbers), width))
        return scaled_series(ScaledValues(codes, scales)).take(places).reset_index(drop=True)

    def _index(self, groups: Groups) -> Any:
        if not self.many:
            return groups.index
        count = len(groups.numbers)
        qs = pd.Series(np.tile(self.qs, count))
        return with_level(groups.index, np.arange(count).repeat(len(self.qs)), [qs], [None])


def _tail(name: str) -> str:
    return f"\0{name}"  # No column has this name, and it has no dot that would split it.


def _measurable(column: Any) -> Any:
    """The column if a DDSketch takes it, and otherwise nulls."""
    kind = column.dtype.kind
    if kind == "O" and not _is_coded(column.dtype):
        kind = "f" if pd.api.types.infer_dtype(column.dropna()) in _NUMBERS else kind
    # Longer durations do not fit int64 nanoseconds.
    if kind == "m" and (column.abs() > pd.Timedelta(days=106_000)).any():
        kind = "O"
    return column if kind in "fium" else pd.Series(np.full(len(column), np.nan))


def _is_coded(dtype: Any) -> bool:
    """Whether values of this dtype are ordered by integers that pandas keeps for them."""
    return isinstance(dtype, pd.PeriodDtype) or bool(getattr(dtype, "ordered", False))


def _coded(column: Any) -> Any:
    if not _is_coded(column.dtype):
        return column
    codes = column.array.asi8 if isinstance(column.dtype, pd.PeriodDtype) else column.array.codes
    return pd.Series(pd.arrays.IntegerArray(codes.astype(np.int64), column.isna().to_numpy()))


def _decoded(values: Any, dtype: Any) -> Any:
    if isinstance(dtype, pd.PeriodDtype):
        ordinals = values.astype("Int64").to_numpy(np.int64, na_value=pd.NaT.value)
        return pd.Series(pd.arrays.PeriodArray(ordinals, dtype))
    if _is_coded(dtype):
        return pd.Series(pd.Categorical.from_codes(values.fillna(-1).astype(int), dtype=dtype))
    return in_dtype(values, dtype) if dtype.kind in "Mm" else values
