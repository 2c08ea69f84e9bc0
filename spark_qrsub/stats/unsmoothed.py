"""The equations under independence, split into a part of plain signs and a small remainder.

A row many bandwidths from the fitted plane has ψ = τ or τ - 1, which SQL can sum. Only the rows
near the plane add to the Jacobian, or to the score beyond their sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_qrsub.stats.equations import Equations, sign_score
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


def outside(sample: Panel, probability: np.ndarray, solution: Solution) -> Sums:
    """The sample's estimate of the other subjects' Jacobian and `sign_meat`."""
    own = Equations(sample, solution.tau, solution.correlation)
    point = own.at(solution.beta, solution.bandwidth.rows(sample.x))
    expanded = sample.drawn_with(np.sqrt(probability))
    meats = [sign_meat(panel, solution.beta, solution.tau) for panel in (expanded, sample)]
    jacobian = solution.jacobian - own.jacobian(point)
    return Sums(np.zeros(sample.terms), jacobian, meats[0] - meats[1], np.zeros(4))


def first_sums(query: Query, signs: np.ndarray, sample: Panel, others: Sums) -> np.ndarray:
    """The table's flat `Sums` from its sum of signs alone, and `outside`: enough for one step."""
    residual = sample.residual(query.beta)
    own = (sample.row_weight * sign_score(residual, query.tau)) @ sample.x
    return query.sums(sample) + replace(others, score=signs - own).flat()
