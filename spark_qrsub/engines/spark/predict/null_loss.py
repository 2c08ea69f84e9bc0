"""The least check loss that one constant has on a table, from a histogram of its response."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.stats.inference.goodness import least_losses

_BINS = 1000  # while the distance from the mean grows e times


def null_losses(rows: DataFrame, mean: float, taus: Sequence[float]) -> np.ndarray:
    """min over c of Σ w ρ_τ(y - c) for each τ, over the `rows` (y, w) that have a weight.

    The loss is exact at each bin's least and greatest value, so also where ties hold the quantile.
    Between them it is nearly flat. Unlike Spark's percentiles, this takes any weights and does
    not depend on the partitioning.
    """
    centred = rows.where("w IS NOT NULL").selectExpr("w", f"y - {sql.literal(mean)} AS d")
    groups = centred.groupBy(F.expr("signum(d)"), F.expr(f"floor({_BINS} * ln(abs(d)))"))
    sums = "min(d) AS low", "max(d) AS high", "sum(w) AS weight", "sum(w * d) AS total"
    bins = collect(groups.agg(*map(F.expr, sums)).select("low", "high", "weight", "total"))
    low, high, weight, total = bins.sort_values("low").to_numpy().T
    return least_losses(low, high, weight, total, taus)
