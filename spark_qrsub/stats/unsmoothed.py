"""The equations under independence, split into a part of plain signs and a small remainder.

A row many bandwidths from the fitted plane has ψ = τ or τ - 1, which SQL can sum. Only the rows
near the plane add to the Jacobian, or to the score beyond their sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_qrsub.stats.equations import Equations, invert, sandwich, sign_score
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine import Query
from spark_qrsub.stats.solve import Solution


def remainder(query: Query, near: Panel) -> np.ndarray:
    """(p + 1, p): what smoothing adds to these rows' score, above their Jacobian."""
    equations, residual = Equations(near, query.tau, query.correlation), near.residual(query.beta)
    point = equations.at(query.beta, query.bandwidth.rows(near.x), residual)
    added = (point.psi - sign_score(residual, query.tau)) @ equations.z
    return np.vstack([added, equations.jacobian(point)])


def sign_meat(panel: Panel, beta: np.ndarray, tau: float) -> np.ndarray:
    """Σ s_i s_i' with unsmoothed signs."""
    scores = panel.total(panel.x, panel.row_weight * sign_score(panel.residual(beta), tau))
    return scores.T @ scores


def expected_meat(sample: Panel, probability: np.ndarray, solution: Solution) -> np.ndarray:
    """The sample's estimate of the whole table's `sign_meat`."""
    return sign_meat(sample.drawn_with(np.sqrt(probability)), solution.beta, solution.tau)


def narrowed(solution: Solution, meat: np.ndarray) -> Solution:
    """With the table's expected Σ in the bandwidth, so that few rows are near from the start."""
    cov = sandwich(invert(solution.jacobian), meat)
    return replace(solution, bandwidth=solution.bandwidth.given(cov))
