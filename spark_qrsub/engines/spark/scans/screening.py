"""The first scan, as one GROUP BY."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.errors import NoRoom
from spark_qrsub.table.model_columns import Prepared
from spark_qrsub.table.names import COUNT, ROW_UNIFORM, UNIFORM, factor_column
from spark_qrsub.table.scans import Screening


def screen(
    frame: DataFrame,
    prepared: Prepared,
    columns: dict[str, str],
    chosen: str,
    cells: bool,
    most: int,
) -> Screening:
    """Rows are counted by `cause`, -1 if usable, and by their levels. A chosen row stands alone."""
    factors = [factor_column(k) for k in range(len(prepared.factors)) if cells]
    cases = " ".join(f"WHEN {c.condition} THEN {k}" for k, c in enumerate(prepared.causes))
    fields = ", ".join(
        f"{value} AS {name}" for name, value in columns.items() if name not in factors
    )
    if not factors:  # then most rows need not be grouped
        frame = frame.where(f"{chosen} OR NOT {prepared.usable}")
    keys = [
        f"CASE WHEN {prepared.usable} THEN -1 {cases} END AS cause",
        f"if({chosen}, struct({fields}), null) AS own",
        *(f"{columns[name]} AS {name}" for name in factors),
    ]
    grouped = frame.groupBy(*map(F.expr, keys)).agg(F.expr(f"count(*) AS {COUNT}"))
    grouped = grouped.selectExpr(
        "cause", COUNT, "own IS NOT NULL AND cause < 0 AS picked", *factors, "own.*"
    )
    # Nulls in a column of integers would turn it into floats in pandas, and round the keys.
    zeros = dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "0Y") | {"boolean": "false"}
    values = (f"coalesce({n}, {zeros[t]}) AS {n}" if t in zeros else n for n, t in grouped.dtypes)
    found = collect(grouped.selectExpr(*values).limit(most))
    if len(found) == most:
        raise NoRoom("The first scan's samples exceed spark.driver.maxResultSize. Raise it.")
    found = found.astype({UNIFORM: float, ROW_UNIFORM: float, "picked": bool})
    usable = found["cause"] < 0
    counted = None if prepared.factors else pd.DataFrame()
    if factors:
        counted = found[usable].groupby(factors)[COUNT].sum().reset_index()
    dropped = found[~usable].groupby("cause")[COUNT].sum().to_dict()
    return Screening(dropped, found[found["picked"]], counted)
