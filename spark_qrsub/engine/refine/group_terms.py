"""The terms of groups of rows that share their levels, from a few sums for each group."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spark_qrsub.engine.sql import design_sql
from spark_qrsub.engine.sql.names import WEIGHT, number_column
from spark_qrsub.formula.design import Design
from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.matrix import LEAST_SPARSE, Matrix

CELL = "cell"
_MANY_COLUMNS = 8  # a block of so many is stored as a position and a value


class GroupTerms:
    def __init__(self, design: Design, basis: Basis) -> None:
        self._design, self._basis = design, basis
        self.levels = [len(factor.levels) for factor in design.factors]
        # The products of numbers from which, with the levels, every term follows.
        self._products = [n for n in dict.fromkeys(b.numbers for b in design.blocks) if n]
        zeros = [
            b.columns[(b.columns >= 0) & (basis.centre[b.columns] == 0)] for b in design.blocks
        ]
        slots = {k: own for k, own in enumerate(zeros) if len(own) >= _MANY_COLUMNS}
        self._slots = slots if sum(map(len, slots.values())) >= LEAST_SPARSE else {}
        self._dense = np.ones(len(basis.scale), dtype=bool)
        for own in self._slots.values():
            self._dense[own] = False

    @property
    def cell(self) -> str:
        """SQL for the column `CELL`, which the groups must share."""
        return design_sql.cell(range(len(self.levels)), self.levels)

    @property
    def values(self) -> int:
        """That a row of `means` takes."""
        return int(self._dense.sum()) + 2 * len(self._slots)

    def summands(self, weighted: bool) -> dict[str, str]:
        """SQL for what to sum, by the name of the sum."""
        return {
            f"v{k}": " * ".join([*[WEIGHT] * weighted, *map(number_column, numbers)])
            for k, numbers in enumerate(self._products)
        }

    def means(self, groups: pd.DataFrame) -> Matrix:
        """Each group's weighted mean of the terms, in the basis."""
        weight, count = groups[WEIGHT].to_numpy(), len(groups)
        means = {n: groups[f"v{k}"].to_numpy() / weight for k, n in enumerate(self._products)}
        means[()] = np.ones(count)
        codes = np.unravel_index(groups[CELL].to_numpy(), self.levels) if self.levels else ()
        centre, scale = self._basis.centre, self._basis.scale
        columns, place = np.flatnonzero(self._dense), np.cumsum(self._dense) - 1
        dense = np.tile((-centre / scale)[columns], (count, 1))
        shape = (count, len(self._slots))
        positions, values, slot = np.zeros(shape, dtype=int), np.zeros(shape), 0
        for k, block in enumerate(self._design.blocks):
            column = block.columns[tuple(codes[f] for f in block.factors)]
            value = (means[block.numbers] - centre[column]) / scale[column]
            if not block.factors:
                dense[:, place[column]] = value
                continue
            rows = np.flatnonzero((column >= 0) & self._dense[column])
            dense[rows, place[column[rows]]] = value[rows]
            if k in self._slots:
                rows = np.flatnonzero((column >= 0) & ~self._dense[column])
                positions[rows, slot], values[rows, slot] = column[rows], value[rows]
                slot += 1
        return Matrix(len(scale), columns, dense, positions, values)
