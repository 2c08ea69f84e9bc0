"""What one pass over the table is asked for. All terms are those of the basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.matrix import Matrix, Rows
from spark_qrsub.stats.quadratic_bounds import Form
from spark_qrsub.stats.solver.bandwidth import Bandwidth, PaperBandwidth
from spark_qrsub.stats.solver.correlation import Correlation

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
    ramp: float  # the sums are of ψ as `dither` of this width makes it, or of the sign if it is 0


@dataclass(frozen=True)
class Shape:
    """Within b of a plane lie the rows that matter most to its root.

    b² = scales[k] · (min(base, growth · q) + q), with one q for all τ, stands for x'Qx + h² / 2.
    """

    form: Form  # q
    base: float
    growth: float
    scales: np.ndarray  # (quantiles,)

    def squared_widths(self, x: Rows) -> np.ndarray:
        """(quantiles, N)."""
        return np.outer(self.scales, self.unscaled(x))

    def unscaled(self, x: Rows) -> np.ndarray:
        q = self.form.rows(x)
        return np.minimum(self.base, self.growth * q) + q + 1e-200

    def certain(self, k: int) -> np.ndarray:
        """A matrix C with x'Cx ≤ b² for every x. By Cauchy and Schwarz, no row beyond r widths has
        changed sides after a move d with d'C⁻¹d < r²."""
        return self.scales[k] * self.form.matrix


@dataclass(frozen=True)
class Leverage:
    """ℓ = w² q(x) / typical: how many ordinary rows a row outweighs in a variance."""

    form: Form  # q
    typical: float
    outlying: float = np.inf  # a row with a larger ℓ counts as on every plane, wherever it lies

    def rows(self, x: Rows, weight: np.ndarray) -> np.ndarray:
        return weight**2 * self.form.rows(x) / self.typical


@dataclass(frozen=True)
class Request:
    """A pass sums the scores of all rows, by the bucket that their subject's key falls in.

    A row within `reach` widths of some plane is returned as a near row, with the probability
    min(1, rate · favour / max(1, (distance in widths)²)). Any row is returned as one of a sample
    of the table, with the probability min(1, sample_rate · (1 + ℓ)).
    """

    planes: tuple[Plane, ...]
    dither: float
    shape: Shape
    leverage: Leverage
    reach: float
    rate: float
    sample_rate: float
    buckets: int  # a power of two
    smoothed: bool  # whether the sums are of the smoothed ψ, which leaves near rows less to mend
    seed: int  # differs from pass to pass

    @property
    def independent(self) -> bool:
        return all(plane.correlation.structure == "independence" for plane in self.planes)

    def residuals(self, x: Rows, y: np.ndarray) -> np.ndarray:
        """(quantiles, N)."""
        betas = np.array([plane.beta for plane in self.planes])
        fitted = betas @ x.dense.T if isinstance(x, Matrix) and x.plain else (x @ betas.T).T
        return np.subtract(y, fitted, order="C")

    def squared_distances(self, x: Rows, residuals: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """From each plane, or from the ramp around it, in widths: (quantiles, N).

        A rare level's root may cross a wide gap between its few rows, so they are all near.
        """
        beyond = residuals
        if self.ramped:
            beyond = np.maximum(np.abs(residuals) - [[p.ramp / 2] for p in self.planes], 0)
        squares = beyond * beyond
        squares *= 1 / self.shape.scales[:, None]
        squares *= (leverage <= self.leverage.outlying) / self.shape.unscaled(x)
        return squares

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

    @property
    def ramped(self) -> bool:
        return any(plane.ramp for plane in self.planes)

    def favour(self, leverage: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """So that a rare level returns as many rows as a common one.

        Its band is wider by the root of ℓ, which does half of that. A ramp is not.
        """
        under, leverage = np.count_nonzero(residuals <= 0, axis=0), np.maximum(leverage, 1)
        return (leverage if self.ramped else np.sqrt(leverage)) * self.needs_between[under]

    def probabilities(self, nearest: np.ndarray, favour: np.ndarray) -> np.ndarray:
        """Of being a near row, from a row's least squared distance."""
        chance = self.rate * favour / np.maximum(nearest, 1)
        return np.minimum(chance, 1) * (nearest < self.reach**2)

    def sample_probabilities(self, leverage: np.ndarray) -> np.ndarray:
        return np.minimum(self.sample_rate * (1 + leverage), 1)
