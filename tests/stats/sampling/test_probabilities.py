from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from spark_qrsub.options import Options
from spark_qrsub.stats.sampling.pilot import allocate, fit_pilot, make_scorer
from spark_qrsub.stats.sampling.probabilities import calibrated, exact
from spark_qrsub.stats.sampling.score_bounds import bounds
from spark_qrsub.study.scenarios import Scenario
from tests.panels import (
    STRUCTURES,
    dense_correlation,
    layout_of,
    subjects_of,
    to_panel,
    visits,
)


def scorer_of(panel, structure, timed):
    layout = replace(layout_of(panel, True), waves=5 if timed else None)
    options = Options(corr=structure, tau=(0.25, 0.5))
    return make_scorer(fit_pilot(panel, layout, options), layout, options)


@pytest.fixture(scope="module", params=["by subject", "by row"])
def panel(request):
    panel, rng = to_panel(visits(300), ["x", "z", "t"]), np.random.default_rng(1)
    if request.param == "by row":
        return panel.weighted(rng.lognormal(0, 1.5, panel.rows))
    return replace(panel, weight=rng.uniform(1, 3, panel.subjects))


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_scores_match_the_frobenius_norm_and_stay_under_the_bound(panel, structure, timed):
    scorer = scorer_of(panel, structure, timed)
    assert (scorer.signs is not None) == timed
    expected = []
    for rows in subjects_of(panel):
        waves = panel.wave[rows]
        r = dense_correlation(structure, scorer.correlation.alpha, waves)
        v = dense_correlation("exchangeable", scorer.shared, waves) if scorer.shared else r
        values, vectors = np.linalg.eigh(scorer.signs[np.ix_(waves, waves)] if timed else v)
        root = vectors * np.sqrt(values) @ vectors.T
        x = scorer.basis.apply(panel.x[rows])
        w = np.diag(panel.row_weight[rows])
        expected.append(np.linalg.norm(scorer.matrix @ x.T @ np.linalg.inv(r) @ w @ root))
    scores = scorer.scores(panel)
    np.testing.assert_allclose(scores, expected, rtol=1e-9)
    for bound in bounds(scorer, 4, panel.relative is not None):
        assert np.all(scores <= bound.by_subject(panel))
        assert bound.ends or np.all(bound.by_subject(panel) <= bound.by_row(panel, 5) * (1 + 1e-12))


def test_paper_preset_is_the_literal_algorithm():
    panel = Scenario("I").draw(400, np.random.default_rng(0))
    layout = replace(layout_of(panel, False), subjects=10_000)
    options = Options(corr="ar1", size=600, preset="paper")
    pilot = fit_pilot(panel, layout, options)
    scorer = make_scorer(pilot, layout, options)
    ours = allocate(pilot, scorer, layout, options).probabilities(scorer.scores(panel))

    x, y = panel.x.reshape(400, 5, 5), panel.y.reshape(400, 5)
    psi = 0.5 - (y <= x @ pilot.starts[0])
    alpha = (psi[:, 1:] * psi[:, :-1]).mean() / (psi**2).mean()
    inverse = np.linalg.inv(dense_correlation("ar1", alpha, range(5)))
    root = np.linalg.cholesky(np.cov(psi.T, bias=True))
    h = np.mean([xi.T @ inverse @ xi for xi in x], axis=0)
    z = np.array([np.linalg.norm(np.linalg.solve(h, xi.T @ inverse @ root)) for xi in x])
    np.testing.assert_allclose(ours, np.minimum(0.06 * (0.85 * z / z.mean() + 0.15), 1), rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_exact_probabilities_minimise_the_variance(seed):
    z = np.random.default_rng(seed).lognormal(0, 1.2, 12)
    size, falling = 2 + seed, np.sort(z)[::-1]
    ours = exact(falling[:size], falling[size:].sum(), 12, size, 0.0).probabilities(z)
    best = minimize(
        lambda p: np.log(np.sum(z**2 / p)),
        np.full(12, size / 12),
        bounds=[(1e-4, 1)] * 12,
        constraints={"type": "eq", "fun": lambda p: p.sum() - size},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    np.testing.assert_allclose(ours, best.x, atol=1e-5)
    mixed = exact(falling[:size], falling[size:].sum(), 12, size, 0.15).probabilities(z)
    for probabilities in (ours, mixed):
        assert probabilities.sum() == pytest.approx(size)
        assert probabilities.max() <= 1


def test_calibration_is_the_mean_until_a_probability_is_capped():
    z = np.random.default_rng(0).uniform(1, 2, 400)
    assert calibrated(z, 0.01, 0.15).mean == pytest.approx(z.mean())
    z[0] = 1e6
    assert calibrated(z, 0.1, 0.15).probabilities(z).mean() == pytest.approx(0.1)
