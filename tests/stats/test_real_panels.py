"""Against R's quantreg on three real panels. tests/reference has the script behind the numbers."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.panels import REAL, STRUCTURES, errors, fit_panel, real_panel
from tests.reference.compare import TAUS, against_r


@pytest.mark.parametrize("name", REAL)
def test_every_subject_matches_r(name):
    for loss, ratio in against_r(name):
        assert 1 - 1e-9 < loss < 1.001
        assert np.all((ratio > 0.75) & (ratio < 1.3)), ratio


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", REAL)
@pytest.mark.simulation
def test_subsamples_converge_and_refine_to_the_full_fit(name, structure):
    panel = real_panel(name)
    full = fit_panel(panel, tau=TAUS, corr=structure, size=10**6)
    for seed, size in enumerate([300, 1000, 2000]):
        fit = fit_panel(panel, seed, tau=TAUS, corr=structure, size=size)
        assert np.all(np.abs(fit.coefficients - full.coefficients) < 4.5 * errors(fit))
    refined = fit_panel(panel, tau=TAUS, corr=structure, size=1000, refine=True)
    assert np.all(np.abs(refined.coefficients - full.coefficients) < 0.1 * errors(full))
    np.testing.assert_allclose(errors(refined), errors(full), rtol=0.03)


@pytest.mark.parametrize("name", REAL)
def test_the_literal_method_converges_too(name):
    panel = real_panel(name)
    fit = fit_panel(panel, tau=0.5, corr="ar1", size=1000, preset="paper")
    h = np.linalg.norm(panel.x, axis=1) / np.sqrt(1000)
    # Its root balances the smoothed signs. The true ones can be far off, since h ignores y's units.
    assert norm.cdf(panel.residual(fit.coefficients[0]) / h).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("refine", [False, True])
def test_a_mass_at_zero_gives_zero(refine):
    panel = real_panel("RandHIE")
    fit = fit_panel(panel, tau=0.1, size=2000, refine=refine)
    residual = panel.y - panel.x @ fit.coefficients[0]
    assert np.median(np.abs(panel.x @ fit.coefficients[0])) < 0.05  # dollars
    assert residual @ (0.1 - (residual < 0)) < 1.001 * 0.1 * panel.y.sum()
