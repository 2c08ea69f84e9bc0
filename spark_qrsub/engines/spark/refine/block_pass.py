"""A pass in NumPy on the executors.

Under independence a block is any run of rows. A working correlation needs whole subjects: they are
taken where they lie if each one's rows are adjacent, and otherwise shuffled. In the first case the
driver finishes the subjects at the partitions' edges. The exchangeable structure is no exception,
since its closed form needs each subject's sums.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from spark_qrsub import limits
from spark_qrsub.engines.spark.runtime import handover
from spark_qrsub.engines.spark.runtime.actions import bucket_count, collect, kept
from spark_qrsub.engines.spark.runtime.handover import Arrays, Types
from spark_qrsub.engines.spark.runtime.parcels import Batches
from spark_qrsub.engines.spark.runtime.sums import gathered
from spark_qrsub.stats.panel import starts_of
from spark_qrsub.stats.refine.blocks import Piece, merged
from spark_qrsub.table.blocks import FrameTask, ModelRows
from spark_qrsub.table.names import KEY, TIME, Y

_BLOCK_VALUES = 1e6
_GLANCE = 10_000  # rows
_PARTITION_ROWS = 500_000  # assumed, until the pass finds out
_ROWS_A_PLACE, _MOST_PLACES = 6_000_000, 64  # the tasks that add up what the others found
_EDGE_SHARE = 0.2  # of the budget for a pass's results
_FEW_EDGE_ROWS = 40  # any partition may return so many


class _Edges(NamedTuple):
    """A partition's first and last subjects may go on in another."""

    rows: Arrays | None  # theirs, unless they are too many
    others: int  # the count of its other subjects


_Cut = Callable[[Iterable[Arrays]], Iterator[Arrays | _Edges]]  # a partition, into blocks
_Reader = Callable[[Batches], Iterator[Arrays | _Edges]]


class BlockPass:
    def __init__(
        self, rows: DataFrame, table: ModelRows, budget: float, reread: bool, stack: ExitStack
    ) -> None:
        """`rows` are `design_sql.never_null`."""
        self._rows, self._layout, self._reread, self._stack = rows, table.layout, reread, stack
        self._terms = len(table.decoder.design.columns)
        self._edge_share = _EDGE_SHARE * budget / (8 * len(rows.columns) * table.layout.rows)
        self._contiguous: bool | None = None
        self._sources: dict[str, tuple[DataFrame, _Reader]] = {}

    def gather(self, task: FrameTask, whole_subjects: bool) -> Piece:
        if not whole_subjects:
            return self._anyhow(task)
        if self._contiguous is None:
            self._contiguous = self._looks_contiguous()
        piece = self._in_place(task) if self._contiguous else None
        self._contiguous = piece is not None
        return self._after_shuffle(task) if piece is None else piece

    def _anyhow(self, task: FrameTask) -> Piece:
        rows = int(_BLOCK_VALUES / (len(self._rows.columns) + 10))
        return self._run("anyhow", self._rows, partial(_by_rows, rows), self._reread, task)

    def _looks_contiguous(self) -> bool:
        """A glance that saves a wasted pass. The pass itself finds out for sure."""
        visits = self._layout.rows / self._layout.subjects
        if min(2 * visits / _PARTITION_ROWS, 1) > self._edge_share:
            return False
        keys = collect(self._rows.select(KEY).limit(_GLANCE))[KEY].to_numpy()
        runs = len(starts_of(keys)) - 1
        return runs == len(np.unique(keys)) and runs < 2 + len(keys) * (1 + 1 / visits) / 2

    def _in_place(self, task: FrameTask) -> Piece | None:
        """None if the rows at the partitions' edges are too many, or if some subject's rows are
        apart. Either way the count of subjects comes out wrong."""
        rows = int(4 * _BLOCK_VALUES / limits.table_bytes(1, self._terms))
        cut = partial(_by_runs, rows, self._edge_share)
        sums, listed = self._run("in place", self._rows, cut, self._reread, task)
        edges = [thing for thing in listed if isinstance(thing, _Edges)]
        found = [own.rows for own in edges if own.rows is not None]
        if not found or len(found) < len(edges):
            return None
        last = _joined(found)
        if sum(own.others for own in edges) + len(np.unique(last[KEY])) != self._layout.subjects:
            return None
        rest = [thing for thing in listed if not isinstance(thing, _Edges)]
        return merged([(sums, rest), task([last])])

    def _after_shuffle(self, task: FrameTask) -> Piece:
        rows = self._rows.repartition(bucket_count(self._layout.rows, self._terms), KEY)
        return self._run("shuffled", rows, _in_order, True, task)

    def _run(self, way: str, rows: DataFrame, cut: _Cut, keep: bool, task: FrameTask) -> Piece:
        """Handing the rows over is most of a pass, so blocks that are read again are kept."""
        if way not in self._sources:
            rows, read = handover.narrowed(rows), partial(_blocks, rows.dtypes, cut)
            self._sources[way] = rows, read
            if keep and self._stack.enter_context(kept(blocks := handover.pickled(rows, read))):
                self._sources[way] = blocks, handover.unpickled
        df, reader = self._sources[way]
        places = min(1 + self._layout.rows // _ROWS_A_PLACE, _MOST_PLACES)
        return gathered(df, partial(_piece, task, reader), places)


def _blocks(types: Types, cut: _Cut, batches: Batches) -> Iterator[Arrays | _Edges]:
    return cut(handover.arrays_of(types, batch) for batch in batches if len(batch))


def _piece(task: FrameTask, read: _Reader, batches: Batches) -> Piece:
    """It lists any `_Edges` too."""
    edges = []

    def blocks() -> Iterator[Arrays]:
        for thing in read(batches):
            if isinstance(thing, _Edges):
                edges.append(thing)
            else:
                yield thing

    sums, listed = task(blocks())
    return sums, listed + edges


def _by_rows(rows: float, batches: Iterable[Arrays]) -> Iterator[Arrays]:
    return map(_joined, _chunks(batches, rows))


def _in_order(batches: Iterable[Arrays]) -> Iterator[Arrays]:
    """Which spares each pass the sorting, unless times are labels."""
    for block in _by_rows(np.inf, batches):
        time = pd.factorize(block[TIME], sort=True)[0] if TIME in block else block[Y]
        yield _taken(block, np.lexsort((time, block[KEY])))


def _by_runs(rows: int, share: float, batches: Iterable[Arrays]) -> Iterator[Arrays | _Edges]:
    """The edges may have this `share` of the rows."""
    subjects, seen, edges, unfinished = 0, 0, list[Arrays](), list[Arrays]()
    for chunk in _chunks(batches, rows):
        block, seen = _joined(unfinished + chunk), seen + sum(len(own[KEY]) for own in chunk)
        starts = starts_of(block[KEY])[:-1]
        if not edges and len(starts) > 1:
            edges, starts = [_taken(block, np.arange(starts[1]))], starts[1:]
        if len(starts) > 1:
            yield _taken(block, slice(starts[0], starts[-1]))
            subjects += len(pd.unique(block[KEY][starts[:-1]]))
        unfinished = [_taken(block, slice(starts[-1], None))]
    if unfinished:
        ends = _joined(edges + unfinished)
        yield _Edges(ends if len(ends[KEY]) <= share * seen + _FEW_EDGE_ROWS else None, subjects)


def _chunks(batches: Iterable[Arrays], rows: float) -> Iterator[list[Arrays]]:
    chunk, count = [], 0
    for batch in batches:
        chunk.append(batch)
        if (count := count + len(batch[KEY])) >= rows:
            yield chunk
            chunk, count = [], 0
    if chunk:
        yield chunk


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _taken(block: Arrays, rows: slice | np.ndarray) -> Arrays:
    return {name: values[rows] for name, values in block.items()}
