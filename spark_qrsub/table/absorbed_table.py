"""A table as the estimators with absorbed effects read it.

Executors import this module, so it must not lead to formulaic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from spark_qrsub.stats.absorb.effects import Rows
from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.refine.blocks import Piece
from spark_qrsub.table.blocks import TableBlocks
from spark_qrsub.table.decoder import Decoder, Frame
from spark_qrsub.table.names import CLUSTERS, KEY, TIME, Y

_DENSE_VALUES = 1e6  # in a block


@dataclass(frozen=True)
class Units:
    """The centres and scales in which the algebra is done. The intercept is among the terms."""

    basis: Basis
    centre: float  # of the response
    scale: float
    first: int  # term that is fitted: effects absorb the intercept

    @property
    def to_raw(self) -> np.ndarray:
        return self.scale * self.basis.to_raw[self.first :, self.first :]

    @property
    def fitted(self) -> Basis:
        own = slice(self.first, None)
        return Basis(self.basis.centre[own], self.basis.scale[own], not self.first)


@dataclass(frozen=True)
class Calendar:
    """An effect whose levels put the visits in order, as the year does in "| id + year"."""

    name: str
    column: str
    keys: np.ndarray  # sorted
    ranks: np.ndarray

    def ranks_of(self, keys: np.ndarray) -> np.ndarray:
        """A key that is not among them is a singleton's, and its row is dropped."""
        places, met = pd.factorize(keys)
        return self.ranks.take(np.searchsorted(self.keys, met), mode="clip")[places]


@dataclass(frozen=True)
class Reading:
    decoder: Decoder
    units: Units
    effects: tuple[str, ...]  # the columns of those other than the subject's
    calendar: Calendar | None = None  # in place of a time column
    carried: tuple[str, ...] = CLUSTERS  # the columns of `Rows.clusters`

    def blocks(self, frames: Iterable[Frame], whole_subjects: bool) -> Iterator[Rows]:
        for frame in frames:
            columns = {name: frame[name] for name in frame}
            count = len(columns[Y])
            step = count if whole_subjects else int(_DENSE_VALUES / len(self.units.basis.scale))
            for k in range(0, count, step or 1):
                yield self._rows({name: own[k : k + step] for name, own in columns.items()})

    def _rows(self, frame: Frame) -> Rows:
        panel, (basis, first) = self.decoder.rows(frame), (self.units.fitted, self.units.first)
        x = np.subtract(panel.matrix.array[:, first:], basis.centre, order="F")
        x /= basis.scale

        def keys(names: Iterable[str]) -> np.ndarray:
            found = [np.asarray(frame[name]) for name in names if name in frame]
            return np.array(found, np.int64).reshape(len(found), panel.rows).T

        time = frame.get(TIME)
        if time is not None:
            times = self.decoder.times
            sorts = times is None or (times.dtype.kind in "if" and times.is_monotonic_increasing)
            time = np.asarray(time) if times is None or sorts else times.get_indexer(time)
        elif self.calendar is not None:
            time = self.calendar.ranks_of(np.asarray(frame[self.calendar.column]))
        y, subject = (panel.y - self.units.centre) / self.units.scale, np.asarray(frame[KEY])

        return Rows(x, y, panel.weight, subject, keys(self.effects), keys(self.carried), time)


@dataclass(frozen=True)
class AbsorbedTable:
    blocks: TableBlocks
    reading: Reading

    @property
    def rows(self) -> int:
        return self.blocks.rows.layout.rows

    @property
    def terms(self) -> int:
        return len(self.reading.units.fitted.scale)

    @property
    def budget(self) -> float:
        return self.blocks.result_budget

    def gather(self, task: Callable[[Iterable[Rows]], Piece], whole_subjects: bool) -> Piece:
        decoded = partial(_decoded, self.reading, whole_subjects, task)
        with self.blocks.next_pass("moments"):
            return self.blocks.gather_frames(decoded, whole_subjects)


def _decoded(
    reading: Reading, whole: bool, task: Callable[[Iterable[Rows]], Piece], frames: Iterable[Frame]
) -> Piece:
    return task(reading.blocks(frames, whole))
