"""Machado and Santos Silva's quantile regression by moments, in four passes.

In y = α + x'β + (δ + x'γ) U, with α and δ sums of absorbed effects, β comes from least squares and
γ from those of the absolute residuals |R|, whose fitted values are the scales σ. The slopes at τ
are β + γ q, where q is the τ-quantile of R / σ.

The slopes have a bias of the order of one over a subject's rows. With an effect for each half of
those it is twice as large, so twice the estimate less that model's is free of it. Both halves share
γ and q, which is the split-panel jackknife with each half weighted by its information.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from spark_qrsub.stats.absorb import histogram
from spark_qrsub.stats.absorb.effects import Absorber, Rows, side_by_side
from spark_qrsub.stats.absorb.histogram import BINS, CELLS, Histogram
from spark_qrsub.stats.absorb.influence import Influence
from spark_qrsub.stats.absorb.least_squares import Projection
from spark_qrsub.stats.absorb.passes import Source, Sums, summed
from spark_qrsub.stats.inference.cluster_sums import Grouping

_LEAST_INFORMATION = 0.05  # the share that the halves must keep of a direction, to correct it
_EXACT = 1e-5  # of the residuals' spread. A row that its own effects fit has 0 / 0 for U
_LEAST_SCALE = 0.25  # of the mean scale, in the influence on q alone


@dataclass(frozen=True)
class LocationScale:
    location: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)
    quantiles: np.ndarray  # (K,) never corrected: halves of two rows have only ±1 for U
    coefficients: np.ndarray  # (K, p)
    not_positive: float  # the share of the fitted scales
    influence: Influence
    maps: np.ndarray  # (2 + K, width, p): for β, γ and the slopes at each τ


@dataclass(frozen=True)
class _Fitted:
    """What is known so far. The effects are those of every model's levels."""

    beta: np.ndarray
    location_effects: np.ndarray
    tiny: float
    gammas: Sequence[np.ndarray] = ()
    scale_effects: np.ndarray | None = None

    def residuals(self, rows: Rows, models: list[Absorber]) -> list[np.ndarray]:
        rest = rows.y - rows.x @ self.beta
        return [model.less(rest, self.location_effects) for model in models]

    def absolute(self, rows: Rows, models: list[Absorber]) -> list[np.ndarray]:
        return [np.abs(own)[:, None] for own in self.residuals(rows, models)]

    def standardised(self, rows: Rows, models: list[Absorber]) -> list[tuple[np.ndarray, ...]]:
        """R, σ, U and each row's weight in U's distribution, for each model."""
        assert self.scale_effects is not None
        found: list[tuple[np.ndarray, ...]] = []
        for model, r, gamma in zip(models, self.residuals(rows, models), self.gammas, strict=True):
            size = np.abs(r)
            sigma = size - model.less(size - rows.x @ gamma, self.scale_effects)
            counts = np.maximum(size, np.abs(sigma)) > self.tiny
            u = r / np.where(sigma == 0, self.tiny, sigma)
            found.append((r, sigma, u, rows.weight * counts))
        return found

    def add_bins(self, rows: Rows, models: list[Absorber], sums: Sums) -> None:
        for k, (r, sigma, u, weight) in enumerate(self.standardised(rows, models)):
            sums.add("bins", histogram.tally(histogram.cells(u) // CELLS, u, weight, BINS), k)
            signs = [weight @ (r >= 0), weight @ sigma, np.sum((sigma <= 0) & (weight > 0))]
            sums.add("signs", signs, k)


@dataclass(frozen=True)
class _Errors:
    """Of U in one model, as far as its histogram tells."""

    bins: np.ndarray  # (K,) those of the quantiles
    quantiles: np.ndarray
    densities: np.ndarray
    positive: float  # P(R ≥ 0)
    mean_scale: float

    @classmethod
    def of(cls, seen: Histogram, signs: np.ndarray, taus: Sequence[float], rows: float) -> _Errors:
        quantiles = np.array(list(map(seen.rough, taus)))
        pairs = zip(quantiles, taus, strict=True)
        densities = np.array([seen.density(q, seen.bandwidth(tau, rows)) for q, tau in pairs])
        bins = np.array(list(map(seen.bin_of, taus)))
        return cls(bins, quantiles, densities, *signs[:2] / seen.sums[0].sum())


def fit(
    source: Source, projection: Projection, taus: Sequence[float], groupings: Sequence[Grouping]
) -> LocationScale:
    effects, counts, count = projection.effects, projection.counts, len(projection.grams)
    beta = projection.inverse @ projection.grams[0, :-1, -1]
    less = np.append(-beta, 1)
    spread = np.sqrt(less @ projection.grams[0] @ less / counts.weight)
    fitted = _Fitted(beta, projection.solved @ less, _EXACT * spread)

    scales = projection.regress(source, fitted.absolute, 1)
    gammas = [projection.inverse @ scales.crossed[0]]
    inverses = [projection.inverse]
    if count > 1:
        halves = projection.grams[1, :-1, :-1]
        inverses.append(_inverse(halves, projection.gram))
        gammas.append(gammas[0] + inverses[1] @ (scales.crossed[1] - halves @ gammas[0]))
    scale_effects = scales.effects(gammas)[:, 0]
    fitted = replace(fitted, gammas=[own[:, 0] for own in gammas], scale_effects=scale_effects)

    sums = summed(source, effects, {"bins": (count, 3, BINS), "signs": (count, 3)}, fitted.add_bins)
    seen = list(map(Histogram, sums["bins"]))
    pairs = zip(seen, sums["signs"], strict=True)
    errors = [_Errors.of(own, signs, taus, counts.effective_rows) for own, signs in pairs]

    scores, width = partial(_scores, fitted, errors, np.array(taus)), (1 + count) * len(beta)
    cells = {"cells": (count, len(taus), 3, CELLS)}
    influence = Influence(source, projection, groupings, scores, width + count * len(taus), cells)
    quantiles = [
        np.array([own.exact(tau, inner).value for tau, inner in zip(taus, found, strict=True)])
        for own, found in zip(seen, influence.sums["cells"], strict=True)
    ]
    slopes = beta + _jackknifed(list(map(np.outer, quantiles, fitted.gammas)))
    maps = _maps(projection, inverses, fitted.gammas, quantiles)
    gamma, not_positive = _jackknifed(fitted.gammas), float(sums["signs"][0, 2] / counts.rows)
    return LocationScale(beta, gamma, quantiles[0], slopes, not_positive, influence, maps)


def _jackknifed(each: Sequence[np.ndarray]) -> np.ndarray:
    """With one model, its own."""
    return 2 * each[0] - each[-1]


def _inverse(halves: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Of the halves' X̃'WX̃, over the directions of which they keep enough. Others, such as a
    term that changes only between the halves, stay uncorrected."""
    shares, vectors = eigh(halves, whole)
    kept = shares > _LEAST_INFORMATION
    return vectors[:, kept] / shares[kept] @ vectors[:, kept].T


def _scores(
    fitted: _Fitted,
    errors: Sequence[_Errors],
    taus: np.ndarray,
    rows: Rows,
    models: list[Absorber],
    terms: list[np.ndarray],
    sums: Sums,
) -> np.ndarray:
    """x̃ R; x̃ (V - σ) in each model; and the influence on each model's q, times Σ w.

    V = 2R (1[R ≥ 0] - P(R ≥ 0)) stands for |R|, to allow for the error in β.
    """
    standardised, on_q = fitted.standardised(rows, models), []
    columns = list(terms[0].T * standardised[0][0])
    for k, ((r, sigma, u, weight), own) in enumerate(zip(standardised, errors, strict=True)):
        cells, counts = histogram.cells(u), weight > 0
        sums.add("cells", histogram.within(own.bins, cells, u, weight), k)
        excess = 2 * r * ((r >= 0) - own.positive) - sigma
        columns += list(terms[k].T * excess)
        inverse = counts / np.maximum(sigma, _LEAST_SCALE * own.mean_scale)
        for tau, last, q, density in zip(taus, own.bins, own.quantiles, own.densities, strict=True):
            sign = (tau - (cells < (last + 1) * CELLS)) * counts
            on_q.append(sign / density - (r + q * excess) * inverse)
    return side_by_side(columns + on_q)


def _maps(
    projection: Projection,
    inverses: Sequence[np.ndarray],
    gammas: Sequence[np.ndarray],
    quantiles: Sequence[np.ndarray],
) -> np.ndarray:
    sizes = [len(own) for own in (gammas[0], *gammas, *quantiles)]
    location, *picks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    on_beta, on_gamma = location @ inverses[0], [picks[0] @ inverses[0]]
    if len(gammas) > 1:
        rest = picks[1] - on_gamma[0] @ projection.grams[1, :-1, :-1]
        on_gamma.append(on_gamma[0] + rest @ inverses[1])
    on_q = [own.T[:, :, None] / projection.counts.weight for own in picks[len(gammas) :]]
    each = zip(quantiles, on_gamma, on_q, gammas, strict=True)
    products = [q[:, None, None] * by_gamma + by_q * gamma for q, by_gamma, by_q, gamma in each]
    return np.array([on_beta, _jackknifed(on_gamma), *(on_beta + _jackknifed(products))])
