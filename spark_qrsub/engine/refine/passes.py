"""A Spark table as `stats.refine` sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count

import numpy as np

from spark_qrsub.engine.intake.checked_table import Table
from spark_qrsub.engine.refine.block_pass import BlockPass
from spark_qrsub.engine.refine.sql_pass import SqlPass
from spark_qrsub.engine.runtime.stages import Stages
from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine.blocks import Blocks, Piece
from spark_qrsub.stats.refine.condensed import Condensed
from spark_qrsub.stats.refine.request import Request


@contextmanager
def passes_over(table: Table, basis: Basis, quantiles: int, stage: Stages) -> Iterator[Blocks]:
    """Whatever the passes persist is released on leaving."""
    with ExitStack() as stack:
        blocks = BlockPass(table.rows, table.decoder, table.layout, basis, stack)
        yield _Passes(SqlPass(table, basis), blocks, quantiles, stage)


class _Passes(Blocks):
    def __init__(self, grouped: SqlPass, blocks: BlockPass, quantiles: int, stage: Stages) -> None:
        self.in_sql = grouped.allows(quantiles)
        self._grouped, self._blocks, self._stage, self._numbers = grouped, blocks, stage, count(1)

    def condense(self, request: Request) -> Condensed:
        if request.shape is None:
            return super().condense(request)
        with self._next():
            return self._grouped.condense(request)

    def gather(self, of_block: Callable[[Panel, np.ndarray], Piece]) -> Piece:
        with self._next():
            return self._blocks.gather(of_block)

    def _next(self) -> AbstractContextManager[None]:
        return self._stage(f"refine, pass {next(self._numbers)}")
