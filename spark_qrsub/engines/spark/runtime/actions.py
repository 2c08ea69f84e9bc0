"""The few Spark operations that differ between versions and platforms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub import limits
from spark_qrsub.errors import OverBudget
from spark_qrsub.formula.values import TRUE, Value
from spark_qrsub.table.names import BUCKET, KEY

if TYPE_CHECKING:
    from pyspark.sql import GroupedData

_BUCKET_BYTES = 32e6  # a UDF holds about ten copies; serverless allows it 1 GB


def selected(df: DataFrame, columns: Mapping[str, Value], where: Value = TRUE) -> DataFrame:
    rows = df if where == TRUE else df.where(where.sql)
    return rows.selectExpr(*(f"{value} AS {name}" for name, value in columns.items()))


def collect(df: DataFrame) -> pd.DataFrame:
    """Raises `OverBudget` where Spark refuses a result of this size."""
    try:
        return _to_pandas(df)
    except Exception as error:  # its type depends on the version and on Connect
        if "spark.driver.maxResultSize" not in str(error):
            raise
        raise OverBudget(
            "The rows for the driver exceed spark.driver.maxResultSize. Raise that setting, or "
            "lower size and pilot_size."
        ) from error


def _to_pandas(df: DataFrame) -> pd.DataFrame:
    """Through Arrow where that needs no session setting."""
    return df.toArrow().to_pandas() if hasattr(type(df), "toArrow") else df.toPandas()


def bucket_count(rows: float, terms: int) -> int:
    return max(2, math.ceil(limits.table_bytes(rows, terms) / _BUCKET_BYTES))


def by_bucket(df: DataFrame, buckets: int) -> GroupedData:
    """Group whole subjects into buckets, so that a UDF is called a few times on many rows."""
    # Spark hashes buckets to tasks, and two buckets alone might well share one.
    bucketed = df.withColumn(BUCKET, F.expr(f"pmod(xxhash64({KEY}), {max(buckets, 8)})"))
    return bucketed.repartition(buckets, BUCKET).groupBy(BUCKET)


@contextmanager
def kept(df: DataFrame) -> Iterator[bool]:
    """Persist for the length of the block, and say whether the platform allows it."""
    allowed = False
    with suppress(Exception):
        allowed = df.persist() is not None
    try:
        yield allowed
    finally:
        with suppress(Exception):
            df.unpersist()
