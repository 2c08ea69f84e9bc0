"""Safeguarded Newton for S(β) = 0, or for S(β) ∈ ∂P(β)."""

from __future__ import annotations

import numpy as np

from spark_qrsub.errors import ConvergenceError
from spark_qrsub.stats.penalty.norms import Penalty
from spark_qrsub.stats.solver.equations import Equations

_LOOSE = 0.3  # as `Equations.tolerance`
_EVALUATIONS = 120
_GROWTH = 10  # of the largest residual, in one step


def find_root(
    equations: Equations,
    start: np.ndarray,
    h: np.ndarray,
    penalty: Penalty | None = None,
    *,
    warm: bool = True,
    tolerance: float | None = None,
) -> np.ndarray:
    """Solve at the bandwidths h, or raise `ConvergenceError`.

    From a cold start, or when Newton fails from a warm one, the bandwidth comes down from the
    size of the residuals, where the equations are almost linear; slowly if need be.
    """
    tolerance = tolerance or equations.tolerance
    root = _newton(equations, start, h, penalty, tolerance) if warm else None
    panel = equations.panel
    for factor in (4.0, 1.5):
        if root is not None:
            break
        beta = start
        width = np.average(np.abs(panel.residual(beta)), weights=panel.row_weight)
        while width > h.min() / factor * 2:
            closer = _newton(equations, beta, np.hypot(h, width), penalty, _LOOSE)
            beta = beta if closer is None else closer
            width /= factor
        root = _newton(equations, beta, h, penalty, tolerance)
    if root is None:
        raise not_converged(equations.tau, "Newton's method")
    return root


def not_converged(tau: float, what: str) -> ConvergenceError:
    return ConvergenceError(
        f"{what} did not converge at tau={tau:g}, so there is no estimate. A larger size, "
        'corr="independence", a less extreme tau or leaving out preset="paper" makes the '
        "equations easier to solve."
    )


def _newton(
    equations: Equations,
    start: np.ndarray,
    h: np.ndarray,
    penalty: Penalty | None,
    tolerance: float,
) -> np.ndarray | None:
    """Steps (J + μA)⁻¹ S, where the damping μ rises until a step is good.

    A weighs a row by one over its residual, so one μ suits both a level that is at its root and a
    rare one whose rows are all far off.

    With R ≠ I no objective exists, so a step is good if it shrinks the score's norm, or if the
    score still points along it (which, where there is an objective, lowers that). The score
    is bounded, so it cannot show that a rare term has been thrown far beyond the data; the
    residuals do.
    """
    x, span = equations.panel.matrix, np.ptp(equations.panel.y) + h.max() + equations.dither
    stiffness, trace = None, equations.trace(h)
    # Moving the residuals, not recomputing them, keeps a large y from drowning a small step.
    beta, residual = start, equations.residual(start)
    point = equations.at(beta, h, residual)
    merit = equations.size(_unbalanced(point.score, beta, penalty))
    damping, jacobian = 0.0, None
    for evaluation in range(_EVALUATIONS):
        if merit <= tolerance:
            return beta
        if jacobian is None:
            jacobian, stiffness = equations.jacobian(point) + trace, None
        if damping and stiffness is None:
            stiffness = equations.stiffness(np.hypot(h + equations.dither, residual))
        damped = jacobian if stiffness is None else jacobian + damping * stiffness
        step = _step(damped, point.score, beta, penalty)
        moved = residual - x @ step
        trial = equations.at(beta + step, h, moved)
        trial_merit = equations.size(_unbalanced(trial.score, beta + step, penalty))
        charge = 0.0 if penalty is None else penalty.rise(beta, step)
        ahead = step @ trial.score > charge and step @ point.score > charge
        # The norm jumps where a penalized term reaches zero, and slow progress may be due to that.
        jump = evaluation > _EVALUATIONS / 2 and np.any((beta + step == 0) != (beta == 0))
        better = trial_merit < 0.9 * merit or (ahead and (jump or trial_merit < 2 * merit))
        if better and np.abs(moved).max() < _GROWTH * (np.abs(residual).max() + span):
            beta, residual, point, merit, jacobian = beta + step, moved, trial, trial_merit, None
            damping = damping / 4 if damping > 1e-5 else 0.0
        else:
            damping = max(4 * damping, 1e-2)
    return None


def _unbalanced(score: np.ndarray, beta: np.ndarray, penalty: Penalty | None) -> np.ndarray:
    return score if penalty is None else penalty.unbalanced(score, beta)


def _step(
    jacobian: np.ndarray, score: np.ndarray, beta: np.ndarray, penalty: Penalty | None
) -> np.ndarray:
    if penalty is None:
        return np.linalg.solve(jacobian, score)
    return penalty.step(jacobian, score, beta)
