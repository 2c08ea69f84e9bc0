"""What Spark's Python tasks found: arrays that add up, and things that are listed.

Spark adds the arrays up, so the driver gets one however many tasks there are. No returned row is
large, since Spark Connect cannot carry every size.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.portable import dumps, portable

Found = tuple[np.ndarray, list[Any]]  # the array is flat, and empty if there is nothing to add
_Task = Callable[[Iterator[pd.DataFrame]], Found]
_SUMS = [f"s{k}" for k in range(16)]
_SCHEMA = f"place long, part long, packed binary, {', '.join(f'{s} double' for s in _SUMS)}"
_PART_BYTES = 500_000


def gathered(df: DataFrame, task: _Task) -> Found:
    """Runs `task` on each partition's batches."""
    rows = df.mapInPandas(portable(partial(_as_rows, task)), _SCHEMA)
    totals = (F.sum(name).alias(name) for name in _SUMS)
    found = collect(rows.groupBy("place", "part", "packed").agg(F.count("*").alias("n"), *totals))
    found = found.sort_values(["place", "part"])
    sums, listed = found[found["place"] >= 0], []
    for _, parts in found[found["place"] < 0].groupby("place"):
        listed += pickle.loads(b"".join(parts["packed"])) * int(parts["n"].iloc[0])
    length = int(sums["part"].iloc[0]) if len(sums) else 0
    return sums[_SUMS].to_numpy(dtype=float).ravel()[:length], listed


def _as_rows(task: _Task, batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """A row of sums has its place, and the array's length as its `part`. The pickled list is cut
    into parts, whose place is a negative hash of it."""
    sums, listed = task(batches)
    if len(sums):
        values = np.append(sums, np.zeros(-len(sums) % len(_SUMS))).reshape(-1, len(_SUMS))
        yield _rows(np.arange(len(values)), len(sums), b"", values)
    if listed:
        packed = dumps(listed)
        place = -1 - int.from_bytes(blake2b(packed, digest_size=7).digest(), "big")
        for part, start in enumerate(range(0, len(packed), _PART_BYTES)):
            own = packed[start : start + _PART_BYTES]
            yield _rows(np.array([place]), part, own, np.zeros((1, len(_SUMS))))


def _rows(places: np.ndarray, part: int, packed: bytes, values: np.ndarray) -> pd.DataFrame:
    heads = {"place": places, "part": part, "packed": [packed] * len(places)}
    return pd.DataFrame(heads | dict(zip(_SUMS, values.T, strict=True)))
