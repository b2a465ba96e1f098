"""KLL: quantiles and ranks with a small additive error."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, grown
from mergeable.core.errors import BadValueError
from mergeable.core.fields import Fields, sparse
from mergeable.core.interval import Interval, estimated
from mergeable.core.random import Stream
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import answer, query_column, query_fractions
from mergeable.ingest.blocks import Block
from mergeable.ingest.kinds import Kind
from mergeable.ingest.ordinals import Ordinals, Scale, as_ordinals
from mergeable.ingest.weights import Weights
from mergeable.protocol.buffered import Buffered
from mergeable.protocol.ordered import OfOrdinals
from mergeable.quantiles import compactor
from mergeable.quantiles.bank import QuantileBank
from mergeable.quantiles.compactor import FILLED, HEAD, KEY, MAX, MIN, SIZE, SLACK, TOTAL, VARIANCE

_SHOWN = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


class KLL(OfOrdinals, Buffered):
    """Estimates quantiles and ranks of numbers, timestamps, dates or durations.

    At k=200 a rank is off by at most about 1.3% with 99% confidence, after any merges; the error
    falls as 1 / k, and `rank_error` gives this sketch's own bound. It is exact up to a total
    weight of 3k. Answers are values of the input: integers and timestamps are never rounded,
    unless integers are mixed with floats, or span both negative numbers and those past int64.
    Weights are whole numbers.

    Args:
        k: The accuracy. The sketch holds at most 3k values.
        seed: For the coin flips, which also depend on the data. None gives fresh ones.

    >>> delays = KLL().update([3, 1, 4, 1, 5, 9, 2, 6])
    >>> delays.quantile(0.5), delays.quantile([0, 1]).tolist(), delays.rank(4)
    (3, [1, 9], 0.625)

    Karnin, Lang and Liberty, "Optimal quantile approximation in streams", 2016; the paired coins
    are from Ivkin, Liberty, Lang, Karnin and Braverman, "Streaming quantiles algorithms with
    small space and update time", 2019.
    """

    _weights = Weights.COUNTS
    _may_differ = ("seed",)
    _slack = 4  # times as many items are held within an update: later is cheaper and closer

    def __init__(self, k: int = 200, *, seed: int | None = 0) -> None:
        self.k = checks.integer("k", k, 8, 2**24)
        stream = Stream.start(seed)
        self.seed = stream.seed
        self._words = compactor.blank(stream.key)

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.01, *, seed: int | None = 0) -> Self:
        """A sketch whose ranks are off by at most `epsilon` with probability 1 - `delta`.

        Parts with the very same values and seed err together, and `rank_error` then says how much.
        """
        spread = math.sqrt(2 * math.log(2 / checks.fraction("delta", delta)))
        return cls(max(math.ceil(0.8 * spread / checks.fraction("epsilon", epsilon)), 8), seed=seed)

    def _check(self, block: Block) -> None:
        checks.fits("the total weight", self.total + block.total())
        super()._check(block)

    def _fold(self, block: Block) -> None:
        block = block.present()
        if len(block):
            codes = self._codes(block)
            most = compactor.capacity(self.k)
            room = self._slack * most
            pushes = len(block) * (1 if block.weights is None else 65)
            scratch = self._make_room(min(self._words[SIZE] + pushes, room + 1))
            compactor.update(self._words, codes, block.weights, most, room, scratch)

    def _settle(self) -> None:
        if self._words[SIZE] > (most := compactor.capacity(self.k)):
            compactor.compact(self._words, most, np.empty(self._words[SIZE], np.int64))
            self._words = self._words[: HEAD + most].copy()

    def _add_each(self, values: list[Any]) -> None:
        self._slack = 1
        try:
            self._feed(values)
        finally:
            del self._slack

    def _check_other(self, other: Self) -> None:
        checks.fits("the total weight", self.total + other.total)
        super()._check_other(other)

    def _merge(self, other: Self) -> None:
        other = self._aligned(other)
        scratch = self._make_room(self._words[SIZE] + other._words[SIZE] + 65)
        compactor.merge(self._words, other._words, compactor.capacity(self.k), scratch)

    def _held(self) -> Array:
        return self._words[MIN : MAX + 1 if self.total else MIN]

    def _convert(self, wider: Scale) -> None:
        places = compactor.code_places(self._words)
        self._words[places] = self._scale.convert(self._words[places], wider)

    def _make_room(self, items: int) -> Array:
        """Make room for so many items, and return a buffer that can sort them."""
        self._words = grown(self._words, HEAD + items)
        return np.empty(items, np.int64)

    @property
    @in_turn
    def total(self) -> int:
        """The sum of all weights."""
        return int(self._words[TOTAL])

    @property
    @in_turn
    def min(self) -> Any:
        """The smallest value, exactly; NaN when empty."""
        return self._scale.value(self._words[MIN]) if self.total else math.nan

    @property
    @in_turn
    def max(self) -> Any:
        """The largest value, exactly; NaN when empty."""
        return self._scale.value(self._words[MAX]) if self.total else math.nan

    @in_turn
    def quantile(self, q: Any) -> Any:
        """The smallest value whose inclusive rank reaches `q`; NaN when empty. Takes a batch."""
        return self._quantiles(*query_fractions("q", q))

    @in_turn
    def bounds(self, q: Any, confidence: float = 0.95) -> Interval:
        """Values that enclose the true `q`-quantile with probability `confidence`."""
        (qs, many), error = query_fractions("q", q), self.rank_error(confidence)
        shift = np.where((qs == 0) | (qs == 1), 0, error)  # the extremes are exact
        return Interval(*(self._quantiles(np.clip(qs + s, 0, 1), many) for s in (-shift, shift)))

    @in_turn
    def rank_error(self, confidence: float = 0.99) -> float:
        """How far any one rank may be off, with probability `confidence`; 0.0 while exact."""
        # Hoeffding's inequality, over the compactions and samples that this sketch has made.
        spread = 2 * math.log(2 / (1 - checks.fraction("confidence", confidence)))
        random = math.sqrt(spread * self._words.view(np.float64)[VARIANCE])
        return min(
            (random + int(self._words[SLACK]) + int(self._words[FILLED])) / max(self.total, 1), 1.0
        )

    @in_turn
    def rank(self, x: Any) -> Any:
        """The share of the weight at or below `x`; NaN when empty or for a null. Takes a batch."""
        column, many = query_column(x)
        missing, ranks = column.missing(), np.full(len(column), np.nan)
        rows = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
        if self.total and len(rows):
            ranks[rows] = self._weight_up_to(as_ordinals(column.take(rows)), True) / self.total
        return answer(ranks, many)

    @in_turn
    def cdf(self, xs: Any) -> Any:
        """The rank of each of `xs`, as an array."""
        return self.rank(list(xs) if isinstance(xs, tuple) else xs)

    @in_turn
    def histogram(self, bins: Any = 10) -> tuple[Array, Array]:
        """Estimated weights in bins, and the bins' edges, as `numpy.histogram` gives them.

        `bins` is a number of equal bins from `min` to `max`, or ascending edges.
        """
        column, many = query_column(list(bins) if isinstance(bins, tuple) else bins)
        if many and (len(column) < 2 or column.missing() is not None):
            raise BadValueError("bins needs at least two edges, and no nulls")
        edges = (
            as_ordinals(column, "bins")
            if many
            else self._even_edges(checks.integer("bins", bins, 1))
        )
        if (edges.codes[1:] < edges.codes[:-1]).any():
            raise BadValueError("the edges of bins must be ascending")
        below = self._weight_up_to(edges, False)
        below[-1] = self._weight_up_to(edges, True)[-1]  # the last bin holds its right edge
        return np.diff(below), edges.scale.decode(edges.codes)

    def _quantiles(self, qs: Array, many: bool) -> Any:
        if not self.total:
            return answer(np.full(len(qs), np.nan), many)
        items, weights = compactor.weighted_items(self._words)
        codes = items[np.searchsorted(np.cumsum(weights) / self.total, qs)]
        codes[qs == 0], codes[qs == 1] = self._words[MIN], self._words[MAX]
        return self._scale.decode(codes) if many else self._scale.value(codes[0])

    def _weight_up_to(self, xs: Ordinals, inclusive: bool) -> Array:
        items, weights = compactor.weighted_items(self._words)
        places = Ordinals(items, self._scale).count_below(xs, inclusive=inclusive)
        below = np.concatenate([[0], np.cumsum(weights)])[places]
        # The extremes are known, even if they are not among the items.
        extremes = Ordinals(self._held(), self._scale).count_below(xs, inclusive=inclusive)
        return np.where(extremes == 1, np.clip(below, 1, self.total - 1), below)

    def _even_edges(self, bins: int) -> Ordinals:
        low, high = self._words[MIN : MAX + 1].tolist()
        if self._scale.kind > Kind.FLOAT:
            codes = [low + (high - low) * i // bins for i in range(bins + 1)]
            return Ordinals(frozen(codes, np.int64), self._scale)
        if isinstance(self.max, int) and max(-self.min, self.max) > 2**53:
            # Floats would round. For integers, an edge's ceiling divides them as the edge does.
            codes = [high - (high - low) * i // bins for i in range(bins, -1, -1)]
            return Ordinals(frozen(codes, np.int64), self._scale)
        low, high = (float(self.min), float(self.max)) if self.total else (0.0, 1.0)
        if not math.isfinite(high - low):
            raise BadValueError("the values have no finite range to divide; give the bins' edges")
        margin = 0.5 * (low == high)
        return as_ordinals(query_column(np.linspace(low - margin, high + margin, bins + 1))[0])

    def _child(self, index: int) -> Self:
        child = self.copy()
        child._words = compactor.blank(
            Stream(None, int(self._words[KEY]) % 2**64).branch(index).key
        )
        return child

    def _bank(self) -> QuantileBank:
        return QuantileBank(self)

    def _agrees(self, other: Self) -> bool:
        if not self.total or (self.total, self.min, self.max) != (
            other.total,
            other.min,
            other.max,
        ):
            return self.total == other.total == 0
        probes = self.quantile(np.linspace(0, 1, 41))
        allowed = self.rank_error(0.9999) + other.rank_error(0.9999)
        return bool(np.abs(self.rank(probes) - other.rank(probes)).max() <= allowed)

    def _headline(self) -> str:
        return f"min={self.min}, median={self.quantile(0.5)}, max={self.max}" if self.total else ""

    def _summary(self) -> dict[str, Any]:
        rows = [{"q": q} | estimated(self.quantile(q), self.bounds(q)) for q in _SHOWN]
        median = estimated(self.quantile(0.5), self.bounds(0.5))
        return (
            {"min": self.min, "median": median, "max": self.max, "quantiles": rows}
            if self.total
            else {}
        )

    def _dump(self) -> dict[str, Any]:
        words = self._words[: HEAD + self._words[SIZE]].copy()
        compactor.sort_levels(words, np.empty_like(words))
        return super()._dump() | {"header": sparse(words[:HEAD]), "items": words[HEAD:]}

    def _load(self, state: Fields) -> None:
        header = state.sparse("header", np.int64, HEAD)
        self._words = np.concatenate([header, state.array("items", np.int64)])
        valid = compactor.is_valid(self._words, compactor.capacity(self.k), self._n)
        state.require(valid, "the levels are malformed")
        super()._load(state)
