"""Predicted quantiles, and how well they fit a table, in Spark SQL alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns.level_match import as_level
from spark_qrsub.engines.spark.columns.typed_columns import Source
from spark_qrsub.engines.spark.predict.intervals import with_intervals
from spark_qrsub.engines.spark.predict.null_loss import null_losses
from spark_qrsub.engines.spark.sql import design_sql
from spark_qrsub.errors import InputError
from spark_qrsub.formula.design import Design, Factor
from spark_qrsub.formula.variable import Variable
from spark_qrsub.model import Model
from spark_qrsub.table.model_columns import all_finite
from spark_qrsub.table.names import factor_column, number_column
from spark_qrsub.table.transforms.schedule import apply_steps


def predict(
    df: DataFrame, model: Model, names: Sequence[str], unseen: str, level: float | None
) -> DataFrame:
    """With a `level`, each quantile is followed by the ends of its confidence interval."""
    source = Source(df)
    if level is not None:
        names = [name + end for name in names for end in ("", "_low", "_high")]
    if taken := [name for name in names if name.lower() in map(str.lower, source.names)]:
        raise InputError(f"The table already has a column {taken[0]!r}. Choose another prefix.")
    values = [f"quantiles[{k}]" for k in range(len(model.coefficients))]
    frame = with_quantiles(source, model.design, model.coefficients, unseen)
    if level is not None:
        frame, lows, highs = with_intervals(frame, model, level)
        values = [value for three in zip(values, lows, highs, strict=True) for value in three]
    return frame.selectExpr(*source.frame.columns, *values).toDF(*source.names, *names)


def score(
    df: DataFrame,
    design: Design,
    coefficients: np.ndarray,
    taus: Sequence[float],
    response: Variable,
    weights: str | None,
) -> pd.DataFrame:
    source = Source(df).read_as(design.readings)
    source = apply_steps(source, [response, *design.variables], design.learned)
    y, w = source.value(response), "1D" if weights is None else source.number(weights)
    usable = f"usable AND {all_finite(source, [response])} AND {sql.finite(w)}"
    net = " - ".join([y, *map(number_column, design.offsets)])
    rows = with_quantiles(source, design, coefficients, "null").selectExpr(
        f"if({usable} AND {w} > 0, {w}, null) AS w", f"{y} AS y", f"{net} AS net", "quantiles"
    )
    sums = ["count(*)", "count(w)", "sum(w)", "sum(w * net)"]
    for k, tau in enumerate(taus):
        below = f"double(y < quantiles[{k}])"
        sums += [f"sum(w * (y - quantiles[{k}]) * ({tau!r}D - {below}))", f"sum(w * {below})"]
    read, scored, weight, net_sum, *totals = rows.selectExpr(*sums).collect()[0]
    if scored == 0:
        raise InputError(f"No row can be scored: {_why_none(source, design)}.")
    loss, share = np.reshape(totals, (-1, 2)).T / weight
    null = null_losses(rows.selectExpr("w", "net AS y"), net_sum / weight, taus) / weight
    r1 = 1 - loss / np.where(null > 0, null, np.nan)
    more = {"rows": scored, "skipped": read - scored, "r1": r1}
    return pd.DataFrame({"tau": taus, "pinball_loss": loss, "share_below": share} | more)


def _why_none(source: Source, design: Design) -> str:
    for factor in design.factors:
        value, shown = _match(source, factor)
        known = f"array_contains({sql.array(factor.levels)}, {value}) <=> true"
        new = source.frame.where(f"{shown} IS NOT NULL AND NOT ({known})")
        if found := new.selectExpr(shown).head(1):
            return f"the model has not seen the level {found[0][0]!r} of {factor.variable.text}"
    return "each lacks the response, the weight or an input"


def with_quantiles(
    source: Source, design: Design, coefficients: np.ndarray, unseen: str
) -> DataFrame:
    """The source's frame with the array `quantiles`: sorted, and null if an input is unusable.

    It also gains `usable`, and the design's number columns and codes with 0 for null.
    """
    if unseen not in ("null", "error"):
        raise InputError(f"unseen must be 'null' or 'error', not {unseen!r}.")
    source = apply_steps(source.read_as(design.readings), design.variables, design.learned)
    matched = [_match(source, factor) for factor in design.factors]
    values = [f"{source.value(v)} AS {number_column(k)}" for k, v in enumerate(design.numbers)]
    values += [f"{value} AS {factor_column(k)}" for k, (value, _) in enumerate(matched)]
    frame = source.frame.selectExpr("*", *values).selectExpr("*", *design_sql.codes(design))

    cases, known = [], [all_finite(source, list(design.numbers))]
    for k, (factor, (_, shown)) in enumerate(zip(design.factors, matched, strict=True)):
        known.append(f"{design_sql.code_column(k)} IS NOT NULL")
        if unseen == "error":
            text = sql.literal(f"The model has not seen this level of {factor.variable.text}: ")
            fails = f"raise_error(concat({text}, string({shown})))"
            cases.append(f"WHEN {shown} IS NOT NULL AND NOT {known[-1]} THEN {fails}")
    cases.append(f"WHEN {sql.joined('AND', known, 'true')} THEN true")
    frame = frame.selectExpr("*", f"CASE {' '.join(cases)} END AS usable")
    # Without nulls the code is short, and under ANSI mode Spark cannot take one for position -1.
    inputs = [*map(number_column, range(len(design.numbers)))]
    inputs += map(design_sql.code_column, range(len(design.factors)))
    frame = frame.withColumns({name: F.coalesce(name, F.lit(0)) for name in inputs})
    planes = design_sql.planes(design, coefficients)
    frame = frame.selectExpr("*", f"sort_array({planes}) AS ordered")
    # Named twice, the planes are not moved into the branch, where they would make one long method.
    return frame.selectExpr("*", "if(usable AND size(ordered) > 0, ordered, null) AS quantiles")


def _match(source: Source, factor: Factor) -> tuple[str, str]:
    """The column in the type of the levels, and in its own, where null means missing."""
    name = factor.variable.columns[0]
    return as_level(source, name, factor.levels), source.level(name)[0]
