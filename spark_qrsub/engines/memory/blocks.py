"""A model's usable rows in chunks, for work on all cores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from itertools import pairwise, starmap

import numpy as np

from spark_qrsub.engines.memory.rows import CHUNK_ROWS, ChunkedRows
from spark_qrsub.engines.memory.stored import Rows
from spark_qrsub.formula.values import TRUE, Evaluator
from spark_qrsub.stages import Stages
from spark_qrsub.stats import threads
from spark_qrsub.stats.keyed import compacted
from spark_qrsub.stats.refine.blocks import Piece, merged
from spark_qrsub.table.blocks import FrameTask, ModelRows, TableBlocks
from spark_qrsub.table.decoder import Frame

_DENSE_VALUES = 1e6  # in a chunk whose terms may all be written out
_RUN = 10  # chunks that one task takes, since it may have much to set up


class MemoryBlocks(TableBlocks):
    def __init__(self, table: ChunkedRows, rows: ModelRows, stage: Stages) -> None:
        super().__init__(rows, stage)
        self._table = table

    def gather_frames(self, task: FrameTask, whole_subjects: bool) -> Piece:
        chunks = (of_subjects if whole_subjects else of_rows)(self._table, self.rows)
        count = 2 * math.ceil(len(chunks) / _RUN / 2)
        runs = filter(None, (chunks[k::count] for k in range(count)))
        frame = partial(frame_of, self.rows)
        with closing(threads.in_order(lambda run: task(map(frame, run)), runs)) as pieces:
            sums, listed = merged(pieces)
        return sums, compacted(listed)


def frame_of(rows: ModelRows, chunk: Rows) -> Frame:
    of = Evaluator(chunk)
    return {name: of(value) for name, value in rows.columns.items()}


def of_rows(table: ChunkedRows, rows: ModelRows) -> Sequence[Rows]:
    chunks = table.chunks(rows.where, rows.decoder.design.stored_values)
    return [own for own in chunks if isinstance(own, slice) or len(own)]


def of_subjects(
    table: ChunkedRows, rows: ModelRows, chosen: np.ndarray | None = None
) -> Sequence[Rows]:
    """Chunks of whole subjects: those `chosen`, or all."""
    groups = table.grouping(rows.subject, rows.where)
    size = min(CHUNK_ROWS, _DENSE_VALUES / len(rows.decoder.design.columns))
    ends = np.cumsum(groups.visits if chosen is None else groups.visits[chosen])
    cuts = np.unique([0, *ends[np.searchsorted(ends, np.arange(size, ends[-1], size))], ends[-1]])
    if chosen is None and rows.where == TRUE and groups.owners is None:
        return list(starmap(slice, pairwise(cuts)))
    subjects = groups.subjects()
    own = np.arange(len(subjects)) if chosen is None else np.flatnonzero(chosen[subjects])
    own = own if groups.owners is None else own[np.argsort(subjects[own], kind="stable")]
    return np.split(table.among(rows.where, own), cuts[1:-1])
