"""The step that dither="auto" stands for."""

from __future__ import annotations

from dataclasses import replace

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.options import Options
from spark_qrsub.options.kinds import AUTO
from spark_qrsub.stats.inference.ties import grid_step
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.names import KEY, Y

_ROWS = 100_000  # enough for the values of a fine grid to repeat


def with_chosen_dither(table: Table, options: Options) -> Options:
    """With the step of the response's grid for "auto", or no dither if it has none.

    The rows are a sample that depends on neither the seed nor the partitions.
    """
    if options.dither != AUTO:
        return options
    prepared, response = table.prepared, table.prepared.formula.response
    if not (table.complete or prepared.formula.responds_in(prepared.source.names)):
        return replace(options, dither=None)
    # An offset moves each row's grid, and leaves its step.
    rows = (
        prepared.source.frame.where(prepared.usable)
        .selectExpr(
            f"{prepared.columns[KEY]} AS {KEY}", f"{prepared.source.value(response)} AS {Y}"
        )
        .where(sql.finite(Y))
    )
    count = table.layout.rows if table.complete else rows.count()
    if count > _ROWS:
        # With the response in the hash, a few long subjects cannot fill the sample or miss it.
        uniform = sql.uniform(f"xxhash64({KEY}, {Y})", 0, "dither")
        rows = rows.where(f"{uniform} < {_ROWS / count!r}D")
    return replace(options, dither=grid_step(collect(rows.select(Y))[Y].to_numpy(float)))
