"""Exact quantiles by group, for rows that are all in memory and can be read twice."""

from collections.abc import Sequence

import numpy as np

from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Takes, make_block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Scale, ScaledValues
from mergeable.ingest.weights import Weights
from mergeable.quantiles.selecting import quantiles_by_group


def exact_quantiles(values: Column, runs: Runs, qs: Sequence[float]) -> ScaledValues:
    """What a `KLL` for each group would answer if it kept all its values. Each group has a run."""
    count = len(runs)
    block = make_block(Batch(values), Takes.ORDINALS, Weights.NONE, False, "quantiles")
    if block is None:
        return ScaledValues(np.zeros((count, len(qs)), np.int64), [(Scale(), np.arange(count))])
    codes, scale = block.ordinals()
    owners = runs.numbers if block.kept is None else runs.numbers[block.kept]
    codes = np.ascontiguousarray(codes)
    sizes, answers = quantiles_by_group(codes, owners, runs.sizes, np.array(qs))
    scales = [(scale, np.flatnonzero(sizes)), (Scale(), np.flatnonzero(sizes == 0))]
    return ScaledValues(answers, [each for each in scales if len(each[1])])
