"""Sums by key, for a matrix that is nearly all zeros and too large to send whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spark_qrsub.stats import splitmix


@dataclass(frozen=True)
class Keyed:
    keys: np.ndarray  # longs
    values: np.ndarray
    most: float  # keys, beyond which the sums are given up
    given_up: bool = False

    def shards(self, count: int) -> list[Keyed]:
        """Equal keys go to the same one, from whichever table."""
        places = (splitmix.hashed(self.keys, [self.keys]) % count).astype(np.uint16)
        ends = np.cumsum(np.bincount(places, minlength=count))
        parts = np.split(np.argsort(places, kind="stable"), ends[:-1])
        most = 2 * self.most / count
        return [replace(self, keys=self.keys[k], values=self.values[k], most=most) for k in parts]


def compacted(things: list[Any], fully: bool = True) -> list[Any]:
    """With the `Keyed` added up. If not `fully`, only once the later ones outweigh the first, so
    that a long run of them is sorted a few times in all."""
    tables = [thing for thing in things if isinstance(thing, Keyed)]
    sizes = [len(table.keys) for table in tables]
    if len(tables) < 2 or not (fully or sum(sizes[1:]) > sizes[0]):
        return things
    keys, places = np.unique(np.concatenate([own.keys for own in tables]), return_inverse=True)
    values = np.bincount(places, np.concatenate([own.values for own in tables]), len(keys))
    total = Keyed(keys, values, tables[0].most)
    if len(keys) > total.most or any(own.given_up for own in tables):
        total = Keyed(keys[:0], values[:0], total.most, given_up=True)
    return [total, *(thing for thing in things if not isinstance(thing, Keyed))]
