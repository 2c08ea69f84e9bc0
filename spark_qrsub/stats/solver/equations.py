"""The weighted smoothed estimating equations, their Jacobian and their sandwich."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from spark_qrsub.stats.matrix import Matrix, Rows
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.kernel import REACH, check_loss, sign_score, smoothed

_Own = TypeVar("_Own", bound="Equations")


class Widths(Protocol):
    def rows(self, x: Rows) -> np.ndarray:
        """h_ij, (N,)."""


def check_losses(panel: Panel, betas: np.ndarray, tau: float, dither: float = 0.0) -> np.ndarray:
    """Σ w ρ_τ(ε) for each row of `betas`."""
    return np.array([panel.row_weight @ check_loss(panel.residual(b), tau, dither) for b in betas])


@dataclass(frozen=True)
class Point:
    """The equations evaluated at one β."""

    beta: np.ndarray
    score: np.ndarray  # (p,)
    psi: np.ndarray  # (N,) Φ(ε / h) - (1 - τ)
    near: np.ndarray  # positions of the rows within REACH
    density: np.ndarray  # φ(ε / h) / h on those rows


class Equations:
    """S(β) = Σ_i X_i' R_i⁻¹ W_i [Φ((y_i - X_i β) / h_i) - (1 - τ)].

    This is n times the paper's S, with Γ = I and W_i the rows' weights over π_i.
    """

    tolerance = 1e-8  # on a root's `size`, so roughly in standard errors
    settled = 0.05  # standard errors moved by a new bandwidth, and their own relative change

    def __init__(
        self, panel: Panel, tau: float, correlation: Correlation, dither: float = 0.0
    ) -> None:
        self.panel = panel
        self.tau = tau
        self.correlation = correlation
        self.dither = dither
        self._last: tuple[Widths, np.ndarray] | None = None

    def roughly(self: _Own) -> _Own:
        """For a root that only tells a later pass where to look."""
        self.tolerance, self.settled = 0.03, 0.2
        return self

    @cached_property
    def z(self) -> Matrix:
        """W R⁻¹ X, (N, p)."""
        panel, weight = self.panel, self.panel.row_weight
        z = self.correlation.solved(panel, panel.matrix)
        return z.scaled(weight) if np.any(weight != 1) else z

    def widths(self, bandwidth: Widths) -> np.ndarray:
        """h_ij, (N,). The last are kept, since a root, its guard and its sandwich share them."""
        if self._last is None or self._last[0] is not bandwidth:
            self._last = bandwidth, bandwidth.rows(self.panel.matrix)
        return self._last[1]

    def residual(self, beta: np.ndarray) -> np.ndarray:
        return self.panel.y - self.panel.matrix @ beta

    @property
    def subjects(self) -> Panel:
        """Whole subjects that stand for the population."""
        return self.panel

    def updated(self, beta: np.ndarray) -> Equations:
        """With α estimated from the signs of the residuals at β."""
        correlation = self.correlation
        if correlation.structure == "independence":
            return self
        moments = correlation.moments(self.panel, self.signs(self.residual(beta)))
        return Equations(self.panel, self.tau, correlation.estimated(moments), self.dither)

    def signs(self, residual: np.ndarray) -> np.ndarray:
        return sign_score(residual, self.tau, self.dither)

    def at(self, beta: np.ndarray, h: np.ndarray, residual: np.ndarray | None = None) -> Point:
        """Evaluate at β, whose residuals the caller may already have."""
        if residual is None:
            residual = self.residual(beta)
        near = np.flatnonzero(np.abs(residual) < REACH * h + self.dither / 2)
        above, density = smoothed(residual[near], h[near], self.dither)
        psi = sign_score(residual, self.tau)
        psi[near] = above - (1 - self.tau)
        return Point(beta, psi @ self.z, psi, near, density)

    def narrowed(self, beta: np.ndarray, h: np.ndarray, narrowing: float) -> Point:
        """With the density at the bandwidths h, and ψ at this share of them."""
        residual = self.residual(beta)
        point = self.at(beta, h, residual)
        if narrowing == 1:
            return point
        narrow = self.at(beta, narrowing * h, residual)
        return replace(point, score=narrow.score, psi=narrow.psi)

    def jacobian(self, point: Point) -> np.ndarray:
        """J = -∂S/∂β = Σ w X' R⁻¹ diag(φ / h) X. It is symmetric only when R = I."""
        x, z, density = self._near(point)
        return z.cross(x, density)

    def _near(self, point: Point) -> tuple[Matrix, Matrix, np.ndarray]:
        """X, Z and the density, on the near rows if they are few and otherwise on all."""
        x = self.panel.matrix
        if 2 * len(point.near) >= len(x):
            return x, self.z, np.bincount(point.near, point.density, len(x))
        own = x.take(point.near)
        return own, own if self.z is x else self.z.take(point.near), point.density

    def scores(self, point: Point) -> np.ndarray:
        """Each subject's term s_i of S, (n, p)."""
        return self.panel.total(self.z, point.psi)

    def leverage(self, point: Point, inverse: np.ndarray) -> np.ndarray:
        """ℓ_i = tr(J_i J⁻¹), the share of a subject's score that the fit absorbs, (n,)."""
        x, z, density = self._near(point)
        own = density * x.between(inverse, z)
        if len(own) < self.panel.rows:
            own = np.bincount(point.near, own, self.panel.rows)
        return np.clip(self.panel.total(own), 0, 1)

    def meat(
        self, point: Point, inverse: np.ndarray | None, times: np.ndarray | None = None
    ) -> np.ndarray:
        """Σ s_i s_i', each subject counted `times`; given J⁻¹, corrected for leverage."""
        times = np.ones(self.panel.subjects) if times is None else times
        meat = self.z.crossed_sums(
            self.panel.summing(point.psi * self.panel.spread(np.sqrt(times)))
        )
        if inverse is None:
            return meat
        return meat + self.absorbed(point, inverse, self.panel.spread(times))

    def absorbed(self, point: Point, inverse: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Σ ℓ_i τ(1 - τ) Z_i' Z_i, each row counted `times`.

        A subject that alone decides a coefficient is left with no score, and this puts it back.
        """
        shares = times * self.panel.spread(self.leverage(point, inverse))
        rows = np.flatnonzero(shares)
        root = self.z.take(rows).scaled(np.sqrt(shares[rows]))
        return self.tau * (1 - self.tau) * root.cross(root)

    def middle(
        self, point: Point, bandwidth: Widths, narrowing: float, inverse: np.ndarray | None
    ) -> np.ndarray:
        """The sandwich's middle, at a point that was `narrowed` from this bandwidth."""
        return self.meat(point, inverse)

    @cached_property
    def information(self) -> np.ndarray:
        """A = Σ w X' R⁻¹ X: the Jacobian of a unit density."""
        return self.z.cross(self.panel.matrix)

    @cached_property
    def hat(self) -> np.ndarray:
        """A⁻¹."""
        return invert(self.information)

    @cached_property
    def unit_meat(self) -> np.ndarray:
        """The variance of S if the rows were independent."""
        return self.tau * (1 - self.tau) * self.z.cross(self.z)

    @cached_property
    def unit_cov(self) -> np.ndarray:
        """The covariance of the estimate if the rows were independent, with a unit density."""
        return sandwich(self.hat, self.unit_meat)

    def stiffness(self, distance: np.ndarray) -> np.ndarray:
        """J if each row's ψ changed evenly over this distance. It damps a step at that scale."""
        return self.panel.matrix.cross(self.panel.matrix, self.panel.row_weight / distance)

    def trace(self, h: np.ndarray) -> np.ndarray:
        """Keeps J invertible, and a standard error huge, where no row is near."""
        return 1e-10 / (h.mean() + self.dither) * self.information

    @cached_property
    def _metric(self) -> np.ndarray:
        return invert(self.unit_meat)

    def size(self, score: np.ndarray) -> float:
        """A norm of the score, roughly in standard errors and free of all units."""
        return float(np.sqrt(abs(score @ self._metric @ score)))


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse, with the diagonal scaled to one first so that units cost no digits."""
    norm = np.sqrt(np.abs(matrix.diagonal()))
    norm[norm == 0] = 1.0
    scale = norm[:, None] * norm
    return np.linalg.inv(matrix / scale) / scale


def sandwich(inverse: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """J⁻¹ M J⁻ᵀ, from J⁻¹."""
    cov = inverse @ meat @ inverse.T
    return (cov + cov.T) / 2
