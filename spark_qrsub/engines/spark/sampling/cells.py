"""The cells of a formula's terms, in SQL."""

from __future__ import annotations

import math

import numpy as np
from pyspark.sql import DataFrame

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.sql import design_sql
from spark_qrsub.stats.sampling.rare_cells import Crossing, Floors
from spark_qrsub.table.names import KEY, code_column, number_column


def floor_sql(floors: Floors) -> str:
    """A row's floor, over the number columns and the `codes`."""
    pairs = zip(floors.crossings, floors.values, strict=True)
    lookups = (f"{sql.array(values.tolist())}[{_cell_sql(c)}]" for c, values in pairs)
    return f"greatest(0D, {', '.join(lookups)})"


def cell_subjects(
    coded: DataFrame, crossings: list[Crossing], unknown: list[np.ndarray]
) -> list[tuple[int, int, int]]:
    """In one narrow scan of rows that have the `codes`."""
    stride = max(math.prod(crossing.shape) for crossing in crossings)
    labels = [
        f"if({sql.array(own.tolist())}[{cell}], {k * stride} + {cell}, null)"
        for k, (crossing, own) in enumerate(zip(crossings, unknown, strict=True))
        if own.any() and (cell := _cell_sql(crossing))
    ]
    pairs = coded.selectExpr(KEY, f"explode(array({', '.join(labels)})) AS label")
    counts = pairs.where("label IS NOT NULL").distinct().groupBy("label").count().collect()
    return [(*divmod(label, stride), count) for label, count in counts]


def _cell_sql(crossing: Crossing) -> str:
    parts = [code_column(k) for k, _ in crossing.factors]
    parts += [f"int({number_column(k)} != {sql.literal(usual)})" for k, usual in crossing.switches]
    return design_sql.raveled(parts, crossing.shape)
