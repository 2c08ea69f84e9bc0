from dataclasses import replace

import numpy as np
import pytest

from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.float_range import OutOfRange
from spark_qrsub.stats.panel import Panel
from tests.panels import errors, exact_quantreg, fit_panel


@pytest.fixture(scope="module")
def panel():
    """y = x + 2 b + e, where every second subject has the level b."""
    rng = np.random.default_rng(0)
    x, b = rng.normal(size=(300, 3)), np.arange(300)[:, None] % 2
    terms = np.stack(np.broadcast_arrays(1.0, x, b), axis=-1)
    return Panel.balanced(terms, x + 2 * b + rng.normal(0, 0.1, x.shape))


@pytest.mark.parametrize("light", [0, 1])
@pytest.mark.parametrize("ratio", [1e-10, 1e-40])
def test_a_level_of_tiny_weight_is_fitted_on_the_others_slope(panel, ratio, light):
    fit = fit_panel(replace(panel, weight=np.where(np.arange(300) % 2 == light, ratio, 1)))
    heavy = panel.x[:, 2] != light
    level, slope = exact_quantreg(panel.x[heavy, :2], panel.y[heavy], 0.5)
    other = np.median((panel.y - slope * panel.x[:, 1])[~heavy])
    a, b = (level, other) if light else (other, level)
    assert np.all(np.abs(fit.coefficients[0] - [a, slope, b - a]) < 0.5 * errors(fit)[0])
    assert np.all(errors(fit) < 0.015)


@pytest.mark.parametrize(
    ("y", "x", "term"), [(1e-300, 1, None), (1e300, 1, None), (1, 1e-300, 1), (1e-90, 1e90, 1)]
)
def test_units_in_which_a_variance_cannot_be_held_are_refused(panel, y, x, term):
    with pytest.raises(OutOfRange) as refusal:
        fit_panel(replace(panel, x=panel.x * [1, x, 1], y=panel.y * y))
    assert refusal.value.term == term


def test_a_constant_with_rounding_noise_is_constant_and_a_large_origin_is_not(panel):
    one, x, b = panel.x.T
    with pytest.raises(RankDeficient) as refusal:
        fit_panel(replace(panel, x=np.column_stack([one, x, (x + 0.7) - x])))
    assert [(found.term, found.on) for found in refusal.value.found] == [(2, (0,))]
    moved = fit_panel(replace(panel, x=np.column_stack([one, x + 1e13, b])))
    assert moved.coefficients[0, 1] == pytest.approx(1, abs=0.02)
