"""Firpo, Fortin and Lemieux's regression of the recentred influence function, in four passes.

RIF = q + (τ - 1[y ≤ q]) / f, where q and f are the response's own quantile and its density there.
The coefficients b depend on both, so a row's influence on them is

    A⁻¹ x̃ e + (∂b/∂q) IF(q) + (∂b/∂f) IF(f),  IF(q) = RIF - q,  IF(f) = K(y - q) - f + f' IF(q).

Each derivative is the regression of RIF's own, with the kernel K for the indicator's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spark_qrsub.stats.absorb import histogram
from spark_qrsub.stats.absorb.effects import Absorber, Rows, side_by_side
from spark_qrsub.stats.absorb.histogram import CELLS, Histogram, Quantile
from spark_qrsub.stats.absorb.influence import Influence
from spark_qrsub.stats.absorb.least_squares import Projection
from spark_qrsub.stats.absorb.passes import Source, Sums, summed
from spark_qrsub.stats.inference.cluster_sums import Grouping
from spark_qrsub.stats.solver.kernel import sign_score, smoothed

# Equal responses are ties that matter once they make up this much of the density's estimate.
_TIED_SHARE, _TIED_ROWS = 0.2, 5


@dataclass(frozen=True)
class Point:
    """The response's distribution at one τ."""

    tau: float
    quantile: Quantile  # without dither
    q: float
    bandwidth: float
    density: float
    slope: float  # of the density
    dither: float
    tied: bool

    @classmethod
    def of(
        cls, seen: Histogram, tau: float, inner: np.ndarray, rows: float, dither: float
    ) -> Point:
        exact, h = seen.exact(tau, inner), seen.bandwidth(tau, rows)
        q = seen.dithered(tau, dither) if dither else exact.value
        before, density, after = (seen.density(q + k * h / 8, h, dither) for k in (-1, 0, 1))
        own = exact.share * smoothed(np.array(exact.value - q), np.array(h), dither)[1]
        tied = exact.rows >= _TIED_ROWS and own > _TIED_SHARE * density
        tied = tied and dither < seen.gap(exact.value) / 2
        return cls(tau, exact, q, h, density, (after - before) * 4 / h, dither, bool(tied))

    def influence(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """IF(q). The cells tell which rows equal q, where a rounded mean of them would not."""
        if self.dither:
            return sign_score(y - self.q, self.tau, self.dither) / self.density
        return (self.tau - (cells <= self.quantile.cell)) / self.density

    def kernel(self, y: np.ndarray) -> np.ndarray:
        found, reach = np.zeros(len(y)), 8 * self.bandwidth + self.dither
        near = np.flatnonzero(np.abs(y - self.q) < reach)
        found[near] = smoothed(y[near] - self.q, np.asarray(self.bandwidth), self.dither)[1]
        return found


@dataclass(frozen=True)
class Unconditional:
    coefficients: np.ndarray  # (K, p)
    points: list[Point]
    influence: Influence
    maps: np.ndarray  # (K, width, p)


def fit(
    source: Source,
    projection: Projection,
    taus: Sequence[float],
    groupings: Sequence[Grouping],
    dither: float,
) -> Unconditional:
    """Without effects, the first term is the intercept."""
    seen, count, terms = projection.response, len(taus), len(projection.gram)
    assert seen is not None
    add = partial(_add_cells, np.array(list(map(seen.bin_of, taus))))
    inner = summed(source, projection.effects, {"cells": (count, 3, CELLS)}, add)["cells"]
    rows = projection.counts.effective_rows
    points = [Point.of(seen, tau, own, rows, dither) for tau, own in zip(taus, inner, strict=True)]

    found = projection.regress(source, partial(_responses, points), 2 * count)
    slopes, kernels = np.split(projection.inverse @ found.crossed[0], 2, axis=1)
    constant = np.eye(1, terms)[0] * (not projection.effects.own and not projection.effects.levels)
    scores = partial(_scores, points, slopes, found.effects([slopes]))
    influence = Influence(source, projection, groupings, scores, count * (terms + 2), {})

    maps = np.zeros((count, count, terms + 2, terms))
    for k, point in enumerate(points):
        by_q, by_f = constant - kernels[:, k] / point.density, -slopes[:, k] / point.density
        maps[k, k, :terms] = projection.inverse
        maps[k, k, terms:] = np.array([by_q + point.slope * by_f, by_f]) / projection.counts.weight
    coefficients = slopes.T + np.outer([point.q for point in points], constant)
    return Unconditional(coefficients, points, influence, maps.reshape(count, -1, terms))


def _add_cells(bins: np.ndarray, rows: Rows, models: list[Absorber], sums: Sums) -> None:
    sums.add("cells", histogram.within(bins, histogram.cells(rows.y), rows.y, rows.weight))


def _responses(points: Sequence[Point], rows: Rows, models: list[Absorber]) -> list[np.ndarray]:
    """Each IF(q), and each kernel."""
    cells = histogram.cells(rows.y)
    columns = [point.influence(rows.y, cells) for point in points]
    columns += [point.kernel(rows.y) for point in points]
    return [side_by_side(columns)]


def _scores(
    points: Sequence[Point],
    slopes: np.ndarray,
    effects: np.ndarray,
    rows: Rows,
    models: list[Absorber],
    terms: list[np.ndarray],
    sums: Sums,
) -> np.ndarray:
    """x̃ e, IF(q) and K - f, for each τ in turn."""
    (values,), count, columns = _responses(points, rows, models), len(points), []
    residuals = models[0].less(values[:, :count] - rows.x @ slopes, effects)
    for k, point in enumerate(points):
        columns += [
            *(terms[0].T * residuals[:, k]),
            values[:, k],
            values[:, count + k] - point.density,
        ]
    return side_by_side(columns)
