import numpy as np
import pytest

from spark_qrsub.stats.matrix import Matrix
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver import newton
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.equations import Equations


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_levels_at_very_different_distances_reach_their_roots_in_one_run(tau):
    rng, level = np.random.default_rng(0), np.repeat(np.arange(30), 41)
    y = rng.normal(size=len(level)) * np.geomspace(1, 1e4, 30)[level]
    panel = Panel.of_rows(Matrix.of(np.eye(30)[level]), y, np.ones(len(y)))
    equations = Equations(panel, tau, Correlation("independence", 1))
    root = newton._newton(equations, np.zeros(30), np.full(len(y), 0.3), None, 1e-8)
    quantiles = np.quantile(y.reshape(30, -1), tau, axis=1, method="inverted_cdf")
    np.testing.assert_allclose(root, quantiles, atol=0.6)
