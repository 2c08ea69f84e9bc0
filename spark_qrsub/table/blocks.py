"""A model's usable rows, a block at a time.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spark_qrsub.formula.lookups import entry
from spark_qrsub.formula.values import Value, all_of, equal, literal, negated
from spark_qrsub.stages import Stages
from spark_qrsub.stats.refine.blocks import Blocks, Piece, Task
from spark_qrsub.stats.sampling.pilot import Layout
from spark_qrsub.stats.sampling.rare_cells import Crossing
from spark_qrsub.table.decoder import Decoder, Frame
from spark_qrsub.table.names import code_column, number_column

FrameTask = Callable[[Iterable[Frame]], Piece]


@dataclass(frozen=True)
class ModelRows:
    columns: dict[str, Value]  # by internal name, with each factor as its `position`
    where: Value
    subject: Value  # the key, whatever the column `KEY` has been mixed to
    decoder: Decoder
    layout: Layout
    cells: np.ndarray  # the rows of each combination of levels, as far as a sample tells

    def with_columns(self, more: dict[str, Value]) -> ModelRows:
        return replace(self, columns=self.columns | more)

    def without(self, *names: str) -> ModelRows:
        return replace(self, columns={n: v for n, v in self.columns.items() if n not in names})

    def only(self, condition: Value) -> ModelRows:
        return replace(self, where=all_of([self.where, condition]))


def by_cell(rows: ModelRows, crossing: Crossing, values: np.ndarray) -> Value:
    """Each row's own, of a value for each cell."""
    parts = [rows.columns[code_column(k)] for k, _ in crossing.factors]
    for k, usual in crossing.switches:
        parts.append(negated(equal(rows.columns[number_column(k)], literal(usual))))
    return entry(values.reshape(crossing.shape), parts)


class TableBlocks(Blocks, ExitStack):
    """Whatever its passes hold is released on leaving it."""

    def __init__(self, rows: ModelRows, stage: Stages) -> None:
        ExitStack.__init__(self)
        self.rows, self.stage, self.passes = rows, stage, 0

    @abstractmethod
    def gather_frames(self, task: FrameTask, whole_subjects: bool) -> Piece:
        """As `gather`, for a task that reads the columns themselves. If it lists `Keyed` sums,
        those that come back may still share keys."""

    def gather(self, task: Task, whole_subjects: bool) -> Piece:
        decoded = partial(_decoded, self.rows.decoder, whole_subjects, task)
        with self.next_pass():
            return self.gather_frames(decoded, whole_subjects)

    def next_pass(self, purpose: str = "refine") -> AbstractContextManager[None]:
        self.passes += 1
        return self.stage(f"{purpose}, pass {self.passes}")


def _decoded(decoder: Decoder, whole_subjects: bool, task: Task, frames: Iterable[Frame]) -> Piece:
    return task(decoder.block(frame, whole_subjects) for frame in frames)
