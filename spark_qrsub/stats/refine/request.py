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
class InSql:
    """What a design allows a pass in SQL."""

    directions: int  # the most that a form may have
    values: int  # that a returned row's terms take on the driver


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
    """Who is taken for the covariance. A row adds rate · (1 + ℓ) · tail to its subject's chance.

    So long subjects and outlying ones, who would dominate the sum, are taken with certainty. At an
    extreme τ the few rows beyond the plane carry most of that sum, and `tails` favours them.
    """

    rate: float
    tails: np.ndarray  # (quantiles + 1,) for a row that is on or under so many planes
    with_rows: float  # share of that chance for which the rows are returned, not just the scores

    def chances(self, leverage: np.ndarray, under: np.ndarray) -> np.ndarray:
        """What each row adds."""
        return self.rate * (1 + leverage) * self.tails[under]


def tails_for(taus: list[float]) -> np.ndarray:
    """Half follows the root mean square over τ of ψ² / τ(1 - τ), which is best for the sandwich.

    The other half is even, since the same subjects also give the residuals' scale and R¹.
    """
    falling = np.sort(taus)[::-1]
    under = np.arange(len(taus) + 1)[:, None] > np.arange(len(taus))
    odds = falling / (1 - falling)
    best = np.sqrt(np.mean(np.where(under, 1 / odds, odds) ** 2, axis=1))
    shares = -np.diff([1, *falling, 0])
    return 0.5 + 0.5 * best / (shares @ best)


@dataclass(frozen=True)
class Request:
    """Rows beyond `reach` widths of every plane are only summed. Each of the others is returned
    too, with the probability min(1, rate · favour / max(1, (distance in widths)²))."""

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
        beyond = self._residuals(panel)
        if self.dither:
            beyond = np.maximum(np.abs(beyond) - self.dither / 2, 0)
        widths = self.squared_widths(panel.x)
        beyond *= beyond
        beyond /= np.maximum(widths, 1e-300, out=widths)
        return beyond

    def _residuals(self, panel: Panel) -> np.ndarray:
        fitted = panel.x @ np.array([plane.beta for plane in self.planes]).T
        return np.subtract(panel.y[:, None], fitted, out=fitted)

    @property
    def needs(self) -> np.ndarray:
        """For each plane. In a tail the score varies less, so the same noise in it weighs more."""
        taus = np.array([plane.tau for plane in self.planes])
        return (4 * taus * (1 - taus)) ** -0.6

    @property
    def needs_between(self) -> np.ndarray:
        """For a row that is on or under so many planes, from the two that it lies between."""
        falling = self.needs[np.argsort([-plane.tau for plane in self.planes])]
        return np.sqrt(np.append(falling[0], falling) * np.append(falling, falling[-1]))

    def favour(self, leverage: np.ndarray, under: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(leverage, 1)) * self.needs_between[under]

    def under(self, panel: Panel) -> np.ndarray:
        """How many planes each row is on or under."""
        return np.count_nonzero(self._residuals(panel) <= 0, axis=1)

    def probabilities(self, nearest: np.ndarray, favour: np.ndarray) -> np.ndarray:
        """Of being returned, from a row's least squared distance."""
        chance = self.rate * favour / np.maximum(nearest, 1)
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
