"""Inputs that are unkind to sketches, as functions of their length and a random generator."""

import numpy as np

FAR = 17 * 10**17  # a timestamp in nanoseconds

VALUES = {
    "sorted": lambda n, random: np.arange(n),
    "reversed": lambda n, random: np.arange(n)[::-1].copy(),
    "sawtooth": lambda n, random: np.arange(n) % (n // 30),
    "constant": lambda n, random: np.full(n, 7),
    "huge offset": lambda n, random: FAR + random.integers(0, n, n),
    "many scales": lambda n, random: random.integers(1, 900, n) * 10 ** random.integers(0, 16, n),
    "hub": lambda n, random: np.where(random.random(n) < 0.9, 0, np.arange(n)),
}

PAIRS = {
    "sorted": lambda n, random: (np.arange(n), np.arange(n) + 1),
    "sorted runs": lambda n, random: (random.integers(0, n, n), np.arange(n) // 50),
    "sawtooth": lambda n, random: (np.arange(n) % (n // 30), (np.arange(n) + 1) % (n // 30)),
    "constant": lambda n, random: (np.full(n, 7), np.full(n, 8)),
    "huge offset": lambda n, random: tuple(FAR + random.integers(0, n, (2, n))),
    "many scales": lambda n, random: (random.integers(0, 10**15, n), random.integers(0, 9, n)),
    "star": lambda n, random: (np.zeros(n, int), np.arange(n)),
    "hubs": lambda n, random: (10 + np.arange(n) // 3, random.integers(0, 10, n)),
    "skewed": lambda n, random: tuple(random.zipf(1.3, (2, n)) % n),
    "power law": lambda n, random: tuple((random.random((2, n)) ** 3 * n / 5).astype(int)),
}


def values(shape, n, seed=0):
    return VALUES[shape](n, np.random.default_rng(seed))


def pairs(shape, n, seed=0):
    return np.column_stack(PAIRS[shape](n, np.random.default_rng(seed)))
