"""The engine's verbs, on arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spark_qrsub.engines.memory import aggregates as by_group
from spark_qrsub.engines.memory import draw, histograms, predict
from spark_qrsub.engines.memory.blocks import MemoryBlocks
from spark_qrsub.engines.memory.rows import ChunkedRows, frame_at
from spark_qrsub.engines.memory.stored import stored
from spark_qrsub.formula.design import Design
from spark_qrsub.formula.values import TRUE, Evaluator, Operation, Value, negated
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
from spark_qrsub.table.names import COUNT, ID, KEY, ROW_UNIFORM, TIME, WEIGHT


class MemoryEngine(ChunkedRows, Engine):
    name = "local"

    def collect(
        self, columns: Columns, where: Value = TRUE, limit: int | None = None
    ) -> pd.DataFrame:
        return frame_at(columns, np.flatnonzero(self.array(where))[:limit])

    def aggregate(
        self, parts: Mapping[Keys, Sequence[Aggregate]], where: Value, most: int
    ) -> dict[Keys, list[tuple[Any, ...]]]:
        found = {}
        for keys, own in parts.items():
            arrays = by_group.grouped(self, keys, own, where, most)
            found[keys] = list(zip(*map(by_group.as_objects, arrays), strict=True))
            most -= len(found[keys])
        return found

    def grouped(
        self, keys: Keys, aggregates: Sequence[Aggregate], where: Value = TRUE
    ) -> tuple[Engine, list[Value]]:
        arrays = by_group.grouped(self, keys, aggregates, where, None)
        return MemoryEngine(len(arrays[0]), len(arrays)), [stored(x.__getitem__) for x in arrays]

    def blocks(self, rows: ModelRows, stage: Stages, reread: bool = False) -> MemoryBlocks:
        return MemoryBlocks(self, rows, stage)

    def with_quantiles(
        self, design: Design, coefficients: np.ndarray, inputs: Inputs
    ) -> tuple[Engine, list[Value]]:
        planes, each = stored(predict.planes(design, coefficients, inputs)), len(coefficients)
        return self, [Operation(f"{{}}[{k}]", lambda x, k=k: x[:, k])(planes) for k in range(each)]

    def screen(
        self, columns: Columns, chosen: Value, usable: Value, causes: Sequence[Value], most: int
    ) -> Screening:
        both = self.each(lambda of: (of(usable), of(chosen)))
        self.known[usable], picked = map(np.concatenate, zip(*both, strict=True))

        def counted(of: Evaluator) -> np.ndarray:
            return np.bincount(np.argmax(list(map(of, causes)), axis=0), minlength=len(causes))

        counts = (
            [] if self.mask(usable).all() else np.sum([*self.each(counted, negated(usable))], 0)
        )
        places = np.flatnonzero(self.mask(usable) & picked)
        rows = _counted(frame_at(columns, places, **{COUNT: np.ones(len(places), np.int64)}))
        return Screening({k: int(count) for k, count in enumerate(counts) if count}, rows)

    def census(
        self, columns: Columns, where: Value, times: Sequence[Level] | None, sample: KeySample
    ) -> Census:
        groups = self.grouping(columns[KEY], where)
        uneven = WEIGHT in columns and groups.varies(self.array(columns[WEIGHT], where))
        repeats = TIME in columns and groups.repeats(self.ranks(columns[TIME], where))
        return Census(len(groups.visits), int(groups.visits.max(initial=0)), uneven, repeats)

    def histograms(self, columns: Sequence[ColumnSummary]) -> list[pd.DataFrame]:
        return [histograms.bins(column, self.array(column.value)) for column in columns]

    def draw(self, rows: ModelRows, optimal: OptimalDraw) -> pd.DataFrame:
        return draw.drawn(self, rows, optimal)


def _counted(rows: pd.DataFrame) -> pd.DataFrame:
    """With equal rows as one. Only those that share a random number can be equal."""
    if np.diff(np.sort(rows[ROW_UNIFORM].to_numpy())).all():
        return rows
    alike = rows[rows[ROW_UNIFORM].duplicated(keep=False)].drop(columns=ID)
    groups = pd.factorize(pd.util.hash_pandas_object(alike, index=False))[0]
    rows.loc[alike.index, COUNT] = np.bincount(groups)[groups] * ~pd.Index(groups).duplicated()
    return rows[rows[COUNT] > 0]
