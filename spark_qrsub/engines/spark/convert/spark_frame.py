"""Whichever table the user passed, as a Spark DataFrame."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from spark_qrsub.engines.spark.columns.typed_columns import Source, find_column
from spark_qrsub.engines.spark.convert.from_pandas import to_spark
from spark_qrsub.engines.spark.runtime.session import active_session
from spark_qrsub.errors import InputError
from spark_qrsub.formula.parse import Formula
from spark_qrsub.formula.variable import Variable, inputs_of
from spark_qrsub.options import Roles
from spark_qrsub.table.frames.other_tables import (
    Choice,
    as_pandas,
    from_pandas_on_spark,
    is_pandas_on_spark,
    with_categoricals,
    with_index,
)


def for_fit(df: Any, formula: Formula, roles: Roles, needs_response: bool) -> Source:
    """Of a table in memory only the columns in use go to Spark, and their dtypes are remembered."""
    if is_pandas_on_spark(df):
        return Source(*from_pandas_on_spark(df))
    if _is_spark(df):
        return Source(_checked(df))

    offered: list[str] = []

    def used(names: list[str]) -> list[int]:
        offered.extend(names)
        wanted = [*roles.ids, *(name for name in (roles.time, roles.weights) if name is not None)]
        wanted += inputs_of(formula.closed(names, wanted).variables)
        present = {name.lower() for name in names}
        wanted += [n for n in formula.response.inputs if needs_response or n.lower() in present]
        return _positions(names, wanted)

    df = _in_pandas(df, used)
    source = Source(to_spark(active_session(), df), list(df.dtypes))
    source.offered = list(dict.fromkeys(offered))
    return source


def for_prediction(df: Any, variables: Iterable[Variable]) -> DataFrame:
    """Every column. One that no variable uses becomes text if Spark has no type for it."""
    if is_pandas_on_spark(df):
        return from_pandas_on_spark(df)[0]
    if _is_spark(df):
        return _checked(df)
    df = _in_pandas(df, lambda names: range(len(names)))
    used = _positions(_names(df), inputs_of(variables))
    return to_spark(active_session(), df, spare=set(range(df.shape[1])) - set(used))


def _in_pandas(df: Any, choose: Choice) -> pd.DataFrame:
    if not isinstance(df, pd.DataFrame):
        return as_pandas(df, choose)
    df = with_index(df)
    return with_categoricals(df.iloc[:, choose(_names(df))])


def _names(df: pd.DataFrame) -> list[str]:
    return [str(name) for name in df.columns]


def _positions(names: list[str], wanted: Iterable[str]) -> list[int]:
    return sorted({find_column(name, names) for name in wanted})


def _is_spark(df: Any) -> bool:
    return hasattr(type(df), "selectExpr") and hasattr(df, "sparkSession")


def _checked(df: DataFrame) -> DataFrame:
    if df.isStreaming:
        raise InputError("The table is a stream. Write it to a table first, and fit that.")
    return df
