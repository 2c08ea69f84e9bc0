"""How far the indicator I(y ≤ x'β) is smoothed, row by row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.panel import Panel, row_dots

_CONSTANT = 0.5
_TIE_FLOOR = 0.02  # the least local scale on a pile of ties, as a share of the spread around it


@dataclass(frozen=True)
class Scale:
    """Robust standard deviations of the residuals: around the quantile, and overall."""

    local: float
    overall: float
    tied: bool  # whether ties at the quantile have pushed `local` down to its floor


@dataclass(frozen=True)
class Bandwidth:
    """The default: h_ij² = h² + x_ij' Σ x_ij, with h = c σ ((p + log N) / N)^0.4."""

    scale: Scale
    count: int  # N
    cov: np.ndarray  # Σ, the covariance of the estimate

    @property
    def base(self) -> float:
        """h."""
        rate = (len(self.cov) + np.log(self.count)) / self.count
        return float(_CONSTANT * self.scale.local * rate**0.4)

    @property
    def cap(self) -> float:
        """The most that Σ may add to h_ij. A row that alone decides a coefficient would
        otherwise widen Σ, and Σ the row's bandwidth, without end."""
        return 2 * max(self.scale.local, self.scale.overall)

    def rows(self, x: np.ndarray) -> np.ndarray:
        spread = np.clip(row_dots(x @ self.cov, x), 0, self.cap**2)
        return np.sqrt(self.base**2 + spread)

    def given(self, cov: np.ndarray) -> Bandwidth:
        return replace(self, cov=cov)


@dataclass(frozen=True)
class PaperBandwidth:
    """The paper's: h_ij = ‖x_ij‖ / √r, in the covariates' own units."""

    basis: Basis
    count: int  # r

    def rows(self, x: np.ndarray) -> np.ndarray:
        raw = self.basis.undo(x)
        norm = np.sqrt(row_dots(raw, raw))
        return np.where(norm > 0, norm, 1.0) / np.sqrt(self.count)  # x = 0 adds nothing anyway

    def given(self, cov: np.ndarray) -> PaperBandwidth:
        return self


def residual_scale(panel: Panel, residual: np.ndarray, tau: float, floor: float) -> Scale:
    """Spreads between residual quantiles, each divided by the normal's.

    The local one spans τ ± min(τ, 1 - τ) / 2, so that on the steep side of a skewed
    distribution the smoothing stays narrow and its bias small.
    """
    half = min(tau, 1 - tau) / 2
    low, high = np.array([tau - half, 0.25, 0.05]), np.array([tau + half, 0.75, 0.95])
    order = np.argsort(residual)
    weight = panel.row_weight[order]
    below = (np.cumsum(weight) - weight / 2) / weight.sum()
    top, bottom = np.interp([high, low], below, residual[order])
    spread = (top - bottom) / (ndtri(high) - ndtri(low))
    overall = max(spread[1], spread[2], floor)
    # Only ties earn a floor from the wider spread, which a heavy tail may have inflated.
    window = panel.y[(residual >= bottom[0]) & (residual <= top[0])]
    values, counts = np.unique(window, return_counts=True)
    if counts.max(initial=0) > max(len(window) / 10, 1):
        floor = max(floor, min(overall, _typical_distance(panel.y, values[np.argmax(counts)])))
    least = _TIE_FLOOR * floor
    return Scale(float(max(spread[0], least)), float(overall), bool(spread[0] <= least))


def least_scale(y: np.ndarray) -> float:
    """A floor for the overall scale, which ties or an exact fit would drive to zero."""
    middle = np.median(y)
    typical = _typical_distance(y, middle)
    if typical and np.mean(y == middle) > 0.5:
        return 0.1 * typical
    return float(max(1e-9 * typical, 1e-12 * abs(middle))) or 1e-12


def _typical_distance(y: np.ndarray, value: float) -> float:
    """The median distance from a value, among the responses that differ from it."""
    apart = np.abs(y[y != value] - value)
    return float(np.median(apart)) if len(apart) else 0.0
