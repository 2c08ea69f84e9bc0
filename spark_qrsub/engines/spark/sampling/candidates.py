"""Sparing most subjects the shuffle: rule them out in SQL against an upper bound on π_i.

A subject is drawn if u_i < π_i, and u_i is known from its id. Whoever fails against the bound
would fail against π_i too, so the subsample is the one that scoring everyone gives.

One scan finds the candidates, and a second fetches their rows. Where the bound varies little, one
scan does both: it takes every subject under a level that hardly any bound reaches, and watches the
other rows for one that does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.sampling.cells import floor_sql
from spark_qrsub.engines.spark.sql import design_sql, shared_code
from spark_qrsub.engines.spark.sql.key_filter import only_listed
from spark_qrsub.limits import rows_with_room
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.sampling.probabilities import Allocation, Scorer
from spark_qrsub.stats.sampling.rare_cells import Floors
from spark_qrsub.stats.sampling.score_bounds import Bound, bounds
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.names import KEY, WEIGHT

_SMALL_TABLE = 100_000  # rows; below this another scan costs more than it saves
_BY_ROW_SHARE = 0.1  # of the subjects; above this the tighter bound is worth its grouping
_BY_SUBJECT_SHARE = 0.4
_DIRECTION_COST = 0.005  # one more on every row costs as much as scoring this share
_HEADROOM = 1.75  # that level, over the pilot's largest bound
_EVEN = 3  # the largest bound over the mean, up to which the tails seem light
_AT_ONCE_SHARE = 0.04  # scoring more subjects than this costs as much as the second scan
_MOST_LISTED = 1e6  # keys that pass through the driver
_MOST_PRODUCTS = 120  # in one row's bound, to keep the generated code small


@dataclass(frozen=True)
class Candidates:
    rows: DataFrame
    share: float  # of the table, as the pilot predicts
    method: str
    whole_below: float = 1.0  # a subject whose u_i is not, may have only some of its rows here


def find_candidates(
    table: Table,
    usable: DataFrame,
    pilot: Panel,
    scorer: Scorer,
    allocation: Allocation,
    floors: Floors,
    uniform: str,
    also: str,
) -> Candidates:
    """The subjects who might be drawn, and those for whom the SQL `also` holds."""
    layout = table.layout

    def shares(bound: Bound) -> tuple[float, float]:
        def share(z: np.ndarray) -> float:
            return float(allocation.probabilities(z).mean())

        by_row = np.inf if bound.ends else share(bound.by_row(pilot, layout.longest))
        return by_row, share(bound.by_subject(pilot))

    def cost(bound: Bound) -> float:
        by_row, by_subject = shares(bound)
        return min(by_row, by_subject + _BY_ROW_SHARE) + _DIRECTION_COST * len(
            bound.form.directions
        )

    directions = max(_MOST_PRODUCTS // len(table.design.blocks), 1)
    bound = min(bounds(scorer, directions, layout.uneven), key=cost)
    by_row, by_subject = shares(bound)
    if layout.rows < _SMALL_TABLE or by_subject > _BY_SUBJECT_SHARE:
        return Candidates(usable, 1.0, "everyone")

    def ceiling(squared: str) -> str:
        floor, slope = sql.literal(allocation.floor), sql.literal(allocation.slope)
        return f"{floor} + {slope} * sqrt({squared})"

    term = _row_term(table, bound, floors, uniform)
    if by_row <= _BY_ROW_SHARE:
        method, share, most = "rows", by_row, "q"
        factor = sql.literal(float(bound.row_factor(layout.longest)))
        value = ceiling(f"{factor} * ({term})")
        largest = float(allocation.probabilities(bound.by_row(pilot, layout.longest)).max())
        level = _HEADROOM * largest
        if largest < _EVEN * by_row and level < _AT_ONCE_SHARE and not floors.crossings:
            rows = _each_row(table, usable, value, usable.columns)
            rows = rows.where(f"{uniform} <= greatest(q, {sql.literal(level)}) OR {also}")
            return Candidates(rows.select(usable.columns), level, "one scan", level)
        terms = _each_row(table, usable, value)
    else:
        method, share, most = "subjects", by_subject, ceiling("gain * q")
        gain = f"{bound.gain[0]!r}D + {bound.gain[1]!r}D * count(*)"
        if bound.ends:
            low, high = (f"({end!r}D)" for end in bound.ends)
            gain = f"power({low} * min({WEIGHT}) + {high} * max({WEIGHT}), 2D)"
        sums = F.sum("q").alias("q"), F.expr(f"{gain} AS gain")
        terms = _each_row(table, usable, term).groupBy(KEY).agg(*sums)
    keys = terms.where(f"{uniform} <= {most} OR {also}").selectExpr(f"{KEY} AS candidate")
    return Candidates(_rows_of(table, usable, keys, share), share, method)


def _rows_of(table: Table, usable: DataFrame, keys: DataFrame, share: float) -> DataFrame:
    """A broadcast of `keys` would have to scan the table within spark.sql.broadcastTimeout."""
    most = min(_MOST_LISTED, rows_with_room(table.scans.result_size, 1))
    if share * table.layout.subjects < most / 2:
        found = collect(keys.distinct().limit(int(most)))["candidate"].to_numpy()
        if len(found) < int(most):
            return only_listed(usable, found)
    # No key is null, but Spark would compute each a second time to test that.
    condition = F.expr(f"coalesce({KEY}, 0L) = candidate")
    return usable.join(keys.hint("shuffle_hash"), condition, "left_semi")


def _row_term(table: Table, bound: Bound, floors: Floors, uniform: str) -> str:
    """w² q(x), which is infinite if a rare cell's floor draws the subject.

    For a bound with `ends`, q(x) alone.
    """
    term = design_sql.form(table.design, bound.form)
    if WEIGHT in table.prepared.columns and not bound.ends:
        term = f"{WEIGHT} * {WEIGHT} * {term}"
    if floors.crossings:
        term += f" + if({uniform} < {floor_sql(floors)}, double('Infinity'), 0D)"
    return term


def _each_row(table: Table, usable: DataFrame, value: str, others: Sequence[str] = ()) -> DataFrame:
    """The key, any weight, `others`, and `value` as the column q, which a filter tests for free.

    Spark would copy the expression into the filter, where it computes every part again for each
    use and splits no long sum. It pushes no filter through a generator.
    """
    weight = [WEIGHT] * (WEIGHT in table.prepared.columns)
    columns = list(dict.fromkeys([KEY, *weight, *others]))
    rows = design_sql.never_null(usable, table.design, weight, columns)
    rows = shared_code.select(rows, columns, f"{value} AS value")
    return rows.selectExpr(*columns, "explode(array(value)) AS q")
