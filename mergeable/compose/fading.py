"""How the sketches that can decay let their weights fade."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import kernel, u64
from mergeable.engine.flat import FIRST
from mergeable.frequency.countmin import CountMin
from mergeable.frequency.misragries import MisraGries
from mergeable.hashing.random import random_exponential
from mergeable.ingest.blocks import Block
from mergeable.sampling.packing import pack_column
from mergeable.sampling.reservoir import Reservoir
from mergeable.sampling.reservoirs import Reservoirs
from mergeable.sampling.schema import Schema

CAN_FADE = CountMin, MisraGries, Reservoir
_NEGLIGIBLE = 1e-290  # a weight counts as gone here, before floats lose their precision


def fade(sketch: Any, half_lives: float) -> None:
    """Halve every weight in a sketch so many times."""
    factor = 2.0**-half_lives
    if not half_lives:
        return
    if isinstance(sketch, CountMin):
        sketch._scale(factor)
    elif isinstance(sketch, MisraGries):
        flat, factor = sketch._flat, factor if sketch.total * factor > _NEGLIGIBLE else 0.0
        bounds, counts, items = flat.read(FIRST)
        flat.replace(FIRST, bounds, counts * factor, items)
        flat.totals[FIRST], flat.errors[FIRST] = flat.total() * factor, flat.max_error() * factor
    elif (held := sketch._flat.read(FIRST)).rows.size:
        # Keys are logarithms, so rows keep their order even once their weights are too small for
        # a float. Such a weight is held as `_NEGLIGIBLE`.
        keys = held.keys + min(half_lives, 1e300) * math.log(2)
        sketch._flat.replace(
            FIRST, held._replace(keys=keys, weights=np.maximum(held.weights * factor, _NEGLIGIBLE))
        )
        _set_total(sketch._flat, sketch.total * factor)


def fold_faded(sketch: Any, block: Block, ages: Array) -> None:
    """Take in rows, each with its weight halved as many times as its age says."""
    weights = np.ones(len(block)) if block.weights is None else block.weights
    faded = weights * np.exp2(-ages)
    faded[np.abs(faded) < _NEGLIGIBLE] = 0
    if not isinstance(sketch, Reservoir):
        return sketch._fold(replace(block, weights=frozen(faded), at=None))
    flat, rows, draws = sketch._flat, np.flatnonzero(weights), np.empty(len(block))
    _exponentials(draws, u64(flat.streams.keys.at(0)), flat.streams.positions.at(0))
    flat.streams.advance(FIRST, flat.streams.positions[FIRST] + len(block))
    keys = np.log(draws[rows]) - np.log(weights[rows]) + np.minimum(ages[rows], 1e300) * math.log(2)
    best = np.argpartition(keys, flat.k)[: flat.k + 1] if len(keys) > flat.k else slice(None)
    keys, rows = keys[best], rows[best]
    flat.admit(keys, np.maximum(faded[rows], _NEGLIGIBLE), pack_column(block.values, rows))
    flat.schemas.join(FIRST, Schema.of(block.values))
    _set_total(flat, sketch.total + float(faded.sum()))


def _set_total(flat: Reservoirs, total: float) -> None:
    flat.totals[FIRST] = max(total, float(flat.read(FIRST).weights.sum()))
    flat.jumps[FIRST], flat.weighted[FIRST] = -1, 1


@kernel
def _exponentials(draws: Array, stream: Any, position: int) -> None:
    for i in range(len(draws)):
        draws[i] = random_exponential(stream, position + i)
