"""A pass under independence, as one GROUP BY.

Far rows share a key that says on which side of each plane they lie and which levels they have, so
each group comes back as one heavy row. A row that is wanted for itself has a key of its own.

The covariance's subjects take two passes: the first finds their keys, the second their rows.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engine import sql
from spark_qrsub.engine.intake.checked_table import Table
from spark_qrsub.engine.refine.group_terms import CELL, GroupTerms
from spark_qrsub.engine.runtime.actions import collect
from spark_qrsub.engine.sql import design_sql
from spark_qrsub.engine.sql.listed import LISTED, with_listed
from spark_qrsub.engine.sql.names import KEY, WEIGHT, Y
from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.influence import Subjects
from spark_qrsub.stats.panel import Panel, starts_of
from spark_qrsub.stats.refine.condensed import Band, Condensed, NearRows
from spark_qrsub.stats.refine.request import InSql, Request

_MOST_QUANTILES = 60  # bits of a long, beside the two flags
_MOST_GROUPS = 300_000
_MOST_SUMS = 90  # Spark generates no code for a stage of over 100 columns
_FORM_PRODUCTS = 200
_STEP_QUANTILES = 5
_NEAR, _SCOUT = 1 << 61, 1 << 62


class SqlPass:
    def __init__(self, table: Table, basis: Basis) -> None:
        self._table, self._design, self._basis = table, table.design, basis
        self._terms = GroupTerms(table.design, basis)
        self._weighted = WEIGHT in table.prepared.columns
        self._keys: np.ndarray | None = None  # of the covariance's subjects
        self._scouting: Request | None = None  # the pass that found them

    def allows(self, quantiles: int) -> InSql | None:
        """None if this design's sums are too many for SQL."""
        design, terms = self._design, self._terms
        groups = 2 * quantiles * math.prod(terms.levels)
        columns = max(len(terms.summands(False)), len(design.numbers) + len(design.factors))
        if quantiles > _MOST_QUANTILES or groups > _MOST_GROUPS or columns > _MOST_SUMS:
            return None
        return InSql(max(_FORM_PRODUCTS // len(design.blocks), 2), terms.values)

    def condense(self, request: Request) -> Condensed:
        far, single = self._groups(request)
        keys, sides = single[KEY].to_numpy(), single["sides"].to_numpy()
        y, weight = ((single[name] / single["count"]).to_numpy() for name in (Y, WEIGHT))
        checksum = np.array([far["count"].sum() + len(y), far[Y].sum() + y.sum()])
        rows, far_x = NearRows.of(self._terms.means(single), y, weight), self._terms.means(far)
        distances, leverage = request.squared_distances(rows), request.leverage.rows(rows)
        favour = request.favour(leverage, request.under(rows))
        probability = request.probabilities(distances.min(axis=1), favour)
        wanted = (sides & _NEAR > 0)[:, None] & (distances < request.reach**2)

        bands = []
        for k, plane in enumerate(request.planes):
            psi, far_psi = (plane.tau - (s >> k & 1) for s in (sides, far["sides"].to_numpy()))
            score = (weight * psi) @ rows.x + (far[WEIGHT].to_numpy() * far_psi) @ far_x
            near = np.flatnonzero(wanted[:, k])
            chance = probability[near]
            panel = NearRows.of(rows.x.take(near), y[near], weight[near] / chance)
            bands.append(Band(score, panel, None, psi[near], chance, plane.correlation))

        subjects = None
        if request.subjects is not None and self._scouting is not None:
            taken = np.flatnonzero(single[KEY].isin(self._keys))
            taken = taken[np.argsort(keys[taken], kind="stable")]
            theirs = NearRows.of(rows.x.take(taken), y[taken], weight[taken])
            chances = request.subjects.chances(leverage[taken], self._scouting.under(theirs))
            subjects = _subjects(theirs, keys[taken], chances)
        elif request.subjects is not None:
            self._keys = np.unique(keys[sides & _SCOUT > 0])
            self._scouting = request
        return Condensed(bands, subjects, checksum)

    def _groups(self, request: Request) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The far groups and the single rows, in an order that no partitioning changes."""
        groups = collect(self.query(request))
        if not self._weighted:
            groups[WEIGHT] = groups["count"].astype(float)
        own, count = groups["own"].to_numpy(), groups["count"].to_numpy()
        far = groups[own == 0].sort_values([name for name in ("sides", CELL) if name in groups])
        order = np.argsort(own)
        # Only a subject's identical rows share a key of their own.
        return far, groups.take(np.repeat(order, (count * (own != 0))[order]))

    def query(self, request: Request) -> DataFrame:
        shape, design = request.shape, self._design
        assert shape is not None
        rows = design_sql.never_null(self._table.rows, design, [Y, *[WEIGHT] * self._weighted])
        if request.subjects is not None and self._keys is not None:
            rows = with_listed(rows, self._keys)
        columns = rows.columns
        squared_weight = f"{WEIGHT} * {WEIGHT} * " if self._weighted else ""
        leverage = design_sql.form(design, request.leverage.form.raw(self._basis))
        rows = rows.selectExpr(
            *columns,
            f"{design_sql.form(design, shape.form.raw(self._basis))} AS q",
            f"{squared_weight}{leverage} * {sql.literal(1 / request.leverage.typical)} AS leverage",
        )
        rows = self._with_sides(rows, [*columns, "q", "leverage"], request)

        base, growth, reach = map(sql.literal, (shape.base, shape.growth, request.reach**2))
        width = f"(least({base}, {growth} * q) + q + 1e-300D)"
        chance = f"{_by_side(request.rate * request.needs_between)} * sqrt(greatest(leverage, 1D))"
        high, low = sql.two_uniforms(f"{KEY}, {Y}", request.seed, "refine")
        thinned = f"{high} * greatest(nearest * nearest / {width}, 1D) < {chance}"
        flags = f"if(nearest * nearest < {reach} * {width} AND {thinned}, {_NEAR}L, 0L)"
        if (draw := request.subjects) is not None and self._keys is None:
            scouts = f"{low} < {_by_side(draw.rate * draw.tails)} * (1D + leverage)"
            flags += f" | if({scouts}, {_SCOUT}L, 0L)"
        rows = rows.selectExpr(*columns, f"sides | {flags} AS sides")
        return self._grouped(rows, columns)

    def _with_sides(self, rows: DataFrame, columns: list[str], request: Request) -> DataFrame:
        """With a bit for each plane that the row is on or under, and its least scaled |ε|.

        The JVM interprets a method of over 8,000 bytes, some thirty times more slowly. So the
        planes come a few at a time, in a chain of projections. Spark merges two projections unless
        the second uses a computed column twice, and gives one a method of its own only if it uses
        every column twice. A branch that is never taken sees to both.
        """
        assert request.shape is not None
        sides, nearest, never = "0L", [], f"isnan({' + '.join(f'double({c})' for c in columns)})"
        planes = list(enumerate(request.planes))
        for first in range(0, len(planes), _STEP_QUANTILES):
            bits = []
            for k, plane in planes[first : first + _STEP_QUANTILES]:
                fitted = design_sql.linear(self._design, self._basis.to_raw @ plane.beta)
                e = f"coalesce({Y} - {fitted}, 0D)"  # Spark computes it once, in its own method
                bits.append(f"if({e} <= 0, {1 << k}L, 0L)")
                nearest.append(f"abs({e}) * {sql.literal(request.shape.scales[k] ** -0.5)}")
            if first:
                sides = f"if(sides < 0, bigint({never} OR isnan(nearest)), sides)"
            rows = rows.selectExpr(
                *columns,
                f"{sides} | {' | '.join(bits)} AS sides",
                f"least({', '.join(nearest)}, double('Infinity')) AS nearest",
            )
            nearest = ["nearest"]
        return rows

    def _grouped(self, rows: DataFrame, columns: list[str]) -> DataFrame:
        terms, single = self._terms, f"sides >= {_NEAR}L"
        if LISTED in columns:
            single += f" OR {LISTED}"
        own = f"if({single}, xxhash64({', '.join(columns)}) | 1L, 0L) AS own"
        sums = {name: name for name in (Y, *[WEIGHT] * self._weighted)}
        sums |= terms.summands(self._weighted)
        return (
            rows.selectExpr(*columns, "sides", own, f"{terms.cell} AS {CELL}")
            .groupBy("sides", "own", *[CELL] * bool(terms.levels))
            .agg(
                F.expr("count(*) AS count"),
                F.expr(f"bit_or({KEY}) AS {KEY}"),
                *(F.expr(f"sum({value}) AS {name}") for name, value in sums.items()),
            )
        )


def _by_side(values: np.ndarray) -> str:
    """The one for the number of planes that the row is on or under."""
    return f"{sql.array(values.tolist())}[bit_count(sides)]"


def _subjects(rows: NearRows, keys: np.ndarray, chances: np.ndarray) -> Subjects:
    """A subject was found if any of its rows was. Rows with one response shared one trial."""
    trials = pd.DataFrame({KEY: keys, Y: rows.y, "missed": 1 - chances})
    missed = trials.groupby([KEY, Y])["missed"].min().clip(lower=0).groupby(KEY).prod()
    starts = starts_of(keys)
    panel = Panel(rows.x.array, rows.y, starts, rows.wave, rows.weight).weighted(rows.weight)
    times = 1 / (1 - missed.to_numpy())
    return Subjects(panel, times, times)
