"""The penalty by groups, and the columns that it spares."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from spark_qrsub.stats.penalty.norms import Group, Penalty
from tests.panels import errors, fit_panel, to_panel, visits
from tests.reference.cases import CASES

BLOCKS = [np.arange(0, 1), np.arange(1, 4), np.arange(4, 5), np.arange(5, 7), np.arange(7, 11)]


@pytest.mark.parametrize("seed", range(12))
def test_the_step_is_the_limit_of_proximal_steps(seed):
    rng = np.random.default_rng(seed)
    x, skew = rng.normal(size=(30, 11)) + rng.normal(size=(30, 1)) / 2, rng.normal(size=(11, 11))
    jacobian, pull = x.T @ x + skew - skew.T, 20 * rng.normal(size=11)
    weights = np.append(0, rng.uniform(5, 60, 4))
    u = np.zeros(11)
    for _ in range(1500):
        u += (pull - jacobian @ u) / 200
        for block, weight in zip(BLOCKS, weights, strict=True):
            u[block] *= max(1 - weight / 200 / np.linalg.norm(u[block]), 0)

    # The same problem in β = root⁻¹ u.
    roots = [np.eye(len(b)) + (len(b) > 1) * rng.random((len(b), len(b))) for b in BLOCKS]
    root, groups = block_diag(*roots), [Group(*pair) for pair in zip(BLOCKS, roots, strict=True)]
    groups = tuple(group for group in groups if len(group.columns) > 1)
    penalty = Penalty(np.repeat(weights, list(map(len, BLOCKS))), groups)
    start = rng.normal(size=11) * (seed % 2)
    score = root.T @ (pull - jacobian @ root @ start)
    beta = start + penalty.step(root.T @ jacobian @ root, score, start)
    np.testing.assert_allclose(root @ beta, u, atol=1e-7)
    assert np.array_equal(beta == 0, u == 0)


def panel_with(reference):
    """Columns: 1, x, z, two of g (of which only b matters), three of a factor of noise, noise."""
    frame, rng = visits(3000), np.random.default_rng(5)
    noise = pd.get_dummies(rng.integers(4, size=len(frame)), drop_first=True, prefix="k")
    g = pd.get_dummies(frame.g).drop(columns=reference)
    frame = frame.join(g).join(noise).assign(e=rng.normal(size=len(frame)))
    return to_panel(frame, ["x", "z", *g, *noise, "e"])


def fit(panel, spared=(), groups=((3, 4), (5, 6, 7)), **given):
    return fit_panel(panel, layout={"groups": groups, "spared": spared}, penalty="group", **given)


@pytest.fixture(scope="module")
def panel():
    return panel_with("a")


def test_a_factor_stays_or_goes_whole_along_the_path(panel):
    alone, grouped = fit(panel, groups=(), size=800), fit(panel, size=800)
    assert np.flatnonzero(alone.coefficients[0]).tolist() == [0, 1, 2, 3]
    assert np.flatnonzero(grouped.coefficients[0]).tolist() == [0, 1, 2, 3, 4]
    assert np.array_equal(errors(grouped) > 0, grouped.coefficients != 0)
    kept = grouped.paths[0].betas != 0
    assert not kept[0, 1:].any() and kept[-1, 3:8].all()
    assert (kept[:, 3] == kept[:, 4]).all() and (kept[:, 5:8] == kept[:, 5:6]).all()


def test_the_reference_level_changes_no_fitted_value(panel):
    other = panel_with("b")
    one, two = (p.x @ fit(p, penalty_strength=0.01).coefficients[0] for p in (panel, other))
    np.testing.assert_allclose(one, two, atol=1e-5)


@pytest.mark.parametrize("groups", [(), ((3, 4), (5, 6, 7))])
def test_a_spared_column_is_fitted_as_if_the_removed_ones_were_absent(panel, groups):
    spared = fit(panel, (1, 8), groups, penalty_strength=1e9)
    assert np.flatnonzero(spared.coefficients[0]).tolist() == [0, 1, 8]
    small = replace(panel, x=panel.x[:, [0, 1, 8]])
    plain = fit_panel(small)
    gap = spared.coefficients[0, [0, 1, 8]] - plain.coefficients[0]
    assert np.all(np.abs(gap) < 0.3 * errors(plain)[0])


@pytest.mark.parametrize("more", [{}, {"corr": "ar1"}, {"preset": "paper"}], ids=str)
def test_refining_matches_the_full_fit(panel, more):
    full, refined = (fit(panel, (8,), size=size, refine=True, **more) for size in (3000, 600))
    assert full.coefficients[0, 8] != 0
    assert np.all(np.abs(refined.coefficients - full.coefficients) <= 0.2 * errors(full))


def test_a_path_that_folds_back_is_followed_to_its_end():
    """Far from the unpenalized fit, this panel's Jacobian is not positive definite."""
    panel, settings = CASES["ChickWeight"].panel(), {"tau": 0.1, "corr": "exchangeable"}
    found, plain = (
        fit(panel, groups=((2, 3, 4), (5, 6, 7)), **settings),
        fit_panel(panel, **settings),
    )
    end = found.basis.to_raw @ found.paths[0].betas[-1]
    assert np.all(np.abs(end - plain.coefficients[0]) < 0.5 * errors(plain)[0])
