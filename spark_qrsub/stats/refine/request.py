"""What one pass over the table is asked for. All terms are those of the basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth, PaperBandwidth
from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.forms import Form
from spark_qrsub.stats.matrix import quadratic
from spark_qrsub.stats.panel import Panel

SMOOTHED = 0.5  # of h², in a squared width


@dataclass(frozen=True)
class Plane:
    """Where one quantile's rows are summed, and how far from there its root may lie."""

    tau: float
    beta: np.ndarray
    correlation: Correlation
    bandwidth: Bandwidth | PaperBandwidth
    narrowing: float
    spread: np.ndarray  # Q: the root's move at x is unlikely to exceed (x'Qx)^½ by much

    def squared_widths(self, x: np.ndarray) -> np.ndarray:
        """b²: within b of the plane lie the rows that matter most to the root."""
        return SMOOTHED * self.bandwidth.rows(x) ** 2 + quadratic(x, self.spread)


@dataclass(frozen=True)
class Shape:
    """Widths that SQL can afford: b² = scales[k] · (min(base, growth · q) + q), one q for all τ."""

    form: Form  # q
    base: float
    growth: float
    scales: np.ndarray  # (quantiles,)

    def squared_widths(self, x: np.ndarray) -> np.ndarray:
        q = self.form.rows(x)
        return np.outer(np.minimum(self.base, self.growth * q) + q, self.scales)


@dataclass(frozen=True)
class Leverage:
    """ℓ = w² q(x) / typical: how many ordinary rows a row outweighs in a variance."""

    form: Form  # q
    typical: float

    def rows(self, panel: Panel) -> np.ndarray:
        return panel.row_weight**2 * self.form.rows(panel.x) / self.typical


@dataclass(frozen=True)
class SubjectDraw:
    """Who is taken for the covariance. A row adds rate · (1 + ℓ) to its subject's chance.

    So long subjects and outlying ones, who would dominate the sum, are taken with certainty.
    """

    rate: float
    with_rows: float  # share of that chance for which the rows are returned, not just the scores


@dataclass(frozen=True)
class Request:
    """Rows beyond `reach` widths of every plane are only summed. Each of the others is returned
    too, with the probability min(1, rate · max(ℓ, 1)^½ / max(1, (distance in widths)²))."""

    planes: tuple[Plane, ...]
    dither: float
    shape: Shape | None  # without one, each plane has its own widths
    leverage: Leverage
    reach: float
    rate: float
    subjects: SubjectDraw | None
    seed: int  # differs from pass to pass

    def squared_widths(self, x: np.ndarray) -> np.ndarray:
        """(N, quantiles)."""
        if self.shape is not None:
            return self.shape.squared_widths(x)
        return np.column_stack([plane.squared_widths(x) for plane in self.planes])

    def squared_distances(self, panel: Panel) -> np.ndarray:
        """From each plane, or from the ramp around it, in widths: (N, quantiles)."""
        residual = panel.y[:, None] - panel.x @ np.array([plane.beta for plane in self.planes]).T
        beyond = np.maximum(np.abs(residual) - self.dither / 2, 0)
        return beyond**2 / np.maximum(self.squared_widths(panel.x), 1e-300)

    def probabilities(self, nearest: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """Of being returned, from a row's least squared distance."""
        chance = self.rate * np.sqrt(np.maximum(leverage, 1)) / np.maximum(nearest, 1)
        return np.minimum(chance, 1) * (nearest < self.reach**2)

    def certain(self, k: int, intercept: bool) -> np.ndarray:
        """A matrix C with x'Cx ≤ b² for every x. By Cauchy and Schwarz, no summed row has changed
        sides after a move d with d'C⁻¹d < reach²."""
        if self.shape is not None:
            return self.shape.scales[k] * self.shape.form.matrix
        plane = self.planes[k]
        matrix = plane.spread.copy()
        if intercept and isinstance(plane.bandwidth, Bandwidth):
            matrix[0, 0] += SMOOTHED * min(plane.bandwidth.finest, plane.bandwidth.pooled) ** 2
        return matrix
