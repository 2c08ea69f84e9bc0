from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import random as random_sparse

from spark_qrsub.stats import matrix
from spark_qrsub.stats.matrix import Matrix, quadratic
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.quadratic_bounds import Form
from tests.panels import errors, fit_panel

ROWS = 900


def design(kind, rng):
    """Numbers between two factors, one of them with slopes, so that the columns interleave."""
    x = rng.normal(size=(ROWS, 70))
    if kind != "dense":
        x[:, 2:40] *= np.eye(39)[rng.integers(39, size=ROWS)][:, 1:]
        x[:, 43:] = np.eye(28)[rng.integers(28, size=ROWS)][:, 1:]
    if kind == "one full row":
        x[7] = 1
    return x


@pytest.mark.parametrize("right", ["dense", "factors"])
@pytest.mark.parametrize("left", ["dense", "factors", "one full row"])
@pytest.mark.parametrize("order", "CF")
def test_every_product_is_numpys(left, right, order):
    rng = np.random.default_rng(0)
    x, z = design(left, rng), design(right, rng)[:, ::-1]
    ours, other = Matrix.of(x), Matrix.of(z)
    ours, other = (replace(m, dense=np.asarray(m.dense, order=order)) for m in (ours, other))
    assert ours.dense.shape[1] == (5 if left == "factors" else 70)
    middle, weight, rows = rng.normal(size=(70, 70)), rng.normal(size=ROWS), np.array([5, 0, 5])
    sums = random_sparse(30, ROWS, 0.1, "csr", random_state=0)
    spread = random_sparse(5 * ROWS, ROWS, 1e-3, "csr", random_state=0)
    form = Form(middle[0], middle[1], middle[2:5])
    for found, expected in [
        (form.rows(ours), form.rows(x)),
        (ours.array, x),
        (ours @ middle[0], x @ middle[0]),
        (ours @ middle, x @ middle),
        (weight @ ours, weight @ x),
        (ours.combined(sums), sums @ x),
        (ours.take(rows).array, x[rows]),
        (ours.take(rows[:0]).cross(other.take(rows[:0])), np.zeros((70, 70))),
        (ours.scaled(weight).cross(other), (x.T * weight) @ z),
        (ours.cross(other, weight), (x.T * weight) @ z),
        (ours.cross(ours, weight), (x.T * weight) @ x),
        (ours.along_each(middle[:3]), middle[:3] @ x.T),
        (ours.grouped(np.arange(ROWS) % 3, 3, weight), (x.T * weight).reshape(70, -1, 3).sum(1).T),
        (ours.of_columns([0, 9, 50]), x[:, [0, 9, 50]]),
        (ours.without([0, 9, 50]).array, np.delete(x, [0, 9, 50], axis=1)),
        (ours.absolute.array, np.abs(x)),
        (ours.crossed_sums(sums), (sums @ x).T @ (sums @ x)),
        (ours.crossed_sums(spread), (spread @ x).T @ (spread @ x)),
        (ours.between(middle, other), np.einsum("ij,jk,ik->i", x, middle, z)),
        (ours.between(middle, ours), np.einsum("ij,jk,ik->i", x, middle, x)),
        (quadratic(ours, middle @ middle.T), np.sum((x @ middle) ** 2, axis=1)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("corr", ["independence", "ar1"])
def test_skipping_a_factors_zeros_changes_no_fit(corr, monkeypatch):
    rng, levels = np.random.default_rng(1), 25
    x = np.eye(levels + 1)[rng.integers(2, levels + 1, size=(3000, 1)).repeat(3, axis=1)]
    x[:, :, 0], x[:, :, 1] = 1, rng.normal(size=(3000, 3))
    x = np.delete(x, 2, axis=2)
    y = x[:, :, 1] + rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 3))
    settings = {"tau": [0.3, 0.6], "corr": corr, "size": 10**6}
    split = fit_panel(Panel.balanced(x, y), **settings)
    assert split.subjects.panel.matrix.dense.shape[1] == 2
    monkeypatch.setattr(matrix, "LEAST_SPARSE", 10**6)
    dense = fit_panel(Panel.balanced(x, y), **settings)
    assert np.all(np.abs(split.coefficients - dense.coefficients) < 1e-6 * errors(dense))
    np.testing.assert_allclose(errors(split), errors(dense), rtol=1e-6)
    np.testing.assert_allclose(split.robust.joint([1, 5]), dense.robust.joint([1, 5]), rtol=1e-5)
