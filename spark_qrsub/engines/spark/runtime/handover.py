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

from spark_qrsub.engines.spark.runtime import parcels
from spark_qrsub.engines.spark.runtime.parcels import Batches
from spark_qrsub.engines.spark.runtime.portable import portable

Arrays = dict[str, np.ndarray]
Types = list[tuple[str, str]]  # as `DataFrame.dtypes`
_AS_DOUBLES = {"double": ["{}"], "int": ["{}"], "bigint": ["shiftright({}, 32)", "{} & 4294967295"]}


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


def pickled(df: DataFrame, made: Callable[[Batches], Iterable[Any]]) -> DataFrame:
    """What is `made` of each partition: blocks of `Arrays`, and anything else."""
    return df.mapInArrow(portable(partial(_pickled, made)), parcels.SCHEMA)


def _pickled(made: Callable[[Batches], Iterable[Any]], batches: Batches) -> Batches:
    for thing in made(batches):
        yield parcels.parcel(pickle.dumps(_of_integers(_shortened, thing), protocol=5))


def unpickled(batches: Batches) -> Iterator[Any]:
    for _, packed in parcels.opened(batches):
        yield _of_integers(np.int64, pickle.loads(packed))


def _of_integers(change: Callable[[Any], Any], thing: Any) -> Any:
    if not isinstance(thing, dict):
        return thing
    return {name: change(x) if x.dtype.kind == "i" else x for name, x in thing.items()}


def _shortened(values: np.ndarray) -> np.ndarray:
    """To the least signed type that holds them."""
    return values.astype(np.min_scalar_type(min(values.min(), -1 - values.max())), copy=False)
