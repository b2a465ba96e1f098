"""Reads the groups of a `Grouped` in format 1. docs/format.md has the layouts."""

from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.compose.groups.adapter import put_stored
from mergeable.compose.groups.base import Groups
from mergeable.core.arrays import Array, ranges, starts
from mergeable.distinct.hyperloglog import HyperLogLog
from mergeable.distinct.hyperloglog.groups import packed_registers
from mergeable.distinct.kmv import KMV
from mergeable.ingest.ordinals import Scale
from mergeable.quantiles.kll import KLL
from mergeable.quantiles.kll.groups import HEADER_WORDS, TOTAL_WORD


def load_format1(groups: Groups, state: Fields) -> None:
    template = groups.template
    count = len(groups)
    if type(template) not in (HyperLogLog, KMV, KLL):
        return put_stored(groups, state)
    lengths = state.array("lengths", np.int32, count).astype(np.int64)
    state.require(
        (lengths >= (HEADER_WORDS if type(template) is KLL else 2)).all(), "a group is too short"
    )
    words = state.sparse("words", np.int64, int(lengths.sum()))
    firsts = starts(lengths)[:-1]
    columns: dict[str, Any] = {
        "n": state.get("n", np.ndarray),
        "nulls": state.sparse("nulls", np.int64, count),
    }
    if type(template) is KLL:  # In format 1, one scale served all groups.
        tags = [Scale().dump(), state.get("scale", dict)]
        filled = words[firsts + TOTAL_WORD] != 0
        columns |= {
            "whole": _lists(lengths, words),
            "scales": {"tags": tags, "codes": filled.astype(np.int64)},
        }
        return groups.load(state.instead(columns))
    dense = words[firsts] == -1
    sizes = np.where(dense, 0, lengths - 2)
    state.require((dense | (words[firsts] == sizes)).all(), "a group's count is wrong")
    columns["hashes"] = _lists(sizes, words[ranges(firsts + 2, sizes)].view(np.uint64))
    if type(template) is KMV:
        state.require(not dense.any(), "a group's count is wrong")
        columns["theta"] = words[firsts + 1]
    else:
        size = 2**template.precision // 8
        state.require((lengths[dense] == 2 + size).all(), "a group has too few registers")
        registers = words[ranges(firsts[dense] + 2, lengths[dense] - 2)]
        columns["registers"] = _lists(*packed_registers(dense, registers, template.precision))
    groups.load(state.instead(columns))


def _lists(sizes: Array, values: Array) -> dict[str, Array]:
    return {"sizes": sizes, "values": values}
