"""Exact quantiles by group, for rows that are all in memory and can be read twice."""

from collections.abc import Sequence

import numpy as np

from mergeable.core.arrays import Array
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Takes, make_block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Scale, ScaledValues
from mergeable.ingest.weights import Weights
from mergeable.quantiles.selecting import quantiles_by_group


def exact_quantiles(values: Column, owners: Array, count: int, qs: Sequence[float]) -> ScaledValues:
    """What a `KLL` for each of so many groups would answer if it kept all its values.

    `owners` has each row's group, as int32.
    """
    block = make_block(Batch(values), Takes.ORDINALS, Weights.NONE, False, "quantiles")
    if block is None:
        return ScaledValues(np.zeros((count, len(qs)), np.int64), [(Scale(), np.arange(count))])
    codes, scale = block.ordinals()
    owners = owners if block.kept is None else owners[block.kept]
    sizes, answers = quantiles_by_group(np.ascontiguousarray(codes), owners, count, np.array(qs))
    scales = [(scale, np.flatnonzero(sizes)), (Scale(), np.flatnonzero(sizes == 0))]
    return ScaledValues(answers, [each for each in scales if len(each[1])])
