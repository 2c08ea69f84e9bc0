"""What an engine does with its table. Whatever else is asked of a table is written on these verbs.

`summaries` has the small questions, and `blocks` the sums of a model's rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spark_qrsub.formula.design import Design
from spark_qrsub.formula.values import TRUE, Value
from spark_qrsub.formula.variable import Level
from spark_qrsub.stages import Stages
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.sampling.probabilities import Allocation, Scorer
from spark_qrsub.stats.sampling.rare_cells import Floors
from spark_qrsub.table.blocks import ModelRows, TableBlocks
from spark_qrsub.table.column_summary import ColumnSummary

Columns = Mapping[str, Value]  # by internal name
Keys = tuple[Value, ...]


@dataclass(frozen=True)
class Aggregate:
    """A count skips nulls, as do the least and the greatest double. Other values must have none."""

    function: Literal["count", "sum", "min", "max"]
    value: Value


ROWS = Aggregate("count", TRUE)


@dataclass(frozen=True)
class Screening:
    dropped: dict[int, int]  # rows, by the position of their first cause
    picked: pd.DataFrame  # the chosen usable rows. Equal ones are one, with a `COUNT`


@dataclass(frozen=True)
class KeySample:
    """What may choose the way to count subjects."""

    dense: bool  # whether a sample's keys lie close together
    longest: int  # of that sample
    harmless: int  # up to so many rows, a loose bound on the longest subject will do


@dataclass(frozen=True)
class Census:
    subjects: int
    longest: int  # no subject has more rows
    uneven: bool  # whether some subject's rows differ in weight
    repeats: bool  # whether some subject has two rows at one time


@dataclass(frozen=True)
class OptimalDraw:
    pilot: Panel
    scorer: Scorer
    allocation: Allocation
    floors: Floors
    uniform: Callable[[Value], Value]  # from a subject's key: its random number,
    in_pilot: Callable[[Value], Value]  # and whether it may be in the pilot


@dataclass(frozen=True)
class Inputs:
    """A row as a fitted model reads it."""

    numbers: Sequence[Value]
    codes: Sequence[Value]  # each factor's `position`
    finite: Value  # whether the numbers are


class Engine(ABC):
    """Bound to one table. On Spark a call that gives numbers back is one query."""

    name: str

    @abstractmethod
    def collect(
        self, columns: Columns, where: Value = TRUE, limit: int | None = None
    ) -> pd.DataFrame: ...

    @abstractmethod
    def aggregate(
        self, parts: Mapping[Keys, Sequence[Aggregate]], where: Value, most: int
    ) -> dict[Keys, list[tuple[Any, ...]]]:
        """For each set of keys, a tuple for each group: its keys, and then its aggregates.

        Null is None. Only the first `most` groups come back, in the order of the parts.
        """

    @abstractmethod
    def grouped(
        self, keys: Keys, aggregates: Sequence[Aggregate], where: Value = TRUE
    ) -> tuple[Engine, list[Value]]:
        """The groups as a table of their own, whose values are the keys and the aggregates."""

    @abstractmethod
    def blocks(self, rows: ModelRows, stage: Stages, reread: bool = False) -> TableBlocks:
        """`reread` says that several passes will gather them, so they may be worth keeping."""

    @abstractmethod
    def with_quantiles(
        self, design: Design, coefficients: np.ndarray, inputs: Inputs
    ) -> tuple[Engine, list[Value]]:
        """A model's quantiles in rising order, which are null if an input is unusable."""

    # The verbs could do the next four, but each engine has a way that is several times quicker.

    @abstractmethod
    def screen(
        self, columns: Columns, chosen: Value, usable: Value, causes: Sequence[Value], most: int
    ) -> Screening:
        """Raises `OverBudget` past `most` rows."""

    @abstractmethod
    def census(
        self, columns: Columns, where: Value, times: Sequence[Level] | None, sample: KeySample
    ) -> Census: ...

    @abstractmethod
    def histograms(self, columns: Sequence[ColumnSummary]) -> list[pd.DataFrame]:
        """For `ColumnSummary.take`."""

    @abstractmethod
    def draw(self, rows: ModelRows, optimal: OptimalDraw) -> pd.DataFrame:
        """Those that `kept_rows` keeps. The rows have the columns `UNIFORM` and `IN_PILOT`."""

    def stages(self) -> Stages:
        return Stages()

    def result_size(self) -> float:
        """The most bytes that it will hand over at once."""
        return np.inf

    def text_bytes(self, columns: Columns, where: Value, unless_under: float) -> float:
        """What a collected row's texts take. It need not be measured if it is surely so little."""
        return 0.0
