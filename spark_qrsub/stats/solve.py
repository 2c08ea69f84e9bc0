"""One quantile's estimate and covariance from a panel in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth, PaperBandwidth, least_scale, residual_scale
from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.equations import Equations, invert, sandwich, sign_score
from spark_qrsub.stats.newton import find_root, not_converged
from spark_qrsub.stats.panel import Panel

ROUNDS = 20
_SETTLED = 0.02  # standard errors moved in a round, and their own relative change


@dataclass(frozen=True)
class Solution:
    """A root of the equations with what defined them, all for the terms of a `Basis`."""

    tau: float
    beta: np.ndarray
    cov: np.ndarray
    jacobian: np.ndarray
    correlation: Correlation
    bandwidth: Bandwidth | PaperBandwidth


def solve(
    panel: Panel,
    tau: float,
    correlation: Correlation,
    literal: PaperBandwidth | None = None,
    start: np.ndarray | None = None,
) -> Solution:
    """Solve the equations of a full-rank panel.

    With `literal`, the bandwidth and R̄ stay as given. By default the bandwidth and α are
    re-estimated from the solution, round by round, until it settles. Every round ends in a
    root, so the last is a valid estimate even if the rounds run out.
    """
    equations = Equations(panel, tau, correlation)
    warm = start is not None
    beta = invert(equations.information) @ (panel.y @ equations.z) if start is None else start
    if literal is not None:
        return solve_at(equations, literal, beta, warm=warm)

    floor = least_scale(panel.y)
    scale = residual_scale(panel, panel.residual(beta), tau, floor)
    cov = 2 * np.pi * scale.local**2 * equations.unit_cov
    for _ in range(ROUNDS):
        solution = solve_at(equations, Bandwidth(scale, panel.rows, cov), beta, warm=warm)
        if settled(solution, beta, cov):
            break
        beta, cov, warm = solution.beta, solution.cov, True
        residual = panel.residual(beta)
        scale = residual_scale(panel, residual, tau, floor)
        if correlation.structure != "independence":
            moments = correlation.moments(panel, sign_score(residual, tau))
            equations = Equations(panel, tau, correlation.estimated(moments))
    return solution


def settled(solution: Solution, beta: np.ndarray, cov: np.ndarray) -> bool:
    """Whether the estimate and its covariance are near these, averaged over all directions."""
    step = solution.beta - beta
    precision = np.linalg.pinv(solution.cov, rcond=1e-14, hermitian=True)
    change = precision @ (cov - solution.cov) / 2
    return bool(step @ precision @ step + np.sum(change * change.T) < len(step) * _SETTLED**2)


def solve_at(
    equations: Equations,
    bandwidth: Bandwidth | PaperBandwidth,
    start: np.ndarray,
    penalty: np.ndarray | None = None,
    warm: bool = True,
) -> Solution:
    """The root at one bandwidth, with its sandwich over the terms kept (Theorem 4.1)."""
    h = bandwidth.rows(equations.panel.x)
    beta = find_root(equations, start, h, penalty, warm=warm)
    point = equations.at(beta, h)
    # The trace of damping keeps J invertible, and the standard error huge, where no row is near.
    jacobian = equations.jacobian(point) + 1e-10 / h.mean() * equations.information
    inverse = invert_kept(jacobian, beta, penalty)
    meat = equations.meat(point, inverse if isinstance(bandwidth, Bandwidth) else None)
    cov = sandwich(inverse, meat)
    if not np.isfinite(cov).all():
        raise not_converged(equations.tau, "The covariance")
    return Solution(equations.tau, beta, cov, jacobian, equations.correlation, bandwidth)


def invert_kept(jacobian: np.ndarray, beta: np.ndarray, penalty: np.ndarray | None) -> np.ndarray:
    """The inverse of the block of terms that the penalty kept, with zeros for the others."""
    if penalty is None:
        return invert(jacobian)
    kept = (beta != 0) | (penalty == 0)
    inverse = np.zeros_like(jacobian)
    inverse[np.ix_(kept, kept)] = invert(jacobian[np.ix_(kept, kept)])
    return inverse
