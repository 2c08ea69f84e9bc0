"""Rows on their way from Spark to Python, and Python's objects kept by Spark between passes.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_qrsub.engines.spark.runtime.portable import portable

Batches = Iterable[pa.RecordBatch]
Arrays = dict[str, np.ndarray]
Types = list[tuple[str, str]]  # as `DataFrame.dtypes`
_AS_DOUBLES = {"double": ["{}"], "int": ["{}"], "bigint": ["shiftright({}, 32)", "{} & 4294967295"]}
_PART_BYTES = 4096  # Spark 3 puts 10,000 rows in a batch, however large they are


def narrowed(rows: DataFrame) -> DataFrame:
    """With the numbers in one array, and a long as its halves. For every row Spark measures every
    column that it hands over, so a column costs several times what an element does."""
    parts = (part.format(name) for name, kind in rows.dtypes for part in _AS_DOUBLES.get(kind, ()))
    numbers = ", ".join(f"coalesce(double({part}), 0D)" for part in parts)
    others = (name for name, kind in rows.dtypes if kind not in _AS_DOUBLES)
    return rows.selectExpr(f"array({numbers}) AS numbers", *others)


def arrays_of(types: Types, batch: pa.RecordBatch) -> Arrays:
    """The columns that were `narrowed`."""
    numbers = iter(batch["numbers"].flatten().to_numpy().reshape(len(batch), -1).T)

    def column(name: str, kind: str) -> np.ndarray:
        if kind not in _AS_DOUBLES:
            return batch[name].to_numpy(zero_copy_only=False)
        own = next(numbers) if kind == "double" else next(numbers).astype(np.int64)
        return own << 32 | next(numbers).astype(np.int64) if kind == "bigint" else own

    return {name: column(name, kind) for name, kind in types}


def _compact(block: Arrays) -> Arrays:
    """With its integers in as few bytes as hold them, until it is read."""

    def least(values: np.ndarray) -> np.ndarray:
        if values.dtype != np.int64:
            return values
        return values.astype(np.min_scalar_type(min(values.min(), -1 - values.max())), copy=False)

    return {name: least(values) for name, values in block.items()}


def _widened(block: Arrays) -> Arrays:
    return {name: x.astype(np.int64) if x.dtype.kind == "i" else x for name, x in block.items()}


def pickled(df: DataFrame, made: Callable[[Batches], Iterable[Any]]) -> DataFrame:
    """What is `made` of each partition, in rows that `unpickled` reads in their order."""
    return df.mapInArrow(portable(partial(_as_parts, made)), "part binary")


def _as_parts(made: Callable[[Batches], Iterable[Any]], batches: Batches) -> Batches:
    """An empty part follows each object's last."""
    for thing in made(batches):
        whole = pickle.dumps(_compact(thing) if isinstance(thing, dict) else thing, protocol=5)
        parts = [whole[k : k + _PART_BYTES] for k in range(0, len(whole), _PART_BYTES)]
        yield pa.record_batch([pa.array([*parts, b""], pa.binary())], ["part"])


def unpickled(batches: Batches) -> Iterator[Any]:
    parts: list[bytes] = []
    for part in (part for batch in batches for part in batch["part"].to_pylist()):
        parts.append(part)
        if not part:
            thing, parts = pickle.loads(b"".join(parts)), []
            yield _widened(thing) if isinstance(thing, dict) else thing
