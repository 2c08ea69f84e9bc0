from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_qrsub import ConvergenceError
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine import passes
from spark_qrsub.stats.solver import newton
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.equations import Equations
from spark_qrsub.stats.solver.smoothing_bias import WIDEST
from spark_qrsub.stats.solver.solve import solve
from spark_qrsub.study.scenarios import SCENARIOS, Scenario, skewed_panel
from tests.panels import STRUCTURES, errors, exact_quantreg, fit_panel, to_panel, visits

PANEL = to_panel(visits(1200), ["x", "z"])
NOISE = PANEL.y - PANEL.x @ [1, 2, -1]
powers = st.integers(-6, 6).map(lambda k: 1.7 * 10.0**k)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    powers,
    powers,
    st.floats(-1e4, 1e4),
    st.floats(-1e4, 1e4),
    st.sampled_from(STRUCTURES),
    st.sampled_from([0.1, 0.5, 0.8]),
    st.sampled_from([{}, {"penalty": "alasso"}, {"refine": True}, {"sampling": "exact"}]),
)
def test_units_and_origins_change_the_fit_as_algebra_says(a, b, shift, lift, corr, tau, more):
    """y' = a (y + lift) and x' = -b (x + shift)."""
    # Refining starts from all rows here, since a sample of them is chosen by their values.
    options = {"corr": corr, "tau": tau, "size": 300, "start_rows": PANEL.rows} | more
    before, x = fit_panel(PANEL, **options), PANEL.x.copy()
    # The guard watches the intercept, so a fit that it narrowed depends a little on x's origin.
    shift *= before.solutions[0].narrowing == WIDEST
    x[:, 1] = -b * (x[:, 1] + shift)
    after = fit_panel(replace(PANEL, x=x, y=a * (PANEL.y + lift)), **options)
    back = np.array([[1, -b * shift, 0], [0, -b, 0], [0, 0, 1]]) / a
    beta = back @ after.coefficients[0] - [lift, 0, 0]
    assert np.all(np.abs(beta - before.coefficients[0]) < 1e-6 * errors(before)[0])
    cov = back @ after.covariances[0] @ back.T
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), errors(before)[0], rtol=1e-6)


def test_negating_y_mirrors_tau():
    low = fit_panel(PANEL, tau=0.2, corr="ar1")
    high = fit_panel(replace(PANEL, y=-PANEL.y), tau=0.8, corr="ar1")
    np.testing.assert_allclose(low.coefficients, -high.coefficients, atol=1e-7)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_estimate_is_a_root(structure, preset):
    fit = fit_panel(PANEL, corr=structure, tau=0.3, preset=preset)
    solution, panel = fit.solutions[0], replace(PANEL, x=fit.basis.apply(PANEL.x))
    h = solution.narrowing * solution.bandwidth.rows(panel.x)
    if preset:
        np.testing.assert_allclose(h, np.linalg.norm(PANEL.x, axis=1) / np.sqrt(PANEL.subjects))
    assert (
        np.abs(Equations(panel, 0.3, solution.correlation).at(solution.beta, h).score).max() < 1e-5
    )


@pytest.mark.simulation
def test_intervals_cover_under_skewed_heteroscedastic_correlated_errors():
    taus, covered = [0.1, 0.5, 0.9], []
    for seed in range(300):
        panel, truth = skewed_panel(3000, np.random.default_rng([seed, 1]))
        fit = fit_panel(panel, seed, tau=taus, size=600, corr=STRUCTURES[seed % 4])
        covered.append(np.abs(fit.coefficients - [truth(tau) for tau in taus]) < 1.96 * errors(fit))
    rates = np.mean(covered, axis=(0, 2))
    assert np.all((rates > 0.92) & (rates < 0.98)), rates


def test_a_level_of_thirty_subjects_has_an_honest_standard_error():
    misses, claimed = [], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = np.ones((300, 4, 2))
        x[30:, :, 1] = 0
        y = x.sum(axis=2) + rng.normal(size=(300, 1)) + rng.normal(size=(300, 4))
        fit = fit_panel(Panel.balanced(x, y))
        misses.append(fit.coefficients[0, 1] - 1)
        claimed.append(errors(fit)[0, 1])
    assert np.mean(claimed) / np.std(misses) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("tau", "y"),
    [
        (0.25, np.where(np.arange(PANEL.rows) % 16 == 0, 99999, PANEL.y)),
        (0.1, np.exp(3 * NOISE)),
        (0.5, np.where(np.arange(PANEL.rows) < 3, 1e12, PANEL.y)),
        (0.5, np.clip(np.round(2 * PANEL.y + 15), 0, 30)),
        (0.01, PANEL.y),
        (0.99, PANEL.y),
    ],
    ids=["top-coded", "heavy tail", "gross outliers", "integer score", "low", "high"],
)
def test_awkward_responses_match_the_linear_program(tau, y):
    fit = fit_panel(replace(PANEL, y=y), tau=tau)
    expected = exact_quantreg(PANEL.x, np.minimum(y, 1e6), tau)  # only a residual's sign matters
    assert np.all(np.abs(fit.coefficients[0] - expected) < 0.75 * errors(fit)[0])


@pytest.mark.parametrize("more", [{}, {"refine": True}, {"penalty": "alasso"}])
@pytest.mark.parametrize("beta", [[1, 2, 0], [7, 0, 0], [0, 0, 0]])
def test_an_exact_fit_is_found(beta, more):
    fit = fit_panel(replace(PANEL, y=PANEL.x @ beta), tau=0.3, size=400, corr="ar1", **more)
    np.testing.assert_allclose(fit.coefficients[0], beta, atol=1e-9)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_subject_with_thousands_of_visits(structure):
    rng = np.random.default_rng(0)
    counts = np.array([5000, *[1] * 300, *[4] * 300])
    starts = np.concatenate([[0], np.cumsum(counts)])
    x = np.column_stack([np.ones(starts[-1]), rng.normal(size=starts[-1])])
    y = x @ [1, 2] + rng.normal(size=starts[-1])
    wave = np.concatenate([np.arange(m) for m in counts])
    fit = fit_panel(Panel(x, y, starts, wave, np.ones(601)), corr=structure, size=300)
    np.testing.assert_allclose(fit.coefficients[0], [1, 2], atol=0.1)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.simulation
def test_refining_reaches_the_full_fit_in_four_passes(name, structure):
    panel = Scenario(name).draw(10_000, np.random.default_rng(0))
    full = fit_panel(panel, intercept=False, corr=structure, size=10_000)
    refined = fit_panel(panel, 1, intercept=False, corr=structure, size=1000, refine=True)
    assert refined.passes <= 4
    assert np.all(np.abs(refined.coefficients - full.coefficients) < 0.1 * errors(full))


def test_newton_that_runs_out_of_steps_raises(monkeypatch):
    monkeypatch.setattr(newton, "_EVALUATIONS", 1)
    with pytest.raises(ConvergenceError, match=r"did not converge at tau=0\.5"):
        fit_panel(PANEL)


def test_refining_that_runs_out_of_passes_raises(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_PASSES", 0)
    with pytest.raises(ConvergenceError, match="Refining"):
        fit_panel(PANEL, size=300, refine=True)


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("off", [-30, -3, -1, 1, 3, 30])
def test_a_rare_term_comes_back_from_a_bad_start(structure, off):
    """A pilot with one subject of a level can put its coefficient anywhere."""
    rare = PANEL.spread(np.arange(PANEL.subjects) < 12)
    panel = replace(PANEL, x=np.column_stack([PANEL.x, rare]), y=0.3 * NOISE)
    equations, h = Equations(panel, 0.75, Correlation(structure, 5, 0.4)), np.full(panel.rows, 0.02)
    root = newton.find_root(equations, np.array([0.2, 0, 0, 0]), h)
    found = newton.find_root(equations, np.array([-0.2, 0, 0, off]), h)
    np.testing.assert_allclose(found, root, atol=1e-6)


@pytest.mark.parametrize("gap", [6, 9, 12, 20])
def test_a_rare_levels_error_settles_though_the_average_would_hide_it(gap, monkeypatch):
    """The first level's median lies between two clumps."""
    rng, level = np.random.default_rng(0), np.repeat(np.arange(200), 200)
    y = 10 * rng.normal(size=len(level))
    y[:200] = np.repeat([-9, -1, 1, 9], 50) * gap / 2 + rng.uniform(size=200)
    panel = Panel.of_rows(np.eye(200)[level], y, np.ones(len(y)))

    def deviations():
        return np.sqrt(np.diag(solve(Equations(panel, 0.5, Correlation("independence", 1))).cov))

    usual = deviations()
    monkeypatch.setattr(Equations, "settled", 0.005)
    np.testing.assert_allclose(usual, deviations(), rtol=0.1)
