"""Times each row's two sides in turn, and prints the table."""

import gc
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

ROUNDS = 9
SECONDS_PER_SIDE = 1.5

# With this variable, no peer is timed. `released.py` then compares our side with itself.
WITHOUT_PEERS = "MERGEABLE_BENCH_WITHOUT_PEERS"

HEADER = """| Work | Ours | Peer | Theirs | Ratio | Target | Slower peers |
|---|--:|---|--:|--:|---|---|"""


@dataclass
class Result:
    """What we and a peer spent, in some unit. `target` is the least ratio that is wanted, and
    `limit` is the most that we should spend.
    """

    name: str
    unit: str
    ours: float
    peer_name: str = ""
    theirs: float | None = None
    target: float | None = None
    limit: float | None = None
    our_error: float | None = None
    their_error: float | None = None
    slower_peers: str = ""

    def __str__(self):
        theirs = ratio = verdict = ""
        is_missed = False
        if self.theirs is not None:
            theirs = f"{self.theirs:,.2f}{shown_error(self.their_error)}"
            ratio = f"{self.theirs / self.ours:.2f}x"
            if self.target is not None:
                verdict = f"{self.target:g}x"
                is_missed = self.theirs < self.target * self.ours
        if self.limit is not None:
            verdict = f"under {self.limit:g}"
            is_missed = self.ours > self.limit
        verdict += " MISSED" if is_missed else ""
        ours = f"{self.ours:,.2f} {self.unit}{shown_error(self.our_error)}"
        entries = self.name, ours, self.peer_name, theirs, ratio, verdict, self.slower_peers
        return f"| {' | '.join(entries)} |"


def shown_error(error):
    return "" if error is None else f" (off {error:.2%})"


@dataclass
class Row:
    """Two ways to do the same `items` of work. A `limit` is in nanoseconds for each item."""

    name: str
    peer_name: str
    ours: Callable[[], object]
    peer: Callable[[], object]
    items: int
    target: float | None = None
    limit: float | None = None
    peer_items: int | None = None  # A peer that is very slow gets fewer.

    def measure(self):
        self.ours()  # This builds the data.
        times = {self.ours: []} if os.environ.get(WITHOUT_PEERS) else {self.ours: [], self.peer: []}
        for round_ in range(ROUNDS):
            for side, seconds in times.items():
                if round_ < 2 or sum(seconds) < SECONDS_PER_SIDE:
                    seconds.append(timed(side))
        ours = min(times[self.ours]) / self.items * 1e9
        theirs = None
        if self.peer in times:
            theirs = min(times[self.peer]) / (self.peer_items or self.items) * 1e9
        return Result(self.name, "ns", ours, self.peer_name, theirs, self.target, self.limit)


class Trial(NamedTuple):
    seconds: float
    error: float | None


@dataclass
class Peers:
    """Several ways to one answer, by name. Rows that share them try them only once.

    `error_of` says how far an answer, ours or theirs, is from the exact one, as a share.
    """

    ways: dict[str, Callable[[], object]]
    error_of: Callable[[object], float | None] = lambda answer: None

    @cached_property
    def trials(self):
        """Each one's trial, with the fastest first."""
        trials = {name: self._try(way) for name, way in self.ways.items()}
        return dict(sorted(trials.items(), key=lambda named: named[1].seconds))

    def _try(self, way):
        error = self.error_of(way())  # This loads its data too.
        seconds = timed(way)
        return Trial(min(seconds, fastest(way, 2)) if seconds < 0.3 else seconds, error)


@dataclass
class Race:
    """As `Row`, against whichever of several peers is fastest."""

    name: str
    ours: Callable[[], object]
    peers: Peers | dict[str, Callable[[], object]]
    items: int
    target: float | None = None

    def measure(self):
        if os.environ.get(WITHOUT_PEERS):
            return Row(self.name, "", self.ours, None, self.items).measure()
        peers = self.peers if isinstance(self.peers, Peers) else Peers(self.peers)
        (best, its_trial), *slower = peers.trials.items()
        result = Row(
            self.name, best, self.ours, peers.ways[best], self.items, self.target
        ).measure()
        result.our_error = peers.error_of(self.ours())
        result.their_error = its_trial.error
        result.slower_peers = "; ".join(
            f"{name} {trial.seconds / self.items * 1e9:,.1f}{shown_error(trial.error)}"
            for name, trial in slower
        )
        return result


@dataclass
class Figure:
    """A measurement with no peer, of which less is better."""

    name: str
    unit: str
    measure_value: Callable[[], float]
    limit: float | None = None

    def measure(self):
        return Result(self.name, self.unit, self.measure_value(), limit=self.limit)


def timed(function):
    gc.collect()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(function, runs=3):
    return min(timed(function) for _ in range(runs))


def chosen_rows(suite, words):
    """The measurements whose suite or name has one of the words."""
    for row in suite.rows():
        name = f"{suite.__name__} {row.name}".lower()
        if not words or any(word.lower() in name for word in words):
            yield row
