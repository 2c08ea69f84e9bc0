"""A fitted model applied to a table, on whichever engine."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spark_qrsub.engines.choice import engine_for, is_pandas_on_spark, is_spark
from spark_qrsub.engines.memory import predict as in_memory
from spark_qrsub.engines.memory.source import MemorySource
from spark_qrsub.engines.memory.spelling import text_of
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Variable, inputs_of
from spark_qrsub.model import Model, checked_level
from spark_qrsub.options import quantile_names
from spark_qrsub.readers.missing_in_pandas import without_na
from spark_qrsub.readers.names import fold
from spark_qrsub.table import prediction
from spark_qrsub.table.frames.other_tables import frame_of
from spark_qrsub.table.frames.selection import chosen_columns, every, named
from spark_qrsub.table.source import Source

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def predict_on_spark(
    model: Model, df: Any, prefix: str, unseen: str, interval: float | None
) -> DataFrame:
    from spark_qrsub.engines.spark.convert.spark_frame import for_prediction
    from spark_qrsub.engines.spark.predict.quantiles import predict
    from spark_qrsub.readers.missing import extend_masked

    names, level = quantile_names(prefix, model.options.tau), _level(interval)
    frame = for_prediction(df, model.design.variables)
    return extend_masked(
        frame, model.na, *_inputs(model), lambda rows: predict(rows, model, names, unseen, level)
    )


def predict_in_memory(
    model: Model, df: Any, prefix: str, unseen: str, interval: float | None
) -> pd.DataFrame:
    if is_spark(df) or is_pandas_on_spark(df):
        raise InputError("predict_pandas takes a table in memory. For one on Spark, use predict.")
    frame = df if isinstance(df, pd.DataFrame) else chosen_columns(df, every)[0]
    names, level = quantile_names(prefix, model.options.tau), _level(interval)
    names = prediction.output_names(names, level is not None, list(map(str, frame.columns)))
    source = prediction.for_design(_in_memory(model, frame), model.design)
    if prediction.refuses_unseen(unseen) and (
        new := prediction.an_unseen_level(source, model.design)
    ):
        raise InputError(prediction.unseen_message(new[0]) + text_of(new[1]))
    return frame.assign(
        **dict(zip(names, in_memory.quantiles(source, model, level).T, strict=True))
    )


def score(model: Model, df: Any, weights: str | None) -> pd.DataFrame:
    more = [model.response, *([] if weights is None else [Variable.named(weights)])]
    source = (
        _on_spark(model, df, *more)
        if is_spark(df) or is_pandas_on_spark(df)
        else _in_memory(model, df, *more)
    )
    source = prediction.for_design(source, model.design, [model.response])
    found = engine_for(df).fitness(
        source, model, prediction.outcome_of(source, model.response, weights)
    )
    if found is None:
        why = "each lacks the response, the weight or an input"
        if new := prediction.an_unseen_level(source, model.design):
            why = f"the model has not seen the level {new[1]!r} of {new[0].variable.text}"
        raise InputError(f"No row can be scored: {why}.")
    return pd.DataFrame(
        {
            "tau": model.options.tau,
            "pinball_loss": found.loss / found.weight,
            "share_below": found.below / found.weight,
            "rows": found.scored,
            "skipped": found.read - found.scored,
            "r1": 1 - found.loss / np.where(found.null_loss > 0, found.null_loss, np.nan),
        }
    )


def _level(interval: float | None) -> float | None:
    return None if interval is None else checked_level(interval, "interval")


def _on_spark(model: Model, df: Any, *more: Variable) -> Source:
    from spark_qrsub.engines.spark.columns.typed_columns import SparkSource
    from spark_qrsub.engines.spark.convert.spark_frame import for_prediction
    from spark_qrsub.readers.missing import masked

    return SparkSource(masked(for_prediction(df, ()), model.na, *_inputs(model, *more)))


def _in_memory(model: Model, df: Any, *more: Variable) -> MemorySource:
    numbers, used = _inputs(model, *more)
    needed = inputs_of([*model.design.variables, *more])

    def choose(names: list[str]) -> list[int]:
        """An absent id or time is left for its panel term to refuse."""
        present = set(map(fold, names))
        return list(named([*needed, *(name for name in used if fold(name) in present)])(names))

    frame, numeric = chosen_columns(df, choose)[0], set(map(fold, numbers))
    columns = (
        without_na(column, model.na, fold(name) in numeric) for name, column in frame.items()
    )
    return MemorySource(frame_of(list(frame.columns), columns, len(frame)))


def _inputs(model: Model, *more: Variable) -> tuple[list[str], list[str]]:
    """The columns that are read as numbers, and all that are read."""
    design = model.design
    variables = [*design.variables, *more]
    ids, times = design.learned.columns_for(variables)
    numbers = [
        name
        for name in inputs_of([*design.numbers, *more])
        if design.readings.get(name) != "text"  # as in g == 'b'
    ]
    return numbers, [*inputs_of(variables), *ids, *times]
