"""Times each row's two sides in turn, and prints the table."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass

ROUNDS = 9
SECONDS_PER_SIDE = 1.5


@dataclass
class Row:
    """Two ways to do the same `items` of work. `target` is the least ratio that is wanted."""

    name: str
    peer_name: str
    ours: Callable[[], object]
    peer: Callable[[], object]
    items: int
    target: float | None = None
    limit: float | None = None  # or the most nanoseconds for each item
    peer_items: int | None = None  # if the peer is so slow that it gets fewer

    def measure(self):
        self.ours()  # compiles or loads the kernels, and builds the data
        times = {self.ours: [], self.peer: []}
        for round_ in range(ROUNDS):
            for side, seconds in times.items():
                if round_ < 2 or sum(seconds) < SECONDS_PER_SIDE:
                    seconds.append(timed(side))
        ours, peer = (min(seconds) / self.items * 1e9 for seconds in times.values())
        peer *= self.items / (self.peer_items or self.items)
        verdict = "" if self.target is None else f"{self.target:.2g}x"
        if self.target is not None and peer / ours < self.target:
            verdict += " MISSED"
        if self.limit is not None:
            verdict = f"under {self.limit:g} ns"
            if ours > self.limit:
                verdict += " MISSED"
        return [
            self.name,
            f"{ours:,.2f}",
            self.peer_name,
            f"{peer:,.2f}",
            f"{peer / ours:.2f}x",
            verdict,
        ]


@dataclass
class Race:
    """As `Row`, against whichever of several peers is fastest."""

    name: str
    ours: Callable[[], object]
    peers: dict[str, Callable[[], object]]
    items: int
    target: float | None = None

    def measure(self):
        best = min(self.peers, key=lambda name: fastest(self.peers[name], 2))
        return Row(self.name, best, self.ours, self.peers[best], self.items, self.target).measure()


@dataclass
class Figure:
    """A measurement with no peer, in `unit`. `limit` is the most that is wanted."""

    name: str
    unit: str
    measure_value: Callable[[], float]
    limit: float | None = None

    def measure(self):
        value = self.measure_value()
        verdict = "" if self.limit is None else f"under {self.limit:g}"
        if self.limit is not None and value > self.limit:
            verdict += " MISSED"
        return [self.name, f"{value:,.2f} {self.unit}", "", "", "", verdict]


def timed(function):
    gc.collect()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(function, runs=3):
    return min(timed(function) for _ in range(runs))


HEADER = "| Ours | ns per item | Peer | ns per item | Ratio | Target |\n|---|--:|---|--:|--:|---|"


def report(suite, words):
    """Print a Markdown row for each measurement whose suite or name has one of the words."""
    for row in suite.rows():
        name = f"{suite.__name__} {row.name}".lower()
        if not words or any(word.lower() in name for word in words):
            print("| " + " | ".join(row.measure()) + " |", flush=True)
