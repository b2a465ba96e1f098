"""The kernels that pack and check rows, against the msgpack package."""

import random
from datetime import date

import msgpack
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mergeable as mg
from mergeable.sampling.messagepack import doubtful_rows
from mergeable.sampling.packing import PackedRows
from mergeable.sampling.rows import are_readable, pack_each

PLAIN = [0, -1, 200, -40_000, 2**64 - 1, 0.5, True, "", "é" * 20, "x" * 300, b"", bytes(300)]
PLAIN += [date(2020, 1, 1), pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01", tz="UTC")]
ROWS = [*PLAIN, (), (None, "a"), tuple(PLAIN), (*PLAIN, *PLAIN)]


@pytest.mark.parametrize("width", [1, 15, 16, 300])
def test_wide_rows_are_packed_as_msgpack_does(width):
    numbers = np.random.default_rng(width).integers(-300, 300, (70, width))
    table = pa.table({str(i): numbers[:, i] for i in range(width)})
    sample = mg.Reservoir(seed=0).update(table)
    assert sorted(sample.sample()) == sorted(map(tuple, numbers.tolist()))
    expected = [msgpack.packb(msgpack.ExtType(13, msgpack.packb(row))) for row in sample.sample()]
    assert sample._flat.entries().rows.split() == expected


def test_plain_rows_need_no_second_look():
    rows = PackedRows.of([*pack_each([*ROWS, None, [1], ((1,),)]), b""])
    assert doubtful_rows(*rows).tolist() == list(range(len(ROWS), len(ROWS) + 4))


def test_a_damaged_row_that_is_not_doubted_is_readable():
    draws, damaged = random.Random(0), []
    for row in pack_each(ROWS):
        damaged += [row[:length] for length in range(len(row))] + [row + b"\0"]
        for _ in range(500):
            changed = bytearray(row)
            changed[draws.randrange(min(len(row), draws.choice([6, 999])))] = draws.randrange(256)
            damaged.append(bytes(changed))
    doubted = set(doubtful_rows(*PackedRows.of(damaged)).tolist())
    trusted = [row for place, row in enumerate(damaged) if place not in doubted]
    assert min(len(trusted), len(doubted)) > 1000
    assert are_readable(trusted, allow_null=False)
