"""A column's quantiles and density from two passes, in sums whose size does not grow with it.

The first pass fills bins that are even in log(1 + |u|), for values of about unit spread. The second
cuts the bin of each quantile into cells, some 5e-7 wide at the centre. A cell seldom holds two
different values, so its mean is the order statistic itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from spark_qrsub.stats.solver.kernel import smoothed

BINS, CELLS, _REACH = 2**15, 2**12, 32
_ROUNDING = 1e-12  # of a sum of weights
_NORMAL_IQR = 1.349


def cells(u: np.ndarray) -> np.ndarray:
    """Numbered through all bins. The shift keeps round values off the edges."""
    place = np.copysign(np.log(1 + np.abs(u)), u) * (BINS * CELLS / (2 * _REACH))
    place += BINS * CELLS / 2 + CELLS / np.pi
    return np.clip(place, 0, BINS * CELLS - 1, out=place).astype(np.int64)


def tally(places: np.ndarray, u: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """(3, size): Σ w, Σ w u and the count of rows in each place."""
    return np.array([np.bincount(places, own, size) for own in (weight, weight * u, None)])


def within(bins: np.ndarray, places: np.ndarray, u: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(K, 3, CELLS): the `tally` of each of these bins. The `places` are u's `cells`."""
    wide = places // CELLS
    chosen = (np.flatnonzero(wide == own) for own in bins)
    return np.array([tally(places[k] % CELLS, u[k], weight[k], CELLS) for k in chosen])


@dataclass(frozen=True)
class Quantile:
    value: float
    cell: int
    share: float  # of the weight, in that cell
    rows: float


@dataclass(frozen=True)
class Histogram:
    sums: np.ndarray  # the `tally` of the bins

    @cached_property
    def _filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the share of each bin that has any weight."""
        weight, total, _ = self.sums[:, self.sums[0] > 0]
        return total / weight, weight / weight.sum()

    @cached_property
    def _below(self) -> np.ndarray:
        return np.cumsum(self.sums[0]) / self.sums[0].sum()

    def bin_of(self, tau: float) -> int:
        return int(np.searchsorted(self._below, tau * (1 - _ROUNDING)))

    def rough(self, tau: float) -> float:
        """The mean of the quantile's bin."""
        weight, total, _ = self.sums[:, self.bin_of(tau)]
        return float(total / weight)

    def exact(self, tau: float, inner: np.ndarray) -> Quantile:
        """From what lies `within` its bin: the least value with a share τ at or below it."""
        wide, whole, filled = self.bin_of(tau), self.sums[0].sum(), np.flatnonzero(inner[0])
        if not len(filled):  # the table has changed between the passes
            return Quantile(self.rough(tau), wide * CELLS + CELLS // 2, 0.0, 0.0)
        below = (self.sums[0, :wide].sum() + np.cumsum(inner[0, filled])) / whole
        cell = filled[np.searchsorted(below[:-1], tau * (1 - _ROUNDING))]
        weight, total, rows = inner[:, cell]
        return Quantile(float(total / weight), wide * CELLS + int(cell), weight / whole, rows)

    def dithered(self, tau: float, dither: float) -> float:
        """The quantile of the values plus uniform noise of this width."""
        (values, shares), near = self._filled, self.rough(tau)

        def excess(q: float) -> float:
            return shares @ np.clip(0.5 + (q - values) / dither, 0, 1) - tau * (1 - _ROUNDING)

        return float(brentq(excess, near - dither, near + dither, xtol=1e-12 * dither))

    def gap(self, value: float) -> float:
        """From the filled bin nearest this value to the next."""
        values = self._filled[0]
        apart = np.sort(np.abs(values - values[np.abs(values - value).argmin()]))
        return float(apart[1]) if len(apart) > 1 else np.inf

    def bandwidth(self, tau: float, rows: float) -> float:
        """Silverman's, as in R and Stata, but for at most twice the spread around the quantile: in
        the short tail of a skewed column the density bends too fast for more."""
        values, shares = self._filled
        deviation = np.sqrt(shares @ (values - shares @ values) ** 2)
        ends = tau + np.array([-0.5, 0.5]) * min(tau, 1 - tau)
        local = np.diff(list(map(self.rough, ends)))[0] / np.diff(ndtri(ends))[0]
        spreads = deviation, (self.rough(0.75) - self.rough(0.25)) / _NORMAL_IQR, 2 * local
        return float(0.9 * min((own for own in spreads if own > 0), default=1.0) * rows**-0.2)

    def density(self, at: float, h: float, dither: float = 0.0) -> float:
        values, shares = self._filled
        return float(shares @ smoothed(values - at, np.asarray(h), dither)[1])
