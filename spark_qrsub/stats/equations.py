"""The weighted smoothed estimating equations, their Jacobian and their sandwich."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.panel import Panel, row_dots

REACH = 7.5  # bandwidths beyond which Φ is within 1e-13 of 0 or 1


def sign_score(residual: np.ndarray, tau: float) -> np.ndarray:
    """ψ = τ - I(ε ≤ 0)."""
    return tau - (residual <= 0)


def check_losses(panel: Panel, betas: np.ndarray, tau: float) -> np.ndarray:
    """Σ w ρ_τ(ε) for each row of `betas`."""
    return np.array(
        [panel.row_weight @ (e * sign_score(e, tau)) for e in map(panel.residual, betas)]
    )


@dataclass(frozen=True)
class Point:
    """The equations evaluated at one β."""

    score: np.ndarray  # (p,)
    psi: np.ndarray  # (N,) Φ(ε / h) - (1 - τ)
    near: np.ndarray  # positions of the rows within REACH
    density: np.ndarray  # φ(ε / h) / h on those rows


class Equations:
    """S(β) = Σ_i w_i X_i' R_i⁻¹ [Φ((y_i - X_i β) / h_i) - (1 - τ)].

    This is n times the paper's S, with Γ = I and w_i the subject's weight over π_i.
    """

    def __init__(self, panel: Panel, tau: float, correlation: Correlation) -> None:
        self.panel = panel
        self.tau = tau
        self.correlation = correlation
        self.z = correlation.solve(panel, panel.x)  # w R⁻¹ X
        if np.any(panel.weight != 1):
            self.z = self.z * panel.row_weight[:, None]

    def at(self, beta: np.ndarray, h: np.ndarray, residual: np.ndarray | None = None) -> Point:
        """Evaluate at β, whose residuals the caller may already have."""
        if residual is None:
            residual = self.panel.residual(beta)
        u = residual / h
        near = np.flatnonzero(np.abs(u) < REACH)
        u = u[near]
        psi = sign_score(residual, self.tau)
        psi[near] = ndtr(u) - (1 - self.tau)
        density = np.exp(-0.5 * u * u) / (np.sqrt(2 * np.pi) * h[near])
        return Point(psi @ self.z, psi, near, density)

    def jacobian(self, point: Point) -> np.ndarray:
        """J = -∂S/∂β = Σ w X' R⁻¹ diag(φ / h) X. It is symmetric only when R = I."""
        z = self.z.take(point.near, axis=0)
        z *= point.density[:, None]
        return z.T @ self.panel.x.take(point.near, axis=0)

    def meat(self, point: Point, inverse: np.ndarray | None) -> np.ndarray:
        """Σ s_i s_i' over the subjects' scores; given J⁻¹, corrected for leverage.

        The fit absorbs a share ℓ_i = tr(J_i J⁻¹) of a subject's score, all of it when that
        subject alone decides a coefficient. The correction puts back ℓ_i τ(1 - τ) Z_i' Z_i.
        """
        panel = self.panel
        scores = panel.total(self.z, point.psi)
        meat = scores.T @ scores
        if inverse is None:
            return meat
        x, z = panel.x.take(point.near, axis=0), self.z.take(point.near, axis=0)
        own = np.zeros(panel.rows)
        own[point.near] = point.density * row_dots(x @ inverse, z)
        leverage = panel.spread(np.clip(panel.total(own), 0, 1))
        rows = np.flatnonzero(leverage)
        root = self.z.take(rows, axis=0) * np.sqrt(leverage[rows])[:, None]
        return meat + self.tau * (1 - self.tau) * (root.T @ root)

    @cached_property
    def information(self) -> np.ndarray:
        """A = Σ w X' R⁻¹ X: the Jacobian of a unit density, symmetric and positive definite."""
        return self.z.T @ self.panel.x

    @cached_property
    def unit_cov(self) -> np.ndarray:
        """Roughly the covariance of the estimate under a unit density."""
        weight = self.panel.row_weight
        variance = self.tau * (1 - self.tau) * (weight @ weight) / weight.sum()
        return variance * invert(self.information)

    @cached_property
    def _metric(self) -> np.ndarray:
        return invert(self.information @ self.unit_cov @ self.information)

    def size(self, score: np.ndarray) -> float:
        """A norm of the score, roughly in standard errors and free of all units."""
        return float(np.sqrt(abs(score @ self._metric @ score)))


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse, with the diagonal scaled to one first so that units cost no digits."""
    norm = np.sqrt(np.abs(np.diag(matrix)))
    norm = np.where(norm > 0, norm, 1.0)
    scale = np.outer(norm, norm)
    return np.linalg.inv(matrix / scale) / scale


def sandwich(inverse: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """J⁻¹ M J⁻ᵀ, from J⁻¹."""
    cov = inverse @ meat @ inverse.T
    return (cov + cov.T) / 2
