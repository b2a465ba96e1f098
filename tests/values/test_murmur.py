"""DataSketches' hashes of payloads, against the `mmh3` package."""

import mmh3
import numpy as np
import pytest

from mergeable.ingest.batches import query_column
from mergeable.values.murmur import murmur_coupons, murmur_hashes


@pytest.mark.parametrize("seed", [0, 9001, 2**32 - 1])
def test_every_length(seed):
    random = np.random.default_rng(seed)
    payloads = [random.bytes(length) for length in range(100)]
    keys = query_column(payloads)[0].keys()
    pairs = [mmh3.hash64(payload, seed, signed=False) for payload in payloads[1:]]
    coupons = [min(65 - second.bit_length(), 63) << 26 | first % 2**26 for first, second in pairs]
    assert murmur_hashes(keys, seed).tolist() == [2**64 - 1] + [first for first, _ in pairs]
    assert murmur_coupons(keys, seed).tolist() == [2**64 - 1, *coupons]
