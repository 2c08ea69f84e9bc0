"""One quantile's estimate and covariance: a root, at a bandwidth that the root itself sets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.penalty.norms import Penalty
from spark_qrsub.stats.solver.bandwidth import (
    Bandwidth,
    PaperBandwidth,
    finest_bandwidth,
    least_scale,
    normal_density,
    residual_scale,
)
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.equations import Equations, invert, sandwich
from spark_qrsub.stats.solver.newton import find_root, not_converged

_ROUNDS = 60  # of updating the bandwidth, α and the root in turn, before `ConvergenceError`
_ROUND_TOLERANCE = 1e-3  # standard errors: a round's root sets the bandwidth, and is no answer
# An average over many terms would hide a rare level whose error still swings. So in the first
# rounds no direction may change by more than so many times what the average may.
_PATIENT, _WORST = 15, 3
_TAME = 12  # robust standard deviations
_FREE_ROUNDS = 5  # then α and the pooled scale stay, since both jump as a residual changes sign


@dataclass(frozen=True)
class Solution:
    """A root of the equations with what defined them, all for the terms of a `Basis`."""

    tau: float
    beta: np.ndarray
    cov: np.ndarray
    jacobian: np.ndarray
    inverse: np.ndarray  # of the Jacobian, over the terms that the penalty kept
    correlation: Correlation
    bandwidth: Bandwidth | PaperBandwidth
    narrowing: float = 1.0  # the root is at this share of the bandwidth, the Jacobian at all of it
    unbalanced: tuple[int, ...] = ()  # raw terms that stay far from the unsmoothed root
    tied: tuple[int, ...] = ()  # raw terms whose standard error is an artefact of ties
    snap: np.ndarray | None = None  # d, where ties add d d' to any covariance, as they do to `cov`

    @property
    def rounded_cov(self) -> np.ndarray:
        """With what rounding adds, which is all there is to an exact fit's."""
        return self.cov + (1e-11 * np.abs(self.beta).max()) ** 2 * np.eye(len(self.beta))


def solve(
    equations: Equations,
    published: PaperBandwidth | None = None,
    start: np.ndarray | None = None,
) -> Solution:
    """Solve the equations of a full-rank panel.

    With `published`, the bandwidth and R̄ stay as given. By default both are estimated again from
    the solution, round by round, until it settles.
    """
    panel, warm = equations.panel, start is not None
    beta = equations.hat @ (panel.y @ equations.z) if start is None else start
    if published is not None:
        return solve_at(equations, published, beta, warm=warm)
    finest = panel.of_response(finest_bandwidth)
    bandwidth = first_bandwidth(equations, panel, beta, panel.rows, finest)
    if not warm:
        beta, warm = _shifted(equations, beta, bandwidth.scale.overall)
    return settle(equations, bandwidth, beta, warm)


def _shifted(equations: Equations, beta: np.ndarray, scale: float) -> tuple[np.ndarray, bool]:
    """Least squares moved to its residuals' quantile, and whether Newton can start from there: an
    outlier has not thrown it, and the residuals are of one size."""
    residual = equations.residual(beta)
    shift = np.sort(residual)[int(equations.tau * len(residual))]
    constant = equations.hat @ (np.ones(len(residual)) @ equations.z)
    if np.abs(residual - shift).max() > _TAME * scale:
        return beta, False
    return beta + shift * constant, True


def first_bandwidth(
    equations: Equations, panel: Panel, beta: np.ndarray, rows: int, finest: float
) -> Bandwidth:
    """As if so many rows were independent, and all had the panel's pooled scale."""
    tau, floor = equations.tau, panel.of_response(least_scale)
    scale = residual_scale(panel, panel.residual(beta), tau, floor, equations.dither)
    unit = equations.unit_cov / normal_density(tau) ** 2
    return Bandwidth(scale, rows, scale.local**2 * unit, unit, finest)


def settle(
    equations: Equations,
    bandwidth: Bandwidth,
    beta: np.ndarray,
    warm: bool = True,
    free_rounds: int = _FREE_ROUNDS,
) -> Solution:
    """Seek the Σ that gives itself back, in steps that shorten when they swing to and fro."""
    panel, tau = equations.panel, equations.tau
    floor, stride, last = panel.of_response(least_scale) if free_rounds else 0.0, 1.0, None
    tolerance = max(equations.tolerance, _ROUND_TOLERANCE)
    for k in range(_ROUNDS):
        solution = solve_at(equations, bandwidth, beta, warm=warm, tolerance=tolerance)
        change = _Change(bandwidth.cov, solution.cov)
        # Near a pile of ties the rounds can creep, by amounts that no longer matter.
        size = max(change.size(solution.beta - beta), change.largest / _WORST * (k < _PATIENT))
        if size < equations.settled * max(1, k / _FREE_ROUNDS):
            return solution
        if last is not None:
            stride = stride / 2 if change.undoes(last) else min(1.25 * stride, 1.0)
        beta, last, warm = solution.beta, change, True
        bandwidth = bandwidth.given(change.after(stride))
        if k < free_rounds:
            scale = residual_scale(panel, panel.residual(beta), tau, floor, equations.dither)
            bandwidth, equations = replace(bandwidth, scale=scale), equations.updated(beta)
    raise not_converged(tau, "The bandwidth")


class _Change:
    """From one covariance to another, in coordinates that make them I and diagonal."""

    def __init__(self, before: np.ndarray, after: np.ndarray) -> None:
        # Against their sum, since either may be singular to working precision.
        norm = np.sqrt(np.diag(before + after))
        both = np.outer(norm, norm)
        trace = 1e-12 * np.eye(len(norm))
        # SciPy's generalised `eigh` would wake a second BLAS, whose threads contend with NumPy's.
        root = np.linalg.inv(np.linalg.cholesky((before + after) / both + 2 * trace))
        share, vectors = np.linalg.eigh(root @ (after / both + trace) @ root.T)
        share = np.clip(share, 1e-12, 1 - 1e-12)
        self.whiten = root.T @ vectors / norm[:, None] / np.sqrt(1 - share)  # W'ΣW = I, before
        self.logs = np.log(share / (1 - share))
        self.largest = float(np.abs(self.logs).max()) / 2  # relative change of a standard error

    def size(self, step: np.ndarray) -> float:
        """A step in standard errors and their own relative change, averaged over directions."""
        moved = (step @ self.whiten) ** 2 / np.exp(self.logs)
        return float(np.sqrt(np.mean(moved + self.logs**2 / 4)))

    def after(self, stride: float) -> np.ndarray:
        """This share of the way, on the scale of logarithms."""
        root = np.linalg.inv(self.whiten) * np.exp(stride * self.logs / 2)[:, None]
        return root.T @ root

    def undoes(self, last: _Change) -> bool:
        """Whether this change takes back over half of the last."""
        overlap = np.linalg.solve(self.whiten, last.whiten) ** 2
        overlap /= overlap.sum(axis=0)
        return bool(self.logs @ overlap @ last.logs < -0.5 * (last.logs @ last.logs))


def solve_at(
    equations: Equations,
    bandwidth: Bandwidth | PaperBandwidth,
    start: np.ndarray,
    penalty: Penalty | None = None,
    warm: bool = True,
    tolerance: float | None = None,
) -> Solution:
    """The root at one bandwidth."""
    h = equations.widths(bandwidth)
    beta = find_root(equations, start, h, penalty, warm=warm, tolerance=tolerance)
    return with_sandwich(equations, bandwidth, h, beta, penalty)


def with_sandwich(
    equations: Equations,
    bandwidth: Bandwidth | PaperBandwidth,
    h: np.ndarray,
    beta: np.ndarray,
    penalty: Penalty | None,
    narrowing: float = 1.0,
) -> Solution:
    """A root with its covariance over the terms kept (Theorem 4.1). h is the bandwidth's."""
    point = equations.narrowed(beta, h, narrowing)
    jacobian = equations.jacobian(point) + equations.trace(h)
    inverse = invert_kept(jacobian, beta, penalty)
    corrected = inverse if isinstance(bandwidth, Bandwidth) else None
    meat = equations.middle(point, bandwidth, narrowing, corrected)
    cov = sandwich(inverse, meat)
    if not np.isfinite(cov).all():
        raise not_converged(equations.tau, "The covariance")
    return Solution(
        equations.tau, beta, cov, jacobian, inverse, equations.correlation, bandwidth, narrowing
    )


def invert_kept(jacobian: np.ndarray, beta: np.ndarray, penalty: Penalty | None) -> np.ndarray:
    """The inverse of the block of terms that the penalty kept, with zeros for the others."""
    if penalty is None:
        return invert(jacobian)
    kept = penalty.kept(beta)
    inverse = np.zeros_like(jacobian)
    inverse[np.ix_(kept, kept)] = invert(jacobian[np.ix_(kept, kept)])
    return inverse
