"""Least squares with absorbed effects, by Frisch, Waugh and Lovell's theorem.

One pass sums Z'WMZ and B = D'WMZ for Z = [X y], and the links A. With A Π = B, the columns without
any effect are Z̃ = M (Z - D Π), and Z̃'WZ̃ = Z'WMZ - B'Π. No iteration reads the table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spark_qrsub.stats.absorb import histogram
from spark_qrsub.stats.absorb.effects import LEAST_TO_HALVE, Absorber, Effects, Rows, side_by_side
from spark_qrsub.stats.absorb.histogram import BINS, Histogram
from spark_qrsub.stats.absorb.links import Links, Sending
from spark_qrsub.stats.absorb.passes import Source, Sums, summed
from spark_qrsub.stats.basis import Basis, Dependence, dependences

# Dropping a singleton can make another, and each round is a pass. Any that are left fit exactly,
# so they change only the counts.
_MOST_ROUNDS = 10
_DEMEANING = 1e-13  # of a column's squares: what is left of them may be rounding alone
_EXACT = 1e-11  # of the response's squares
Responses = Callable[[Rows, list[Absorber]], list[np.ndarray]]  # (N, k) for each model


class NothingLeft(Exception):
    """Every row is a singleton."""


@dataclass(frozen=True)
class Counts:
    rows: int
    weight: float
    effective_rows: float  # as many of equal weight would give the same precision
    subjects: int  # if their effect is absorbed
    short: int  # rows of subjects too short to halve
    levels: tuple[int, ...]  # of each other effect
    free: tuple[int, ...]  # those that the subjects' effects do not absorb
    in_halves: int  # the subjects and levels of the jackknife's model


@dataclass(frozen=True)
class Projection:
    effects: Effects  # without singletons
    links: Links
    solved: np.ndarray  # Π, (levels, p + 1)
    grams: np.ndarray  # Z̃'WZ̃ for each model
    scale: np.ndarray  # (p + 1,) the squares against which a column of Z̃ counts as nothing
    counts: Counts
    response: Histogram | None

    @property
    def gram(self) -> np.ndarray:
        """X̃'WX̃."""
        return self.grams[0, :-1, :-1]

    @cached_property
    def inverse(self) -> np.ndarray:
        norms = np.outer(*[np.sqrt(np.diag(self.gram))] * 2)
        return np.linalg.inv(self.gram / norms) / norms

    @property
    def jackknifed(self) -> bool:
        return self.effects.halved is not None and self.counts.short < self.counts.rows

    @property
    def fits_exactly(self) -> bool:
        crossed = self.grams[0, -1]
        return crossed[-1] - crossed[:-1] @ self.inverse @ crossed[:-1] <= _EXACT * self.scale[-1]

    def dependences(self, basis: Basis) -> list[Dependence]:
        return dependences(self.gram, basis, self.scale[:-1])

    def regress(self, source: Source, responses: Responses, width: int) -> Regression:
        """One pass, for responses that earlier passes decided."""
        models, terms = len(self.grams), len(self.gram)
        shapes = {
            "levels": (self.effects.size, width),
            "terms": (models, terms, width),
            "squares": (width,),
        }
        sums = summed(source, self.effects, shapes, partial(_add_responses, responses))
        taken = [self.solved[own, :-1].T @ sums["levels"][own] for own in self.effects.spans]
        return Regression(self, sums["terms"] - taken, sums["levels"], sums["squares"])


@dataclass(frozen=True)
class Regression:
    projection: Projection
    crossed: np.ndarray  # X̃'WR for each model, (p, k)
    by_level: np.ndarray  # D'WMR
    squares: np.ndarray

    def effects(self, slopes: list[np.ndarray]) -> np.ndarray:
        """Of the levels, for the first few responses, which have these slopes in each model."""
        own, width = self.projection, slopes[0].shape[1]
        found = own.links.solve(self.by_level[:, :width], self.squares[:width])
        for span, slope in zip(own.effects.spans, slopes, strict=True):
            found[span] -= own.solved[span, :-1] @ slope
        return found


def project(source: Source, effects: Effects, binned: bool = False) -> Projection:
    """The first pass, again while it finds singletons. `binned` asks for y's histogram too."""
    if not all(map(len, effects.levels)):
        raise NothingLeft
    for left in reversed(range(_MOST_ROUNDS)):
        sums = _first_pass(source, effects, binned)
        counts = np.split(sums["rows"], effects.starts[1:])[: len(effects.levels)]
        if not sums["counts"][0] or any(own.max() < 2 for own in counts):
            raise NothingLeft
        if not left or not any((own == 1).any() for own in counts):
            break
        levels = (keys[own > 1] for keys, own in zip(effects.levels, counts, strict=True))
        effects = replace(effects, levels=tuple(levels))
    links, by_level = Links.of(sums, source, effects), sums["levels"]
    sums.listed.clear()
    solved = links.solve(by_level, sums["squares"])
    grams = sums["grams"] - [by_level[own].T @ solved[own] for own in effects.spans]
    scale = np.diag(sums["grams"][0]) + _DEMEANING * sums["squares"]
    rows, weight, squared, subjects, short, halves = sums["counts"]
    free = np.split(sums["diagonal"] > 0, effects.starts[1:])[: len(counts)]
    found = Counts(
        int(rows),
        weight,
        weight**2 / squared,
        int(subjects),
        int(short),
        tuple(int(np.count_nonzero(own)) for own in counts),
        tuple(int(own.sum()) for own in free),
        int(halves + np.count_nonzero(sums["rows"][effects.spans[0].stop :])),
    )
    response = Histogram(sums["bins"]) if binned else None
    symmetric = (grams + grams.transpose(0, 2, 1)) / 2
    return Projection(effects, links, solved, symmetric, scale, found, response)


def _first_pass(source: Source, effects: Effects, binned: bool) -> Sums:
    width, size = source.terms + 1, effects.size
    shapes = {
        "counts": (6,),
        "squares": (width,),
        "grams": (len(effects.spans), width, width),
        "levels": (size, width),
        "rows": (size,),
        "diagonal": (size,),
        "bins": (3, BINS * binned),
    }
    add = partial(_add_design, Sending.of(source, effects))
    return summed(source, effects, shapes, add)


def _add_design(sending: Sending, rows: Rows, models: list[Absorber], sums: Sums) -> None:
    z, weight, lengths = side_by_side([*rows.x.T, rows.y]), rows.weight, models[0].lengths
    short, halves = lengths[lengths < LEAST_TO_HALVE].sum(), np.count_nonzero(models[-1].lengths)
    sums.add("counts", [len(z), weight.sum(), weight @ weight, len(lengths), short, halves])
    sums.add("squares", weight @ z**2)
    if sums["bins"].size:
        places = histogram.cells(rows.y) // histogram.CELLS
        sums.add("bins", histogram.tally(places, rows.y, weight, BINS))
    for k, model in enumerate(models):
        demeaned = model.demeaned(z)
        weighted = demeaned * weight[:, None]
        sums.add("grams", weighted.T @ demeaned, k)
        if len(model.used):
            sums.add("levels", model.by_level(weighted), model.used)
            sums.add("rows", model.by_level(np.ones((len(z), 1)))[:, 0], model.used)
            sending.add(model, sums)


def _add_responses(responses: Responses, rows: Rows, models: list[Absorber], sums: Sums) -> None:
    for k, (model, values) in enumerate(zip(models, responses(rows, models), strict=True)):
        weighted = model.demeaned(values) * rows.weight[:, None]
        sums.add("squares", rows.weight @ values**2)
        sums.add("terms", rows.x.T @ weighted, k)
        sums.add("levels", model.by_level(weighted), model.used)
