from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from spark_qrsub.options import Options
from spark_qrsub.study.cells import fit_grid
from spark_qrsub.study.scenarios import Scenario
from tests.panels import dense_correlation, errors, fit_panel, to_panel, visits

SPARSE = Scenario("I", covariates=10)


@pytest.fixture(scope="module")
def panel():
    frame = visits(3000)
    frame[["a", "b"]] = np.random.default_rng(5).normal(size=(len(frame), 2))
    return to_panel(frame, ["x", "a", "z", "b"])


def test_the_root_is_the_limit_of_the_papers_iteration():
    n, strength = 500, 0.01
    panel = SPARSE.draw(n, np.random.default_rng(0))
    settings = {"intercept": False, "corr": "ar1", "preset": "paper"}
    plain = fit_panel(panel, **settings)
    ours = fit_panel(panel, penalty="alasso", penalty_strength=strength, **settings)

    r = dense_correlation("ar1", plain.solutions[0].correlation.alpha, range(5))
    z = (np.linalg.inv(r) @ panel.x.reshape(n, 5, 10)).reshape(-1, 10)
    h, beta = np.linalg.norm(panel.x, axis=1) / np.sqrt(n), plain.coefficients[0]
    for _ in range(500):
        u = (panel.y - panel.x @ beta) / h
        score, slope = z.T @ (norm.cdf(u) - 0.5) / n, -(z.T * norm.pdf(u) / h) @ panel.x / n
        e = np.diag(strength / np.abs(plain.coefficients[0]) / (1e-6 + np.abs(beta)))
        beta = beta - np.linalg.solve(slope - e, score - e @ beta)
    np.testing.assert_allclose(ours.coefficients[0], beta, atol=1e-5)
    assert np.count_nonzero(ours.coefficients[0]) == 5


def test_the_path_runs_from_an_intercept_alone_to_the_unpenalized_fit(panel):
    plain, fit = (fit_panel(panel, size=800, penalty=p) for p in (None, "alasso"))
    path = fit.paths[0].betas @ fit.basis.to_raw.T
    assert np.all(path[0, 1:] == 0)
    assert path[0, 0] == pytest.approx(np.median(panel.y), abs=0.2)
    assert np.all(np.abs(path[-1] - plain.coefficients[0]) < 0.5 * errors(plain)[0])
    assert (fit.coefficients[0] != 0).tolist() == [True, True, False, True, False]
    np.testing.assert_allclose(errors(fit)[0, [0, 1, 3]], errors(plain)[0, [0, 1, 3]], rtol=0.1)
    assert np.all(errors(fit)[0, [2, 4]] == 0)


def test_a_given_strength_is_used(panel):
    plain = fit_panel(panel, size=800)
    none, huge = (
        fit_panel(panel, size=800, penalty="alasso", penalty_strength=s) for s in (0, 1e9)
    )
    np.testing.assert_allclose(none.coefficients, plain.coefficients, atol=1e-7)
    assert np.all(huge.coefficients[0, 1:] == 0)


def test_terms_that_explain_nearly_everything(panel):
    fit = fit_panel(replace(panel, y=panel.y + 1e7 * panel.x[:, 1]), size=800, penalty="alasso")
    assert (fit.coefficients[0] != 0).tolist() == [True, True, False, True, False]


@pytest.mark.parametrize("preset", [None, "paper"])
def test_refining_with_the_penalty_matches_the_full_fit(panel, preset):
    settings = {"penalty": "alasso", "corr": "exchangeable" if preset is None else "independence"}
    full = fit_panel(panel, size=10**6, preset=preset, **settings)
    refined = fit_panel(panel, size=600, refine=True, preset=preset, **settings)
    assert np.all(np.abs(refined.coefficients - full.coefficients) <= 0.2 * errors(full))


@pytest.mark.simulation
def test_refining_lets_in_no_term_that_bic_left_out():
    """In about one fit in fifteen, a term is on the point of entering at the chosen λ."""
    for seed in range(25):
        panel = Scenario(covariates=12).draw(1500, np.random.default_rng(seed))
        fit = fit_panel(panel, size=400, refine=True, penalty="alasso")
        path = fit.paths[0]
        assert np.array_equal(fit.solutions[0].beta != 0, path.betas[path.chosen] != 0)


def test_bic_finds_the_true_model_when_n_is_far_above_r():
    panel = SPARSE.draw(100_000, np.random.default_rng(0))
    for seed in range(8):
        fit = fit_panel(panel, seed, intercept=False, size=600, corr="ar1", penalty="alasso")
        assert np.array_equal(fit.coefficients[0] != 0, SPARSE.beta != 0)


def test_the_path_passes_a_subject_of_extreme_leverage():
    """In this draw one row's terms reach 2,700, and the score's norm jumps as a term leaves."""
    seed, options = [0, 299, 200_000], Options(corr="ar1", size=600, penalty="alasso")
    panel = SPARSE.draw(200_000, np.random.default_rng([*seed, 1]))
    ((_, fit),) = fit_grid(panel, False, [options], seed)
    np.testing.assert_allclose(fit.coefficients[0], SPARSE.beta, rtol=0.03)
