"""Knots, bounds and moments of whole columns: exact, whatever the partitions, from shared scans.

The first scan finds each column's range and a histogram, which for a column of few values settles
the knots. The second looks into the bins that hold them, and adds up powers as whole numbers, whose
sum has no rounding to depend on the order. A table of over some 30 million rows takes a third.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns.typed_columns import Source
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.driver_memory import rows_with_room
from spark_qrsub.errors import InputError
from spark_qrsub.formula.bases import Constants, Moments, Spline
from spark_qrsub.formula.variable import Step
from spark_qrsub.table.transforms.ranks import LARGEST, SPLITTER, RankSearch, Span

_LIMB = 26  # bits; a long holds the sum of 10^11 such numbers
_MOST_SCANS = 12
_MOST_BINS = 200_000  # returned by a later scan, for all knots together


class _Column:
    """What is known so far of one step's argument."""

    def __init__(self, source: Source, step: Step, bins: float) -> None:
        self.step, self.basis = step, step.settings
        spline = isinstance(self.basis, Spline)
        x = source.number(step.column)
        kept = [sql.finite(x)]
        if spline and self.basis.shares:  # as in R, only the values within the bounds place knots
            bounds = {">=": self.basis.lower, "<=": self.basis.upper}
            kept += [f"{x} {s} {sql.literal(b)}" for s, b in bounds.items() if b is not None]
        self.value = f"if({' AND '.join(kept)}, {x}, null)"
        shares = self.basis.shares if spline else []
        self.search = RankSearch(shares, bins)
        self.powers = 0 if spline else self.basis.powers
        self.range: tuple[float, float] | None = None
        self.centre, self.unit = 0.0, 1.0
        self.moments: Moments | None = None

    @property
    def done(self) -> bool:
        return bool(self.range and self.search.done and (self.moments or not self.powers))

    def take(self, found: pd.DataFrame) -> None:
        rows = int(found["rows"].sum())
        if rows == 0:
            raise InputError(
                f"{self.step.name} has nothing to work on: no row has a finite value of "
                f"{self.step.column}, within any bounds that were given."
            )
        if self.range is None:
            self._place(found["least"].min(), found["most"].max(), found["total"].sum() / rows)
        elif self.powers:
            means = [Fraction(1)]
            for k in range(1, self.powers + 1):
                limbs = [int(found[f"s{k}_{j}"].sum()) for j in range(3)]
                total = sum(Fraction(limb, 2 ** (_LIMB * (j + 1))) for j, limb in enumerate(limbs))
                means.append(Fraction(total) / rows)
            self.moments = Moments(rows, self.centre, self.unit, means)
        self.search.take(found)

    def _place(self, least: float, most: float, mean: float) -> None:
        self.range = float(least), float(most)
        if not math.isfinite(float(mean) + self.range[1] - self.range[0]):
            raise InputError(f"{self.step.name}: the values are too large. Rescale them.")
        # The mean's last digits depend on the order of the rows, so they are rounded away.
        grid = math.ldexp(1.0, math.frexp(most - least)[1] - 20)
        self.centre = float(least if least == most else np.rint(mean / grid) * grid)
        self.unit = float(max(most - self.centre, self.centre - least)) or 1.0

    def constants(self) -> Constants:
        assert self.range is not None
        if isinstance(self.basis, Spline):
            return self.basis.learn(*self.range, self.search.quantiles())
        return tuple(self.basis.learn(self.step.name, self.moments))


def learn_constants(source: Source, steps: Sequence[Step]) -> dict[str, Constants]:
    """From every row that has a finite value, whether or not it enters the fit, as in R."""
    constants = {s.name: s.settings.stated for s in steps if s.settings.stated is not None}
    bins = min(_MOST_BINS, rows_with_room(source.frame.sparkSession, 20)) / len(steps)
    columns = [_Column(source, s, bins) for s in steps if s.name not in constants]
    for _ in range(_MOST_SCANS):
        if not (waiting := [column for column in columns if not column.done]):
            break
        found = _scan(source.frame, waiting)
        for k, column in enumerate(waiting):
            column.take(found[found["pos"] == k])
    else:
        raise InputError(
            "The table's rows change between passes, so its knots cannot be found. Write the table "
            "out first."
        )
    constants |= {column.step.name: column.constants() for column in columns}
    for step in steps:
        step.settings.check(step.name, constants[step.name])
    return constants


def _scan(frame: DataFrame, columns: Sequence[_Column]) -> pd.DataFrame:
    """A row for each bin of each column `pos`."""
    values = ", ".join(column.value for column in columns)
    if len(columns) == 1:
        stacked = frame.selectExpr("0 AS pos", f"{values} AS x")
    else:
        stacked = frame.selectExpr(f"posexplode(array({values})) AS (pos, x)")

    def each(value: Callable[[_Column], str]) -> str:
        cases = (f"WHEN {k} THEN {value(column)}" for k, column in enumerate(columns))
        return f"CASE pos {' '.join(cases)} END"

    scaled = each(lambda c: f"(x - {sql.literal(c.centre)}) / {sql.literal(c.unit)}")
    placed = stacked.selectExpr(
        "pos",
        "x",
        f"{each(lambda column: _region(column.search.spans or []))} AS region",
        f"{each(lambda column: _bin(column.search.spans))} AS bin",
        f"least(greatest({scaled}, -1D), 1D) AS z",
    )
    sums = ["count(x) AS rows", "min(x) AS least", "max(x) AS most", "sum(x) AS total"]
    for k in range(1, max(column.powers if column.range else 0 for column in columns) + 1):
        power = f"{' * '.join(['z'] * k)} * {2.0 ** (2 * _LIMB)!r}D"
        whole = f"bigint({power})"
        rest = f"bigint(({power} - {whole}) * {2.0**_LIMB!r}D)"
        limbs = f"shiftright({whole}, {_LIMB})", f"{whole} & {2**_LIMB - 1}L", rest
        sums += [f"sum(if(x IS NULL, 0L, {limb})) AS s{k}_{j}" for j, limb in enumerate(limbs)]
    found = collect(placed.groupBy("pos", "region", "bin").agg(*map(F.expr, sums)))
    return found[found["rows"] > 0].astype({"least": float, "most": float})


def _region(spans: Sequence[Span]) -> str:
    """How many of the spans begin at or below x, and how many end below it."""
    ends = (f"int(x >= {sql.literal(s.low)}) + int(x > {sql.literal(s.high)})" for s in spans)
    return sql.joined("+", list(ends), "0")


def _bin(spans: Sequence[Span] | None) -> str:
    if spans is None:  # Veltkamp's splitting rounds away the low digits
        x = f"least(greatest(x, {sql.literal(-LARGEST)}), {sql.literal(LARGEST)})"
        return f"({x} * {SPLITTER!r}D - ({x} * {SPLITTER!r}D - {x}))"
    cases = [
        f"WHEN x BETWEEN {sql.literal(s.low)} AND {sql.literal(s.high)} THEN "
        + (f"rint((x - {sql.literal(s.low)}) / {sql.literal(s.width)})" if s.width else "x")
        for s in spans
    ]
    return f"CASE {' '.join(cases)} ELSE 0D END" if cases else "0D"
