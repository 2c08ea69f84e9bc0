"""The absorbed effects, as a block of whole subjects meets them.

M takes each subject's weighted mean away, if the subject's effect is absorbed. D has the
indicators of the other effects' levels. The jackknife needs a second model, in which each half of a
subject's rows has effects of its own. Its levels are numbered after the first model's, so that one
system of equations holds both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csc_matrix

from spark_qrsub.stats import splitmix
from spark_qrsub.stats.panel import starts_of

LEAST_TO_HALVE = 4  # a subject's rows: a half of one row says nothing
# From each row's place in its subject, that subject's count of rows and its random bits.
Halving = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def middle_half(place: np.ndarray, length: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """The middle visits, against the first and last. Neighbours stay together, as serial
    correlation asks, and a treatment that starts at any time still varies in one half."""
    first = (length + 1) >> 2
    return (place >= first) & (place < first + (length >> 1))


@dataclass(frozen=True)
class Rows:
    x: np.ndarray  # (N, p), centred and scaled, as is y
    y: np.ndarray
    weight: np.ndarray
    subject: np.ndarray  # keys
    effects: np.ndarray  # (N, m) the keys of the other effects' levels
    clusters: np.ndarray  # (N, columns)
    time: np.ndarray | None = None  # any values that sort in its order

    def take(self, rows: np.ndarray | slice) -> Rows:
        arrays = (getattr(self, field.name) for field in fields(self))
        return Rows(*(own if own is None else own[rows] for own in arrays))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Effects:
    own: bool  # whether the subject's is among them
    levels: tuple[np.ndarray, ...]  # each other effect's keys, in order. Rows of others are dropped
    halved: tuple[bool, ...] | None = None  # for the jackknife, which of those it splits
    halving: Halving = middle_half

    @cached_property
    def starts(self) -> np.ndarray:
        """Where the numbers of each model's each effect begin, and where the last ones end."""
        sizes = [len(keys) for keys in self.levels]
        sizes += [size * (1 + own) for size, own in zip(sizes, self.halved or (), strict=False)]
        return np.cumsum([0, *sizes])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def spans(self) -> list[slice]:
        """The levels of each model."""
        middle = int(self.starts[len(self.levels)])
        return [slice(0, middle), slice(middle, self.size)][: 1 + (self.halved is not None)]

    @property
    def whole_subjects(self) -> bool:
        return self.own or self.halved is not None

    def of(self, rows: Rows) -> tuple[Rows, list[Absorber]]:
        """The rows that are no singletons, and how each model absorbs their effects."""
        runs = starts_of(rows.subject)
        of_run, subjects = pd.factorize(rows.subject[runs[:-1]])
        owner, codes, used = np.repeat(of_run, np.diff(runs)), [], []
        for keys, column in zip(self.levels, rows.effects.T, strict=True):
            code, met = pd.factorize(column)
            order, places = np.argsort(met), np.empty(len(met), np.intp)
            places[order] = np.searchsorted(keys, met[order])  # several times quicker in order
            if not (known := keys.take(places, mode="clip") == met).all():
                return self.of(rows.take(known[code]))
            codes.append(code)
            used.append(places)
        if self.own and not (paired := np.bincount(of_run, np.diff(runs)) > 1).all():
            return self.of(rows.take(paired[owner]))
        models = [self._absorber(rows, owner, codes, used, self.starts)]
        if self.halved is not None:
            half = self._halves(rows, owner, subjects)
            for k in np.flatnonzero(self.halved):
                codes[k] = 2 * codes[k] + half
                used[k] = (2 * used[k][:, None] + np.arange(2)).ravel()
            starts = self.starts[len(codes) :]
            models.append(self._absorber(rows, 2 * owner + half, codes, used, starts))
        return rows, models

    def _absorber(
        self,
        rows: Rows,
        owner: np.ndarray,
        codes: list[np.ndarray],
        used: list[np.ndarray],
        starts: np.ndarray,
    ) -> Absorber:
        columns = [code + sum(map(len, used[:k])) for k, code in enumerate(codes)]
        numbers = np.concatenate([np.empty(0, int), *map(np.add, used, starts)])
        return Absorber(rows.weight, owner if self.own else None, columns, numbers)

    def _halves(self, rows: Rows, owner: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """0 or 1. Which of a subject's halves is which is random, so that other effects are split
        too. A subject that is too short goes whole into one."""
        lengths = np.bincount(owner)
        bits = (splitmix.hashed(subjects, [subjects]) >> 1 & (2**62 - 1)).take(owner)
        length = lengths.take(owner)
        inside = self.halving(_places(rows, owner, lengths), length, bits >> 1)
        return (inside & (length >= LEAST_TO_HALVE)) ^ (bits & 1)


def _places(rows: Rows, owner: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each row's among its subject's: in the order of time, and at equal times in a random one."""
    places = np.arange(len(owner)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    def along(order: np.ndarray) -> np.ndarray:
        found = np.empty_like(places)
        found[order] = places
        return found

    visit = owner
    if rows.time is not None:
        steps = np.diff(owner)
        if np.all((steps > 0) | ((steps == 0) & (rows.time[1:] > rows.time[:-1]))):
            return places
        rank, times = pd.factorize(rows.time, sort=True)
        visit = owner * len(times) + rank
    order = np.argsort(visit, kind="stable")
    if np.all(np.diff(visit[order]) > 0):
        return along(order)
    # A hash of the values would change with their units and their last digits. Their ranks do not.
    order = np.lexsort((rows.y, visit))
    if np.any((np.diff(visit[order]) == 0) & (np.diff(rows.y[order]) == 0)):
        order = np.lexsort((*rows.effects.T, rows.weight, *rows.x.T, rows.y, visit))
    return along(np.lexsort((splitmix.hashed(rows.subject, [along(order)]), visit)))


@dataclass(frozen=True)
class Absorber:
    """Of one model. Values are (N,) or (N, k)."""

    weight: np.ndarray
    owner: np.ndarray | None  # each row's subject, or half of one, if its mean is taken away
    codes: list[np.ndarray]  # for each other effect, each row's place in `used`
    used: np.ndarray  # the numbers of the levels that these rows may have

    @cached_property
    def lengths(self) -> np.ndarray:
        """The rows of each owner."""
        return np.empty(0, int) if self.owner is None else np.bincount(self.owner)

    @cached_property
    def totals(self) -> csc_matrix:
        """Times values, each owner's weighted sum of them."""
        assert self.owner is not None
        starts = np.arange(len(self.owner) + 1, dtype=np.int32)
        shape = len(self.lengths), len(self.owner)
        return csc_matrix((self.weight, self.owner.astype(np.int32), starts), shape)

    @cached_property
    def inverse_weights(self) -> np.ndarray:
        weights = self.totals @ np.ones(len(self.weight))
        return 1 / np.where(weights > 0, weights, np.inf)

    def demeaned(self, values: np.ndarray) -> np.ndarray:
        if self.owner is None:
            return values
        if values.ndim > 1:
            return side_by_side(list(map(self.demeaned, values.T)))
        found = (self.totals @ values * self.inverse_weights).take(self.owner)
        return np.subtract(values, found, out=found)

    def less(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """M (values - D effects), from the effects of all levels."""
        if values.ndim > 1:
            return side_by_side(list(map(self.less, values.T, effects.T)))
        own = effects[self.used]
        for code in self.codes:
            values = values - own.take(code)
        return self.demeaned(values)

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """D' values, for the `used` levels."""
        found = np.zeros((values.shape[1], len(self.used)))
        for code in self.codes:
            found += [np.bincount(code, own, len(self.used)) for own in values.T]
        return found.T


def side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """Stored by column, as all here are: NumPy is slow along a short row."""
    return np.array(columns).T
