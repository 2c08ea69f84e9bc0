"""Weights brought to a size whose powers a double can hold."""

from __future__ import annotations

import math
from dataclasses import replace

from spark_qrsub.engines.spark import sql
from spark_qrsub.table.model_columns import Prepared
from spark_qrsub.table.names import WEIGHT

_ORDINARY = 1e20  # weights from its inverse up to it are left as they are


def with_ordinary_weights(prepared: Prepared) -> Prepared:
    """Only their ratios matter, and dividing by a power of two changes none of those."""
    if WEIGHT not in prepared.columns:
        return prepared
    # Telling the usable rows reads every column, so a look at all rows comes first.
    for only_usable in (False, True):
        least, most = weight_range(prepared, only_usable)
        if least > 1 / _ORDINARY and most < _ORDINARY:
            return prepared
    unit = math.ldexp(0.5, math.frexp(most)[1])
    weight = f"({prepared.columns[WEIGHT]} / {sql.literal(unit)})"
    return replace(prepared, columns=prepared.columns | {WEIGHT: weight})


def weight_range(prepared: Prepared, only_usable: bool = True) -> tuple[float, float]:
    """The least and the greatest positive weight; ones if there is none."""
    if WEIGHT not in prepared.columns:
        return 1.0, 1.0
    rows = prepared.frame(only_usable).where(f"{WEIGHT} > 0 AND {sql.finite(WEIGHT)}")
    least, most = rows.selectExpr(f"min({WEIGHT})", f"max({WEIGHT})").collect()[0]
    return least or 1.0, most or 1.0
