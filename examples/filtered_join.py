"""Cut a large table down with a Bloom filter before joining it, so that less is shuffled."""

import sys
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd

import mergeable as mg
from mergeable.dask import sketch

ROWS, PARTITIONS = int(sys.argv[1]) if sys.argv[1:] else 20_000_000, 20


def visits(index):
    random = np.random.default_rng(index)
    size = ROWS // PARTITIONS
    return pd.DataFrame({"user": random.integers(0, ROWS, size), "seconds": random.random(size)})


def buyers(index):
    return pd.DataFrame({"user": np.arange(50 * index, ROWS, 50 * PARTITIONS), "plan": index})


def plain(large, small):
    return large.merge(small, on="user")


def filtered(large, small):
    wanted = sketch(small["user"], mg.BloomFilter(ROWS // 50))
    return plain(large.map_partitions(keep_wanted, wanted, meta=large), small)


def keep_wanted(part, wanted):
    return part[wanted.contains(part["user"])]


if __name__ == "__main__":
    tables, counts = [dd.from_map(make, range(PARTITIONS)) for make in (visits, buyers)], set()
    mg.BloomFilter().update(np.arange(9)).contains(np.arange(9))  # loads the kernels
    for join in (plain, filtered):
        start = time.perf_counter()
        rows = join(*tables).compute()
        counts.add((len(rows), rows["user"].sum()))
        print(f"{join.__name__:<10}{len(rows):>10,} rows in {time.perf_counter() - start:.1f} s")
    print("the same rows" if len(counts) == 1 else "different rows")
