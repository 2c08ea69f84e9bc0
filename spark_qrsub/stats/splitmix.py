"""A quick hash of rows, for what need not be the same as Spark's."""

from __future__ import annotations

import numpy as np


def hashed(keys: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Of each key with its 64-bit values, by SplitMix64's mixing function."""
    state = keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for column in columns:
        state ^= column.view(np.uint64)
        state += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
    return state.view(np.int64)
