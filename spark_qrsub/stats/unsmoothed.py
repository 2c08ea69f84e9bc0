"""The equations under independence, split into a part of plain signs and a small remainder.

A row many bandwidths from the fitted plane has ψ = τ or τ - 1, which SQL can sum. Only the rows
near the plane add to the Jacobian, or to the score beyond their sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_qrsub.stats.equations import Equations, invert, sandwich, sign_score
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine import Query, Sums
from spark_qrsub.stats.solve import Solution


def remainder(query: Query, anchor: np.ndarray, near: Panel) -> np.ndarray:
    """These rows' sums at the query, less their unsmoothed ones at `anchor`, as flat `Sums`.

    Of the meat it holds each row's product with itself. Its products with the subject's other
    rows change by far less, since smoothing leaves their mean almost as it was.
    """
    equations = Equations(near, query.tau, query.correlation)
    point = equations.at(query.beta, query.bandwidth.rows(near.x))
    signs, z = sign_score(near.residual(anchor), query.tau), equations.z
    meat = (z * (point.psi**2 - signs**2)[:, None]).T @ z
    return Sums((point.psi - signs) @ z, equations.jacobian(point), meat, np.zeros(4)).flat()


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
