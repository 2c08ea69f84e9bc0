"""Refining in memory, with limits so low that a small panel meets what a huge table would."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from spark_qrsub.doubts import about_estimates, about_refined
from spark_qrsub.options import Options
from spark_qrsub.stats.forms import centred_forms
from spark_qrsub.stats.memory import layout_of
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine import blocks, passes, plan
from spark_qrsub.stats.refine.request import InSql, Plane
from spark_qrsub.study.hard_panels import spread_panel
from spark_qrsub.study.scenarios import Scenario, skewed_panel
from tests.panels import errors, fit_panel

PANEL = skewed_panel(20_000, np.random.default_rng(0))[0]
TAUS = [0.25, 0.75]


@pytest.fixture(scope="module")
def full():
    return fit_panel(PANEL, tau=TAUS, size=10**6)


@pytest.fixture
def made(monkeypatch):
    """Each pass's request and result."""
    seen, condense = [], blocks.Blocks.condense

    def recording(self, request):
        seen.append((request, condense(self, request)))
        return seen[-1][1]

    monkeypatch.setattr(blocks.Blocks, "condense", recording)
    return seen


def assert_close(fit, full):
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.2 * errors(full))
    np.testing.assert_allclose(errors(fit), errors(full), rtol=0.07)


def test_no_summed_row_has_changed_sides_at_the_answer(full, made, monkeypatch):
    # A band far too thin for the start's error has to be widened.
    begin = passes._Walk.__init__

    def overconfident(self, *args):
        begin(self, *args)
        self.error = self.error / 1e4

    monkeypatch.setattr(passes._Walk, "__init__", overconfident)
    fit = fit_panel(PANEL, tau=TAUS, size=100, refine=True)
    assert fit.passes > 1
    panel = replace(PANEL, x=fit.basis.apply(PANEL.x))
    for solution in fit.solutions:
        request, k = [
            (request, k)
            for request, _ in made
            for k, plane in enumerate(request.planes)
            if plane.tau == solution.tau
        ][-1]
        far = request.squared_distances(panel)[:, k] >= request.reach**2
        before, after = (panel.residual(at.beta)[far] > 0 for at in (request.planes[k], solution))
        assert far.any() and np.array_equal(before, after)
    assert_close(fit, full)


def test_the_near_rows_keep_to_their_limit(full, made, monkeypatch):
    most = 3000
    monkeypatch.setattr(plan, "NEAR_BYTES", most * len(TAUS) * 8 * (2 * PANEL.terms + 4))
    fit = fit_panel(PANEL, tau=TAUS, size=500, refine=True)
    assert max(sum(b.near.rows for b in result.bands) for _, result in made) < 1.5 * most * len(
        TAUS
    )
    assert_close(fit, full)


def test_long_subjects_send_scores_in_place_of_rows(full, monkeypatch):
    monkeypatch.setattr(plan, "_SUBJECT_ROWS", 10_000)
    fit = fit_panel(PANEL, tau=TAUS, size=500, refine=True)
    assert fit.subjects.panel.rows < 12_000
    assert_close(fit, full)
    (ours,), (exact,) = (f.joint([range(PANEL.terms)]) for f in (fit, full))
    scale = np.sqrt(np.diag(exact))
    assert np.abs((ours - exact) / np.outer(scale, scale)).max() < 0.1


def test_subjects_who_dominate_the_covariance_are_in_it_with_certainty(monkeypatch):
    monkeypatch.setattr(plan, "_SUBJECTS", 5000)
    rng = np.random.default_rng(0)
    visits = np.where(np.arange(20_000) < 15, 600, 2)
    starts = np.append(0, np.cumsum(visits))
    x = np.column_stack([np.ones(starts[-1]), rng.normal(size=starts[-1])])
    y = x[:, 1] + np.repeat(rng.normal(size=len(visits)), visits) + rng.normal(size=starts[-1])
    wave = np.arange(starts[-1]) - np.repeat(starts[:-1], visits)
    panel = Panel(x, y, starts, wave, np.ones(len(visits)))
    fit = fit_panel(panel, size=1000, refine=True)
    assert fit.subjects.times[fit.subjects.panel.visits == 600].tolist() == [1] * 15
    assert fit.subjects.panel.subjects < 10_000
    assert_close(fit, fit_panel(panel, size=10**6))


def test_the_covariance_favours_the_subjects_in_a_tail(monkeypatch):
    monkeypatch.setattr(plan, "_SUBJECTS", 4000)
    panel = Scenario(covariates=2, visits=2, heavy=False).draw(60_000, np.random.default_rng(0))
    panel = replace(panel, x=np.column_stack([np.ones(panel.rows), panel.x]))
    full = fit_panel(panel, tau=0.02, size=10**6)
    fits = [fit_panel(panel, seed, tau=0.02, size=3000, refine=True) for seed in range(8)]
    misses = np.array([errors(fit) / errors(full) - 1 for fit in fits])
    # An even draw has some 150 subjects in the tail, and misses by about 4%.
    assert np.sqrt(np.mean(misses**2)) < 0.03
    worst = np.sqrt(np.mean(misses**2, axis=0)).max()
    assert 0.5 * worst < np.mean([fit.error_noise for fit in fits]) < 2 * worst
    population = fits[0].subjects.population
    assert population.weight.sum() == pytest.approx(panel.subjects, rel=0.1)


def test_no_level_of_a_factor_is_left_with_a_thin_band():
    """The cheapest form is ten times too small for the reference level."""
    rng, levels = np.random.default_rng(0), 30
    x = np.eye(levels)[rng.integers(levels, size=(3000, 2))]
    x[:, :, 0] = 1
    fit = fit_panel(Panel.balanced(x, rng.normal(size=(3000, 2))))
    (solution,), rows = fit.solutions, fit.subjects.panel.x
    plane = Plane(0.5, solution.beta, solution.correlation, solution.bandwidth, 1, solution.cov)
    for directions in (0, 5):
        layout = layout_of(fit.subjects.panel, True)
        planner = plan.Planner(fit.subjects, fit.solutions, layout, 0, InSql(directions, levels))
        request = planner.request([plane], 1000, False, 0)
        ratio = request.squared_widths(rows)[:, 0] / plane.squared_widths(rows)
        assert ratio.min() > 0.3
    assert len(request.shape.form.directions) > 0 and ratio.max() < 5


def test_a_form_bounds_the_variance_and_is_tight_in_a_tight_group():
    panel, _ = spread_panel("few tight", 2500, 2000, np.random.default_rng(0))
    others = np.random.default_rng(1).normal(size=(panel.rows, 3))
    fit = fit_panel(replace(panel, x=np.column_stack([panel.x, others])))
    x, cov = fit.subjects.panel.x, fit.solutions[0].cov
    exact = np.einsum("ij,jk,ik->i", x, cov, x)
    forms = list(centred_forms(cov, True, 4))
    for form in forms:
        np.testing.assert_allclose(np.einsum("ij,jk,ik->i", x, form.matrix, x), form.rows(x), 1e-6)
        assert np.all((form.rows(x) > exact * (1 - 1e-6)) & (form.rows(x) < 3 * exact))
    np.testing.assert_allclose(forms[-1].rows(x), exact, rtol=1e-6)


def test_many_terms_with_little_room_still_converge(monkeypatch):
    rng, levels = np.random.default_rng(0), 20
    x = np.eye(levels)[rng.integers(levels, size=(30_000, 4))]
    x[:, :, 0] = 1
    panel = Panel.balanced(x, rng.normal(size=(30_000, 4)))
    monkeypatch.setattr(plan, "NEAR_BYTES", 150 * levels * 8 * (2 * levels + 4))
    fit = fit_panel(panel, tau=TAUS, size=2000, refine=True)
    full = fit_panel(panel, tau=TAUS, size=10**6)
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.2 * errors(full))
    # With a hundred-odd rows near the fit in each level, either fit's J is itself this noisy.
    taus = np.array(TAUS)[:, None]
    textbook = np.sqrt(2 * taus * (1 - taus) / 6000) / norm.pdf(norm.ppf(taus))
    assert np.all(np.abs(errors(fit)[:, 1:] / textbook - 1) < 0.2)
    assert 0.02 < fit.error_noise < 0.1

    def told(noise):
        noisy = replace(fit, error_noise=noise)
        return " ".join(about_estimates(noisy, ["x"] * levels, layout_of(panel, True), Options()))

    assert told(fit.error_noise) == "" and "off by about 20%" in told(0.2)
    noted = [" ".join(about_refined(replace(fit, error_noise=n))) for n in (0.02, 0.06, 0.2)]
    assert noted[0] == noted[2] == "" and "off by about 6%" in noted[1]
