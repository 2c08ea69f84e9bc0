"""Which engine a table runs on. Spark is imported only for a table that needs it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spark_qrsub.engines.protocol import Engine
from spark_qrsub.errors import InputError
from spark_qrsub.options.kinds import ENGINE

if TYPE_CHECKING:
    from spark_qrsub.table.checked_table import Table


def engine_for(df: Any, asked: str = "auto") -> Engine:
    """Under "auto" a table runs where it is."""
    distributed = is_spark(df) or is_pandas_on_spark(df)
    if ENGINE.check("engine", asked) == "local" and distributed:
        collected = "df.toPandas()" if is_spark(df) else "df.to_pandas()"
        raise InputError(
            f'engine="local" needs a table in memory, and this one is on Spark. Pass {collected} '
            "if it fits there, or leave engine out."
        )
    return _named("spark" if distributed else asked)


def engine_of(table: Table) -> Engine:
    return _named(table.prepared.source.engine)


def _named(name: str) -> Engine:
    if name == "spark":
        from spark_qrsub.engines.spark.engine import SparkEngine

        return SparkEngine()
    from spark_qrsub.engines.memory.engine import MemoryEngine

    return MemoryEngine()


def is_spark(df: Any) -> bool:
    return hasattr(type(df), "selectExpr") and hasattr(df, "sparkSession")


def is_pandas_on_spark(df: Any) -> bool:
    # Importing pyspark.pandas to ask would be slow, and fails with some versions of NumPy.
    classes = {(kind.__module__, kind.__name__) for kind in type(df).__mro__}
    return ("pyspark.pandas.frame", "DataFrame") in classes
