"""The vectorised formulas against dense ones, a subject at a time, on an unbalanced panel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.equations import Equations, invert, sandwich
from tests.panels import STRUCTURES, dense_correlation, subjects_of, to_panel, visits

TAU, BETA = 0.3, np.array([0.8, 2.1, -1.1])


@pytest.fixture(scope="module")
def panel():
    panel = to_panel(visits(60, waves=7, skip=0.5), ["x", "z"])
    assert panel.visits.min() == 1
    return replace(panel, weight=np.random.default_rng(1).uniform(1, 9, panel.subjects))


def dense_pieces(panel, structure, alpha, h):
    """Each subject's score, Jacobian and weighted R⁻¹X."""
    for rows, weight in zip(subjects_of(panel), panel.weight, strict=True):
        x = panel.x[rows]
        z = weight * np.linalg.inv(dense_correlation(structure, alpha, panel.wave[rows])) @ x
        u = (panel.y[rows] - x @ BETA) / h[rows]
        yield z.T @ (norm.cdf(u) - (1 - TAU)), z.T @ np.diag(norm.pdf(u) / h[rows]) @ x, z


@pytest.mark.parametrize("alpha", [0.4, -0.12])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_score_jacobian_and_sandwich(panel, structure, alpha):
    alpha *= structure != "independence"
    h = np.random.default_rng(2).uniform(0.1, 0.5, panel.rows)
    equations = Equations(panel, TAU, Correlation(structure, 7, alpha))
    point = equations.at(BETA, h)
    scores, jacobians, zs = zip(*dense_pieces(panel, structure, alpha, h), strict=True)
    jacobian, meat = sum(jacobians), sum(np.outer(s, s) for s in scores)
    bread = np.linalg.inv(jacobian)
    np.testing.assert_allclose(point.score, sum(scores), rtol=1e-9)
    np.testing.assert_allclose(equations.jacobian(point), jacobian, rtol=1e-9)
    ours = sandwich(invert(equations.jacobian(point)), equations.meat(point, None))
    np.testing.assert_allclose(ours, bread @ meat @ bread.T, rtol=1e-8)

    leverage = [np.clip(np.trace(own @ bread), 0, 1) for own in jacobians]
    lost = sum(share * TAU * (1 - TAU) * z.T @ z for share, z in zip(leverage, zs, strict=True))
    np.testing.assert_allclose(equations.meat(point, bread), meat + lost, rtol=1e-8)


def test_jacobian_is_the_derivative(panel):
    equations, h = Equations(panel, TAU, Correlation("ar1", 7, 0.5)), np.full(panel.rows, 0.3)
    slopes = [
        (equations.at(BETA - step, h).score - equations.at(BETA + step, h).score) / 2e-6
        for step in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(equations.jacobian(equations.at(BETA, h)), np.array(slopes).T, 1e-6)


@pytest.mark.parametrize("structure", STRUCTURES[1:])
@pytest.mark.parametrize("moment", [-1.0, 0.99])
@pytest.mark.parametrize("longest", [2, 5, 60])
def test_clipped_correlations_are_positive_definite(structure, moment, longest):
    correlation = Correlation(structure, longest, moment)
    least = np.linalg.eigvalsh(dense_correlation(structure, correlation.alpha, range(longest)))[0]
    assert correlation.clipped
    assert least >= correlation.least_eigenvalue - 1e-12 > 0


@pytest.mark.parametrize("structure", STRUCTURES[1:])
def test_moment_estimate_recovers_the_correlation(structure):
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(
        np.zeros(5), dense_correlation(structure, 0.4, range(5)), 20000
    )
    panel = Panel.balanced(np.ones((20000, 5, 1)), values)
    start = Correlation(structure, 5)
    assert start.estimated(start.moments(panel, panel.y)).alpha == pytest.approx(0.4, abs=0.015)
