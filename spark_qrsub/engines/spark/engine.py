"""The engine's verbs, as Spark queries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import draw
from spark_qrsub.engines.spark.refine.blocks import SparkBlocks
from spark_qrsub.engines.spark.runtime import driver_memory
from spark_qrsub.engines.spark.runtime.actions import collect, selected
from spark_qrsub.engines.spark.runtime.stages import SparkStages
from spark_qrsub.engines.spark.scans import histograms, screening, subject_count
from spark_qrsub.engines.spark.sql import design_sql
from spark_qrsub.formula.design import Design
from spark_qrsub.formula.values import TRUE, Value
from spark_qrsub.formula.variable import Level
from spark_qrsub.stages import Stages
from spark_qrsub.table.blocks import ModelRows
from spark_qrsub.table.column_summary import ColumnSummary
from spark_qrsub.table.engine import (
    Aggregate,
    Census,
    Columns,
    Engine,
    Inputs,
    Keys,
    KeySample,
    OptimalDraw,
    Screening,
)


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame

    def collect(
        self, columns: Columns, where: Value = TRUE, limit: int | None = None
    ) -> pd.DataFrame:
        rows = selected(self.frame, columns, where)
        return collect(rows if limit is None else rows.limit(limit))

    def aggregate(
        self, parts: Mapping[Keys, Sequence[Aggregate]], where: Value, most: int
    ) -> dict[Keys, list[tuple[Any, ...]]]:
        """The rows are grouped by all the keys at once, and those groups by each part's own."""
        keys, aggregates = _distinct(parts), _distinct(parts.values())
        groups, own = self.grouped(tuple(keys), aggregates, where)
        names, frame = dict(zip([*keys, *aggregates], map(str, own), strict=True)), groups.frame
        if len(parts) > 1:
            frame = frame.selectExpr("*", f"explode(sequence(0, {len(parts) - 1})) AS part")
            users = (", ".join(str(k) for k, own in enumerate(parts) if x in own) for x in keys)
            kept = (
                f"if(part IN ({k}), {names[x]}, null) AS {names[x]}"
                for x, k in zip(keys, users, strict=True)
            )
            again = (
                f"{a.function.replace('count', 'sum')}({names[a]}) AS {names[a]}"
                for a in aggregates
            )
            frame = frame.groupBy("part", *map(F.expr, kept)).agg(F.count("*"), *map(F.expr, again))
            frame = frame.orderBy("part")
        # Not through pandas, where a null would round a column of long codes.
        found = [row.asDict() for row in (frame.head(most) if keys else frame.collect())]
        rows = {
            own: [
                tuple(row[names[x]] for x in (*own, *parts[own]))
                for row in found
                if row.get("part", 0) == k
            ]
            for k, own in enumerate(parts)
        }
        if () in rows and not rows[()]:  # the table has no row
            rows[()] = [tuple(0 if own.function == "count" else None for own in parts[()])]
        return rows

    def grouped(
        self, keys: Keys, aggregates: Sequence[Aggregate], where: Value = TRUE
    ) -> tuple[SparkEngine, list[Value]]:
        # In a projection of their own, what the values share is computed once.
        names = [f"a{k}" for k in range(len(keys) + len(aggregates))]
        values = [*keys, *(own.value for own in aggregates)]
        rows = selected(self.frame, dict(zip(names, values, strict=True)), where)
        pairs = zip(aggregates, names[len(keys) :], strict=True)
        found = [F.expr(f"{own.function}({name}) AS {name}") for own, name in pairs]
        frame = rows.groupBy(*names[: len(keys)]).agg(*found) if found else rows.distinct()
        return SparkEngine(frame), list(map(Value, names))

    def blocks(self, rows: ModelRows, stage: Stages, reread: bool = False) -> SparkBlocks:
        return SparkBlocks(self.frame, rows, stage, reread, self.result_size())

    def with_quantiles(
        self, design: Design, coefficients: np.ndarray, inputs: Inputs
    ) -> tuple[Engine, list[Value]]:
        frame = design_sql.with_quantiles(self.frame, design, coefficients, inputs)
        return SparkEngine(frame), [Value(f"quantiles[{k}]") for k in range(len(coefficients))]

    def screen(
        self, columns: Columns, chosen: Value, usable: Value, causes: Sequence[Value], most: int
    ) -> Screening:
        return screening.screen(self.frame, columns, chosen, usable, causes, most)

    def census(
        self, columns: Columns, where: Value, times: Sequence[Level] | None, sample: KeySample
    ) -> Census:
        return subject_count.take_census(selected(self.frame, columns, where), times, sample)

    def histograms(self, columns: Sequence[ColumnSummary]) -> list[pd.DataFrame]:
        return histograms.histograms(self.frame, columns)

    def draw(self, rows: ModelRows, optimal: OptimalDraw) -> pd.DataFrame:
        return draw.drawn(self.frame, rows, optimal, self.result_size())

    def stages(self) -> Stages:
        return SparkStages(self.frame.sparkSession)

    def result_size(self) -> float:
        return driver_memory.result_size(self.frame.sparkSession)

    def text_bytes(self, columns: Columns, where: Value, unless_under: float) -> float:
        return driver_memory.text_bytes(selected(self.frame, columns, where), unless_under)


def _distinct(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(item for own in lists for item in own))
