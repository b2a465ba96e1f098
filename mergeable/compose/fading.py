"""How the sketches that can decay let their weights fade."""

from dataclasses import replace

import numpy as np

from mergeable.core.arrays import Array
from mergeable.frequency.countmin import CountMin
from mergeable.frequency.misragries import MisraGries
from mergeable.ingest.blocks import Block
from mergeable.sampling.reservoir import Reservoir

Fading = CountMin | MisraGries | Reservoir
_NEGLIGIBLE = 1e-290  # A smaller weight counts as gone, before floats lose their precision.


def fade(sketch: Fading, half_lives: float) -> None:
    """Halve every weight in a sketch so many times."""
    factor = 2.0**-half_lives
    if not half_lives:
        return
    if isinstance(sketch, CountMin):
        sketch._scale(factor)
    elif isinstance(sketch, MisraGries):
        sketch._scale(factor if sketch.total * factor > _NEGLIGIBLE else 0.0)
    else:
        sketch._flat.fade(half_lives, _NEGLIGIBLE)


def fold_faded(sketch: Fading, block: Block, ages: Array) -> None:
    """Take in rows, each with its weight halved as many times as its age says."""
    weights = np.ones(len(block)) if block.weights is None else block.weights
    faded = weights * np.exp2(-ages)
    faded[np.abs(faded) < _NEGLIGIBLE] = 0
    if isinstance(sketch, Reservoir):
        sketch._flat.fold_faded(block, ages, faded, _NEGLIGIBLE)
    else:
        sketch._fold(replace(block, weights=faded, at=None))
