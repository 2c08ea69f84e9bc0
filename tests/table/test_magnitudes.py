"""Weights and values at the ends of a double's range, and columns that are only rounding."""

import numpy as np
import pandas as pd
import pytest

from spark_qrsub import InputError, quantreg
from spark_qrsub.table.transforms import rounding
from tests.panels import exact_quantreg


@pytest.fixture(scope="module")
def rows():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    x, e = rng.normal(size=900), rng.normal(0, 0.1, 900)
    k = np.array(["a", "b"])[subject % 2]
    columns = {"id": subject, "t": np.tile([0, 1, 2], 300), "x": x, "k": k}
    return pd.DataFrame(columns | {"y": x + 2 * (k == "b") + e})


@pytest.mark.parametrize(("a", "b"), [(1e-300, 1e-300), (1e300, 1e290)])
def test_only_the_ratios_of_weights_matter(rows, a, b):
    weighted = rows.assign(w=np.where(rows.k == "a", a, b))
    tidy = quantreg(weighted, "y ~ x + k", "id", weights="w").tidy()
    assert (np.abs(tidy.estimate - [0, 1, 2]) < 3 * tidy.std_error).all()
    assert tidy.std_error.between(0.003, 0.015).all()
    if a == b:
        exact = exact_quantreg(
            np.column_stack([rows.x * 0 + 1, rows.x, rows.k == "b"]), rows.y, 0.5
        )
        assert (np.abs(tidy.estimate - exact) < 0.5 * tidy.std_error).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_a_double_cannot_hold_is_refused_by_name(rows):
    with pytest.raises(InputError, match="values of x are too large or too small beside"):
        quantreg(rows.assign(x=rows.x * 1e300), "y ~ x", "id")
    with pytest.raises(InputError, match="weights 'w' is 1e-200 of the greatest"):
        quantreg(rows.assign(w=np.where(rows.k == "a", 1, 1e-200)), "y ~ k", "id", weights="w")


def test_panel_terms_that_are_only_rounding_are_constant(either, rows, monkeypatch):
    def demeaned(values):
        return values - values.groupby(rows.id).transform("mean")

    noisy = rows.assign(
        z=demeaned(rows.x),
        single=demeaned((rows.y + 20).astype("float32")),
        shifted=demeaned(rows.x**2 + 1e6) + 5,
        fixed=(rows.id / 7 + rows.x) - rows.x,
        tiny=rows.x**3 * 1e-20,
    )
    terms = "between(z) + between(single) + between(shifted) + within(fixed) + between(tiny)"
    monkeypatch.setattr(rounding, "_SAMPLE_ROWS", 300)
    with pytest.raises(InputError) as refusal:
        quantreg(either(noisy), f"y ~ x + {terms}", "id")
    *noise, real = (f"{term} is constant" in str(refusal.value) for term in terms.split(" + "))
    assert all(noise) and not real
