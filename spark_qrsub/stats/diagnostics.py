"""Measures of how far a solution can be trusted."""

from __future__ import annotations

import numpy as np

from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.equations import Equations, invert
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solve import Solution


def deciding_subjects(
    panel: Panel, basis: Basis, solution: Solution, stands_for: np.ndarray
) -> np.ndarray:
    """For each raw term, the effective number of subjects behind its estimate.

    With v_i a subject's share of the term's variance this is (Σ v)² / Σ v², Kish's count. The
    shares come from the covariates alone: a subject that decides a coefficient has no residual.
    Each subject is counted `stands_for` times.
    """
    equations = Equations(panel, solution.tau, solution.correlation)
    influence = equations.z @ (basis.to_raw @ invert(equations.information)).T
    shares = panel.total(influence**2)
    shares /= shares.max(axis=0)
    return (stands_for @ shares) ** 2 / (stands_for @ shares**2)


def tie_at_quantile(panel: Panel, solution: Solution) -> tuple[float, float] | None:
    """A response value that piles up on the fitted plane, and its share of all rows."""
    near = np.abs(panel.residual(solution.beta)) < 3 * solution.bandwidth.rows(panel.x)
    values, which, counts = np.unique(panel.y[near], return_inverse=True, return_counts=True)
    if counts.max(initial=0) < 10:
        return None
    mass = np.bincount(which, panel.row_weight[near])
    top = np.argmax(mass)
    share = mass[top] / panel.row_weight.sum()
    return (
        (float(values[top]), float(share)) if mass[top] > mass.sum() / 10 and share > 0.01 else None
    )


def fits_exactly(panel: Panel, solution: Solution) -> bool:
    """Whether nine rows in ten lie on the fitted plane, to within rounding."""
    middle = np.median(panel.y)
    size = 1e-9 * np.median(np.abs(panel.y - middle)) + 1e-12 * abs(middle) or 1e-12
    residual = panel.residual(solution.beta)
    return bool(np.quantile(np.abs(residual - np.median(residual)), 0.9) < size)
