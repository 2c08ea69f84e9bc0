"""A pass over the table, which adds each block's part to named sums."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from spark_qrsub.stats.absorb.effects import Absorber, Effects, Rows
from spark_qrsub.stats.keyed import compacted
from spark_qrsub.stats.refine.blocks import Piece

Shapes = Mapping[str, tuple[int, ...]]


class Source(Protocol):
    """A table, on either engine."""

    @property
    def rows(self) -> int: ...

    @property
    def terms(self) -> int: ...

    @property
    def budget(self) -> float:
        """The bytes that one pass may return."""

    def gather(self, task: Callable[[Iterable[Rows]], Piece], whole_subjects: bool) -> Piece: ...


@dataclass
class Sums:
    arrays: dict[str, np.ndarray]
    listed: list[Any]

    @classmethod
    def within(cls, flat: np.ndarray, shapes: Shapes, listed: list[Any]) -> Sums:
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes.values()]))
        return cls(
            {n: own.reshape(shapes[n]) for n, own in zip(shapes, parts, strict=False)}, listed
        )

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def add(self, name: str, values: Any, at: Any = ...) -> None:
        self.arrays[name][at] += values


Adding = Callable[[Rows, list[Absorber], Sums], None]


def summed(source: Source, effects: Effects, shapes: Shapes, add: Adding) -> Sums:
    task = partial(_task, effects, shapes, add)
    flat, listed = source.gather(task, effects.whole_subjects)
    return Sums.within(flat, shapes, listed)


def _task(effects: Effects, shapes: Shapes, add: Adding, blocks: Iterable[Rows]) -> Piece:
    flat = np.zeros(sum(map(math.prod, shapes.values())))
    sums = Sums.within(flat, shapes, [])
    for rows, models in map(effects.of, blocks):
        if len(rows.y):
            add(rows, models, sums)
            sums.listed = compacted(sums.listed, fully=False)
    return flat, compacted(sums.listed)
