"""The bases on arrays. tests/table/transforms compares their SQL with R."""

from fractions import Fraction

import numpy as np
import pytest

from spark_qrsub import InputError
from spark_qrsub.formula.bases import Moments, Polynomial, Spline
from spark_qrsub.formula.expression import parse_call


def moments_of(x, powers):
    centre = float(np.mean(x))
    unit = float(np.abs(x - centre).max()) or 1.0
    z = (x - centre) / unit
    means = [sum(map(Fraction, z**k)) / len(x) for k in range(powers + 1)]
    return Moments(len(x), centre, unit, means)


def learned(text, x):
    (step,) = parse_call(text).steps
    basis, x = step.settings, np.asarray(x, float)
    if basis.stated is not None:
        constants = basis.stated
    elif isinstance(basis, Spline):
        knots = np.quantile(x, list(map(float, basis.shares))).tolist()
        constants = basis.learn(x.min(), x.max(), knots)
    else:
        constants = basis.learn(text, moments_of(x, basis.powers))
    basis.check(text, constants)
    return basis, constants


def columns(basis, constants, x):
    pieces = basis.pieces(constants)
    piece = np.searchsorted(pieces.edges, x, "right")
    powers = (x - pieces.origins[piece])[:, None] ** np.arange(pieces.coefficients.shape[2])
    return np.einsum("crk,rk->rc", pieces.coefficients[:, piece], powers)


def test_a_natural_spline_is_linear_beyond_its_bounds_and_a_b_spline_cubic():
    x, far = np.arange(50.0), np.arange(49.0, 60)
    natural, plain = (columns(*learned(f"{name}(x, df=5)", x), far) for name in ("ns", "bs"))
    np.testing.assert_allclose(np.diff(natural, 2, axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(np.diff(plain, 4, axis=0), 0, atol=1e-12)
    assert np.abs(np.diff(plain, 3, axis=0)).max() > 1e-4


@pytest.mark.parametrize(
    "x",
    [
        np.random.default_rng(0).normal(size=2000),
        np.random.default_rng(0).lognormal(size=2000),
        1.7e9 + np.arange(2000.0),
    ],
    ids=["normal", "skewed", "seconds"],
)
def test_polynomials_are_orthonormal_up_to_the_limit(x):
    values = columns(*learned("poly(x, 10)", x), x)
    both = np.column_stack([np.full(len(x), len(x) ** -0.5), values])
    np.testing.assert_allclose(both.T @ both, np.eye(11), atol=1e-4)


def test_patsys_keywords_are_rs():
    patsy = parse_call("bs(x, 6, None, 2, include_intercept=True, lower_bound=0, upper_bound=9)")
    r = parse_call("bs(x, 6, degree=2, intercept=T, Boundary.knots=c(9, 0))")
    assert patsy.steps[0].settings == r.steps[0].settings == Spline(False, 2, True, 3, None, 0, 9)
    assert parse_call("poly(x, degree=3)").steps[0].settings == Polynomial(3, False)


@pytest.mark.parametrize(
    ("text", "x", "message"),
    [
        ("bs(x, df=5)", [0] * 9 + [1, 2, 3], "too many rows have the value 0"),
        ("ns(x, df=3)", [4, 4, 4], "no range"),
        ("bs(x, knots=c(2, 70))", range(9), "knot 70, which is not strictly between"),
        ("bs(x, knots=c(2, 2, 2), degree=1)", range(9), "repeats the knot 2"),
        ("poly(x, 3)", [0.1, 0.7, 5.3] * 9, "more than 3 distinct values"),
        ("poly(x, 1)", [2, 2], "more than 1 distinct values"),
        ("scale(x)", [0.1] * 7, "constant"),
    ],
)
def test_values_that_cannot_carry_the_basis_are_refused(text, x, message):
    with pytest.raises(InputError, match=message):
        learned(text, x)
