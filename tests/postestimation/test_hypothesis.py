import numpy as np
import pandas as pd
import pytest

from spark_qrsub import InputError
from spark_qrsub.postestimation.hypothesis import from_text
from tests.models import fit_frame
from tests.panels import visits

NAMES = ["a", "b", "a-b", "I(a ** 2)", "C(g, Treatment('x'))[T.y, z]", "a:h[T.p=q@r]", "2", "µg"]


@pytest.fixture(scope="module")
def fit():
    return fit_frame(visits(600), "y ~ x + z + g", tau=[0.25, 0.75])


@pytest.mark.parametrize(
    ("text", "times", "value"),
    [
        ("a", {0: 1}, 0),
        ("a - b == 1e-1", {0: 1, 1: -1}, 0.1),
        ("a-b = 2", {2: 1}, 2),
        ("`2` + 2 = -µg / 4", {6: 1, 7: 0.25}, -2),
        ("2 * (a + 1) * 3 = b*-2 + a", {0: 5, 1: 2}, -6),
        ("I(a**2) @ .5 = C(g,Treatment('x'))[T.y, z]", {3: 1, 4: -1}, 0),
        ("a:h[T.p=q@r]@0.5=`a`", {5: 1, 0: -1}, 0),
    ],
)
def test_text_is_read_as_one_would_read_it(text, times, value):
    found = from_text(text, {name: (j,) for j, name in enumerate(NAMES)}, (0.5,))
    assert dict(zip(found.terms, found.matrix[0], strict=True)) == times
    assert list(found.value) == [value]


def test_a_name_without_a_quantile_stands_for_each(fit):
    beta, cov = fit.tidy().estimate.to_numpy(), fit.joint_cov().to_numpy()
    r = np.kron(np.eye(2), [0, 1, 2, 0, 0])
    found, miss = fit.test("x = 0.1 - 2 * z"), r @ beta - 0.1
    assert list(found.term) == ["x = 0.1 - 2 * z"] and list(found.df) == [2]
    assert found.statistic[0] == pytest.approx(miss @ np.linalg.solve(r @ cov @ r.T, miss))
    labelled = pd.DataFrame(r, columns=fit.joint_cov().columns).iloc[:, ::-1]
    for matrix in (r, r[0, :5], r.tolist(), labelled, pd.Series({"z": 2, "x": 1})):
        pd.testing.assert_frame_equal(fit.test(matrix, 0.1).iloc[:, 1:], found.iloc[:, 1:])


@pytest.mark.parametrize(
    "text",
    [
        "g = g@0.25",
        "g[T.b]@0.25 = g[T.b]@0.75, 1e9 * g[T.c]@0.25 = g[T.c]@0.75 * 1e9",
        ["g@0.25 = g@0.75 = g@0.25", "g[T.b] + g[T.c] = g[T.b]@0.25 + g[T.c]@0.25"],
    ],
)
def test_repeats_and_other_spellings_change_nothing(fit, text):
    expected = fit.test_equal_slopes().iloc[2, 1:].to_numpy(float)
    np.testing.assert_allclose(fit.test(text).iloc[0, 1:].to_numpy(float), expected)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("", "is missing"),
        ("x =", "is missing"),
        ("xx = 0", "no term 'xx'. It has 'x'"),
        ("g[T.a] = 0", r"no term 'g\[T.a\]'"),
        ("__import__('os').getcwd() = 0", "no term"),
        ("x@0.5 = 0", "one of the fitted"),
        ("x@high", "followed by a quantile"),
        ("x > 0", "cannot go on with '> 0'"),
        ("2 x = z", "cannot go on"),
        ("x * z = 0", "not linear"),
        ("1 / x = 2", "not linear"),
        ("x / 0", "divides by zero"),
        ("x = 1e999", "too large"),
        ("(x = 0", "not closed"),
        ("(" * 999 + "x", "nests"),
        ("1 = 1", "names no term"),
        ("x = x", "nothing to test"),
        ("x = x + 1", "contradict"),
        ("x = 1, z = x, z = 2", "contradict"),
        (np.ones((2, 7)), "10 columns"),
        (np.zeros(10), "nothing to test"),
        (np.full(10, np.nan), "finite"),
        (pd.Series({"w": 1}), "no coefficient"),
        (None, "A hypothesis is text"),
    ],
)
def test_a_faulty_hypothesis_is_refused(fit, hypothesis, message):
    with pytest.raises(InputError, match=message):
        fit.test(hypothesis)
