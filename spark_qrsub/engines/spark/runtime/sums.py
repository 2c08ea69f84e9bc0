"""What Spark's Python tasks found: arrays that add up, and things that are listed.

Spark adds the arrays up, so the driver gets one however many tasks there are. No returned row is
large, since Spark Connect cannot carry every size.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.handover import Batches
from spark_qrsub.engines.spark.runtime.portable import dumps, portable
from spark_qrsub.stats.keyed import Keyed, compacted

Found = tuple[np.ndarray, list[Any]]  # the array is flat, and empty if there is nothing to add
_Task = Callable[[Batches], Found]
_SHARDS = 4
_SUMS = [f"s{k}" for k in range(16)]
_SCHEMA = f"place long, part long, packed binary, {', '.join(f'{s} double' for s in _SUMS)}"
_PART_BYTES = 500_000


def gathered(df: DataFrame, task: _Task) -> Found:
    """Runs `task` on each partition's batches."""
    rows = df.mapInArrow(portable(partial(_as_rows, task)), _SCHEMA)
    totals = (F.sum(name).alias(name) for name in _SUMS)
    found = collect(rows.groupBy("place", "part", "packed").agg(F.count("*").alias("n"), *totals))
    found = found.sort_values(["place", "part"])
    sums, listed = found[found["place"] >= 0], []
    for _, parts in found[found["place"] < 0].groupby("place"):
        listed += pickle.loads(b"".join(parts["packed"])) * int(parts["n"].iloc[0])
    length = int(sums["part"].iloc[0]) if len(sums) else 0
    return sums[_SUMS].to_numpy(dtype=float).ravel()[:length], listed


def gathered_by_key(df: DataFrame, task: _Task) -> Found:
    """The same for a task that lists `Keyed` sums. They are added up on the executors, a share of
    the keys in each place, so what the driver gets does not grow with the tasks either."""
    shards = df.mapInArrow(portable(partial(_as_shards, task)), "shard long, packed binary")
    return gathered(shards.repartition(_SHARDS, "shard"), _of_shards)


def _as_shards(task: _Task, batches: Batches) -> Batches:
    """All else that the task found goes with the first."""
    sums, listed = task(batches)
    shards = [own.shards(_SHARDS) for own in listed if isinstance(own, Keyed)]
    rest = [thing for thing in listed if not isinstance(thing, Keyed)]
    for k in range(_SHARDS):
        own = [parts[k] for parts in shards]
        found = (sums[:0], own) if k else (sums, own + rest)
        yield pa.RecordBatch.from_pydict({"shard": [k], "packed": [dumps(found)]})


def _of_shards(batches: Batches) -> Found:
    total, listed = np.empty(0), dict[int, list[Any]]()
    for shard, packed in (row.values() for batch in batches for row in batch.to_pylist()):
        sums, things = pickle.loads(packed)
        total = total + sums if len(total) and len(sums) else max(total, sums, key=len)
        listed[shard] = compacted(listed.get(shard, []) + things, fully=False)
    return total, [thing for things in listed.values() for thing in compacted(things)]


def _as_rows(task: _Task, batches: Batches) -> Batches:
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


def _rows(places: np.ndarray, part: int, packed: bytes, values: np.ndarray) -> pa.RecordBatch:
    heads = {"place": places, "part": [part] * len(places), "packed": [packed] * len(places)}
    return pa.RecordBatch.from_pydict(heads | dict(zip(_SUMS, values.T, strict=True)))
