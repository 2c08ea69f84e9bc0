"""A pandas frame of internal columns to a panel, on the executors and the driver alike.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spark_qrsub.formula.design import Design
from spark_qrsub.stats.panel import Panel, starts_of
from spark_qrsub.table.names import KEY, TIME, WEIGHT, Y, code_column, factor_column, number_column


@dataclass(frozen=True)
class Decoder:
    design: Design
    times: pd.Index | None  # the table's distinct times in order, unless there are too many
    regular: bool  # whether lags count those times, or just the subject's own visits

    def codes(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Each factor's level positions; -1 for a level that the census did not see."""
        return [
            frame[code_column(k)].to_numpy()
            if code_column(k) in frame
            else pd.Index(factor.levels).get_indexer(frame[factor_column(k)])
            for k, factor in enumerate(self.design.factors)
        ]

    def numbers(self, frame: pd.DataFrame) -> list[np.ndarray]:
        return [frame[number_column(k)].to_numpy() for k in range(len(self.design.numbers))]

    def rows(self, frame: pd.DataFrame) -> Panel:
        """Each a subject of its own, in the frame's order."""
        x = self.design.sparse(len(frame), self.numbers(frame), self.codes(frame))
        weight = frame[WEIGHT].to_numpy() if WEIGHT in frame else np.ones(len(frame))
        return Panel.of_rows(x, frame[Y].to_numpy(dtype=float), weight)

    def panel(self, frame: pd.DataFrame, sparse: bool = False) -> tuple[Panel, np.ndarray]:
        """The panel, and the position in the frame of each of its rows. Its x is a `Matrix` if
        `sparse`."""
        key, y = frame[KEY].to_numpy(), frame[Y].to_numpy(dtype=float)
        numbers, codes = self.numbers(frame), self.codes(frame)
        known = [code >= 0 for code in codes] + [np.isfinite(number) for number in numbers]
        # Without times any fixed order will do; it makes results repeat to the last digit.
        rank = frame[TIME].to_numpy() if TIME in frame else y
        if self.times is not None:
            rank = self.times.get_indexer(rank)
            known.append(rank >= 0)
        order = np.lexsort((rank, key))
        if known:  # only a table that changes between passes has rows to lose here
            order = order[np.logical_and.reduce(known)[order]]

        starts = starts_of(key[order])
        x = self.design.sparse(len(order), [n[order] for n in numbers], [c[order] for c in codes])
        wave = np.arange(len(order)) - np.repeat(starts[:-1], np.diff(starts))
        wave = rank[order] if self.regular else wave
        panel = Panel(x if sparse else x.array, y[order], starts, wave, np.ones(len(starts) - 1))
        return panel.weighted(frame[WEIGHT].to_numpy()[order]) if WEIGHT in frame else panel, order
