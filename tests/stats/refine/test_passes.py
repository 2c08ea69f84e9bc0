"""Refining in memory, with limits so low that a small panel meets what a huge table would."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from spark_qrsub import InputError, quantreg
from spark_qrsub.diagnostics import about_refined
from spark_qrsub.errors import OverBudget
from spark_qrsub.options import Options
from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.estimate import refining_gain
from spark_qrsub.stats.matrix import Matrix
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.quadratic_bounds import centred_forms, cheapest_form
from spark_qrsub.stats.refine import blocks, passes, plan, start
from spark_qrsub.stats.refine.in_memory import estimate_condensed, worth_condensing
from spark_qrsub.stats.refine.quantile import QuantileState, advanced
from spark_qrsub.study.hard_panels import spread_panel
from spark_qrsub.study.scenarios import Scenario, skewed_panel
from tests.panels import errors, fit_panel, layout_of, warnings_on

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


def returned(result):
    lists = [result.sample, *(band.near for band in result.bands)]
    return len(np.unique(np.concatenate([rows.identity for rows in lists if rows])))


def assert_close(fit, full):
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.2 * errors(full))
    np.testing.assert_allclose(errors(fit), errors(full), rtol=0.07)


def test_a_large_table_is_approached_on_a_quarter_and_then_read_once(full, made):
    fit = fit_panel(PANEL, tau=TAUS, size=300, refine=True)
    (first, some), (last, whole) = made
    assert (first.buckets, last.read_rate) == (1, 1) and first.read_rate < 0.26
    assert some.weights.sum() == pytest.approx(PANEL.rows, rel=0.03)
    assert all(len(band.near.y) < PANEL.rows / 8 for band in whole.bands)
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.01 * errors(full))


def test_a_band_that_is_far_too_thin_is_widened(full, made, monkeypatch):
    at_start = QuantileState.at_start

    def overconfident(*args):
        state = at_start(*args)
        return replace(state, error=state.error / 1e4)

    monkeypatch.setattr(QuantileState, "at_start", overconfident)
    monkeypatch.setattr(plan, "_LEAST_APPROACHED", np.inf)
    fit = fit_panel(PANEL, tau=TAUS, size=100, refine=True)
    assert fit.passes > 1
    assert_close(fit, full)


def test_the_returned_rows_keep_to_their_limit(full, made, monkeypatch):
    most = 20_000
    monkeypatch.setattr(blocks.Blocks, "result_budget", most * 8 * (PANEL.terms + 8) / 0.7)
    fit = fit_panel(PANEL, tau=TAUS, size=500, refine=True)
    for _, result in made:
        assert returned(result) < 1.2 * most
    assert_close(fit, full)


def test_a_pass_that_outgrows_the_driver_is_made_again_for_fewer_rows(full, made, monkeypatch):
    condense = blocks.Blocks.condense

    def limited(self, request):
        result = condense(self, request)
        if returned(result) > 25_000:
            raise OverBudget
        return result

    monkeypatch.setattr(blocks.Blocks, "condense", limited)
    fit = fit_panel(PANEL, tau=TAUS, size=500, refine=True)
    assert len(made) > fit.passes
    assert_close(fit, full)


def test_the_bandwidth_is_the_tables_though_few_sampled_rows_are_ordinary(monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLE_ROWS", 2000)
    panel, misses = Scenario("I", 10).draw(30_000, np.random.default_rng(0)), []
    panel = replace(panel, x=np.column_stack([np.ones(panel.rows), panel.x]))
    for seed in range(10):
        options = Options((0.05,), size=panel.subjects, seed=seed)
        (solution,) = estimate_condensed(panel, layout_of(panel, True), options).solutions
        misses.append(solution.bandwidth.scale.local - 1)
    assert np.sqrt(np.mean(np.square(misses))) < 0.06  # the start's 13,000 rows should give 0.04


def long_panel(visits, rng, levels=1):
    """With a subject effect, and a factor whose level k has about 2^-k of the rows."""
    starts = np.append(0, np.cumsum(visits))
    level = np.minimum(rng.geometric(0.5, starts[-1]) - 1, levels - 1)
    x = np.column_stack([np.ones(starts[-1]), rng.normal(size=starts[-1])])
    x = np.column_stack([x, np.eye(levels)[level, 1:]])
    y = x[:, 1] + np.repeat(rng.normal(size=len(visits)), visits) + rng.normal(size=starts[-1])
    wave = np.arange(starts[-1]) - np.repeat(starts[:-1], visits)
    return Panel(x, y, starts, wave, np.ones(len(visits)))


@pytest.mark.parametrize("visits", [[600] * 15 + [2] * 20_000, [400] * 300], ids=["few", "all"])
def test_long_subjects_send_scores_in_place_of_rows(visits, monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLE_ROWS", 5000)
    panel = long_panel(visits, np.random.default_rng(0))
    fit, full = (fit_panel(panel, tau=TAUS, size=size, refine=True) for size in (100, 10**6))
    assert fit.subjects.panel.rows < 6000
    assert fit.subjects.population.row_weight.sum() == pytest.approx(panel.rows, rel=0.1)
    assert_close(fit, full)
    ours, exact = (f.robust.joint(range(panel.terms)) for f in (fit, full))
    scale = np.sqrt(np.diag(exact))
    assert np.abs((ours - exact) / np.outer(scale, scale)).max() < 0.1


def test_the_stated_noise_is_that_of_the_errors_even_in_a_tail():
    panel = Scenario(covariates=2, visits=2, heavy=False).draw(60_000, np.random.default_rng(0))
    panel = replace(panel, x=np.column_stack([np.ones(panel.rows), panel.x]))
    full, rng = fit_panel(panel, tau=0.02, size=10**6), np.random.default_rng(1)
    shuffled = (panel.take(rng.permutation(panel.subjects)) for _ in range(8))  # for new buckets
    fits = [fit_panel(own, tau=0.02, size=3000, refine=True) for own in shuffled]
    misses = np.array([errors(fit) / errors(full) - 1 for fit in fits])
    assert np.sqrt(np.mean(misses**2)) < 0.02
    worst = np.sqrt(np.mean(misses**2, axis=0)).max()
    assert 0.5 * worst < np.mean([fit.error_noise for fit in fits]) < 2 * worst


@pytest.mark.parametrize("reference", ["common", "rare"])
@pytest.mark.simulation
def test_levels_that_the_start_lacks_are_found_and_told_of(reference):
    panel = long_panel([20] * 3000, np.random.default_rng(0), levels=14)
    if reference == "rare":
        panel.x[:, -1] = 1 - panel.x[:, 2:].sum(axis=1)
    fit, full = (fit_panel(panel, size=size, refine=True) for size in (50, 10**6))
    assert_close(fit, full)
    assert warnings_on(fit, panel, Options()) == warnings_on(full, panel, Options())
    ours, exact = (f.robust.freedom.df for f in (fit, full))
    assert exact.min() < 10
    np.testing.assert_allclose(ours[exact < 1000], exact[exact < 1000], 0.1)


def test_terms_that_are_collinear_in_the_table_are_refused():
    with pytest.raises(RankDeficient):
        fit_panel(replace(PANEL, x=PANEL.x[:, [0, 1, 1]]), size=500, refine=True)


@pytest.mark.parametrize("dither", [1, None])
def test_a_five_point_scale(dither, monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLE_ROWS", 6000)
    monkeypatch.setattr(plan, "_RAMP_ROWS", 0)
    panel = long_panel([20] * 4000, np.random.default_rng(0), levels=3)
    panel = replace(panel, y=np.clip(np.round(panel.y - panel.x[:, 1] + panel.x[:, 2]), -2, 2))
    settings = {"tau": TAUS, "dither": dither, "refine": True}
    fit, full = (fit_panel(panel, size=size, **settings) for size in (300, 10**6))
    assert np.array_equal(fit.withheld, full.withheld) and fit.withheld.all() == (not dither)
    if dither:
        assert_close(fit, full)
    else:
        np.testing.assert_allclose(fit.coefficients, full.coefficients, atol=0.01)


def test_a_subsample_of_long_subjects_is_solved_as_if_whole():
    rng = np.random.default_rng(0)
    probability = rng.uniform(0.05, 1, 500)
    panel = long_panel([320] * 500, rng, levels=3).drawn_with(probability)
    options, layout = Options(tuple(TAUS)), layout_of(panel, True)
    assert worth_condensing(panel, options)
    fit, full = estimate_condensed(panel, layout, options), fit_panel(panel, tau=TAUS)
    assert_close(fit, full)
    assert fit.passes == 0 and fit.size == full.size
    assert f"{refining_gain(fit, probability):.1f}" == f"{refining_gain(full, probability):.1f}"
    assert refining_gain(full, probability) > 1.1


def test_no_level_of_a_factor_is_left_with_a_thin_band():
    """The cheapest form is ten times too small for the reference level."""
    rng, levels = np.random.default_rng(0), 30
    x = np.eye(levels)[rng.integers(levels, size=(3000, 2))]
    x[:, :, 0] = 1
    fit = fit_panel(Panel.balanced(x, rng.normal(size=(3000, 2))))
    (s,), sample = fit.solutions, fit.subjects
    planner = plan.Planner(
        sample, sample.gram, fit.basis, layout_of(sample.panel, True), 0, 1e8, False
    )
    rows, request = sample.panel.x, planner.request([QuantileState(s, s.cov, 0)], 256, False, 0)
    variances = np.einsum("ij,jk,ik->i", rows, s.cov, rows)
    needed = np.hypot(plan._MOVES * variances**0.5, plan._BANDWIDTHS * s.bandwidth.rows(rows))
    ratio = request.edges(sample.panel.matrix)[0] / needed
    assert ratio.min() > 0.65 and ratio.max() < 2


def test_a_form_bounds_the_variance_and_is_tight_in_a_tight_group():
    panel, _ = spread_panel("few tight", 2500, 2000, np.random.default_rng(0))
    others = np.random.default_rng(1).normal(size=(panel.rows, 3))
    fit = fit_panel(replace(panel, x=np.column_stack([panel.x, others])))
    x, cov = fit.subjects.panel.x, fit.solutions[0].cov
    exact = np.einsum("ij,jk,ik->i", x, cov, x)
    forms = list(centred_forms(cov, True, 4))
    for form in forms:
        assert np.all((form.rows(x) > exact * (1 - 1e-6)) & (form.rows(x) < 3 * exact))
    np.testing.assert_allclose(forms[-1].rows(x), exact, rtol=1e-6)


def test_many_terms_with_little_room_still_converge(monkeypatch):
    rng, levels = np.random.default_rng(0), 20
    x = np.eye(levels)[rng.integers(levels, size=(30_000, 4))]
    x[:, :, 0] = 1
    panel = Panel.balanced(x, rng.normal(size=(30_000, 4)))
    monkeypatch.setattr(blocks.Blocks, "result_budget", 2.1e6)  # some 6,500 rows, and 1,024 buckets
    fit = fit_panel(panel, tau=TAUS, size=2000, refine=True)
    full = fit_panel(panel, tau=TAUS, size=10**6)
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.2 * errors(full))
    # J then rests on a few hundred rows in each level, and the fit knows how noisy that is.
    assert np.sqrt(np.mean((errors(fit) / errors(full) - 1) ** 2)) < fit.error_noise < 0.2

    def told(noise):
        noisy = replace(fit, error_noise=noise)
        return " ".join(warnings_on(noisy, panel, Options()))

    assert told(0.09) == "" and "off by about 20%" in told(0.2)
    noted = [" ".join(about_refined(replace(fit, error_noise=n))) for n in (0.02, 0.06, 0.2)]
    assert noted[0] == noted[2] == "" and "off by about 6%" in noted[1]


def assert_same_as_whole(frame, formula, seeds, **options):
    whole = quantreg(frame, formula, "id", size=10**6, **options).tidy()
    for seed in seeds:
        fit = quantreg(frame, formula, "id", size=500, refine=True, seed=seed, **options)
        assert np.all(np.abs(fit.tidy().estimate - whole.estimate) < 0.2 * whole.std_error)
        np.testing.assert_allclose(fit.tidy().std_error, whole.std_error, rtol=0.07)


def test_rows_that_differ_only_in_weight_are_not_merged():
    rng, rows = np.random.default_rng(0), 2000 * 150
    frame = pd.DataFrame({"id": np.arange(rows) // 150, "k": rng.choice(["a", "b"], rows)})
    frame = frame.assign(y=rng.integers(5, size=rows), w=rng.lognormal(size=rows))
    assert_same_as_whole(frame, "y ~ k", range(6), weights="w", dither=1)


def commuters(share):
    rng, rows = np.random.default_rng(0), 200_000
    home, other = rng.integers(25, size=(2, rows))
    work = np.where(rng.random(rows) < share, other, home)
    y = 0.1 * home + rng.normal(size=rows)
    return pd.DataFrame({"id": np.arange(rows) // 4, "home": home, "work": work, "y": y})


@pytest.mark.filterwarnings("ignore::spark_qrsub.FitWarning")
def test_terms_that_a_few_rows_tell_apart_are_fitted():
    assert_same_as_whole(commuters(0.001), "y ~ C(home) + C(work)", range(2))


def test_rank_is_judged_on_the_whole_table(monkeypatch):
    with pytest.raises(InputError, match="collinear") as refusal:
        quantreg(commuters(0), "y ~ C(home) + C(work)", "id", refine=True)
    assert "Raise size" not in str(refusal.value)

    # A first sample that is drawn by wrong leverages lacks the rare level.
    panel = long_panel([20] * 3000, np.random.default_rng(0), levels=14)
    monkeypatch.setattr(plan, "_SAMPLE_ROWS", 2000)
    monkeypatch.setattr(start, "_VAGUE_UNSEEN", 1e3)
    asked, gram = [], blocks.Blocks.gram
    monkeypatch.setattr(blocks.Blocks, "gram", lambda *args: asked.append(args) or gram(*args))
    assert_close(fit_panel(panel, size=50, refine=True), fit_panel(panel, size=10**6))
    assert len(asked) == 1


def test_rows_of_high_leverage_keep_their_weight_in_the_correction():
    """A bias shows over seeds. The draws hash the rows' last bits, which vary with the BLAS that
    simulated them, so no one seed is the same draw on every machine."""
    panel = Scenario("I", 10).draw(40_000, np.random.default_rng(0))
    panel = replace(panel, x=np.column_stack([np.ones(panel.rows), panel.x]))
    full = fit_panel(panel, tau=0.05, size=10**6, refine=True)
    fits = [fit_panel(panel, seed, tau=0.05, size=8000, refine=True) for seed in range(4)]
    np.testing.assert_allclose(np.mean([errors(fit) / errors(full) for fit in fits]), 1, atol=0.015)
    for fit in fits:
        assert_close(fit, full)


def test_a_far_tail_is_reached_exactly():
    fit, full = (fit_panel(PANEL, tau=0.998, size=size, refine=True) for size in (300, 10**6))
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.05 * errors(full))


@pytest.mark.parametrize("approached", [True, False])
def test_a_rare_level_whose_sampled_rows_cannot_balance_it(approached, monkeypatch):
    """The start puts the level above all its rows, and is sure of that. The sample lacks most."""
    rare = PANEL.spread(np.arange(PANEL.subjects) % 500 == 0)
    panel = replace(PANEL, x=np.column_stack([PANEL.x, rare]))
    at_start, took, walled = QuantileState.at_start, passes._Passes._took, []

    def misled(*args):
        state = at_start(*args)
        beta = state.solution.beta + np.eye(panel.terms)[-1] * 20 / args[1].basis.to_raw[-1, -1]
        return replace(state, solution=replace(state.solution, beta=beta))

    def thinly(self, rows):
        own = rows.x.array[:, -1] > 0
        kept = np.flatnonzero(~own | (np.cumsum(own) % 3 == 0))
        return took(self, rows.take(kept, probability=np.where(own, 0.9, rows.probability)))

    def watched(state, result, *args, **more):
        state = advanced(state, result, *args, **more)
        walled.append(result.equations.is_walled(state.solution.beta))
        return state

    monkeypatch.setattr(QuantileState, "at_start", misled)
    monkeypatch.setattr(passes._Passes, "_took", thinly)
    monkeypatch.setattr(passes, "advanced", watched)
    monkeypatch.setattr(plan, "_LEAST_APPROACHED", 0 if approached else np.inf)
    fit, full = (fit_panel(panel, tau=0.1, size=size, refine=True) for size in (5000, 10**6))
    assert walled[0] and not walled[-1]
    assert np.all(np.abs(fit.coefficients - full.coefficients) < 0.2 * errors(full))


def test_a_rare_reference_level_and_an_interaction_need_no_direction():
    rng, rows = np.random.default_rng(0), 20_000
    level, on = np.where(np.arange(rows) < 40, 0, rng.integers(1, 12, rows)), rng.random(rows) < 0.3
    dummies = np.eye(12)[level, 1:]
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), dummies, dummies * on[:, None]])
    hat, matrix = np.linalg.inv(x.T @ x), Matrix.of(x)
    form = cheapest_form(hat, True, matrix, matrix)
    ratio = form.rows(matrix) / np.einsum("ij,jk,ik->i", x, hat, x)
    assert not len(form.directions) and ratio.min() > 1 - 1e-9 and ratio.max() < 1.5
    assert len(cheapest_form(hat, True, matrix, None).directions)
