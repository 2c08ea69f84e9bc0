from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from spark_qrsub import Fit, InputError, load, quantreg
from tests.panels import visits

REFERENCE = Path(__file__).parents[1] / "reference"
ROWS, TAUS = visits(500), [0.07, 0.25, 0.5, 0.9]


@pytest.fixture(scope="module")
def fit():
    return quantreg(ROWS.assign(y=np.exp(ROWS.y)), "log(y) ~ x + g + offset(-z)", "id", tau=TAUS)


def test_a_centile_is_interpolated_between_normal_scores(fit):
    found = fit.predict_pandas(ROWS.assign(y=np.exp(ROWS.y)), centile=True, interval=0.9)
    assert list(found)[-4:] == ["q90_high", "centile", "z_score", "beyond"]
    fitted = found[["q7", "q25", "q50", "q90"]].to_numpy()
    z = [np.interp(y, own, norm.ppf(TAUS)) for y, own in zip(ROWS.y, fitted, strict=True)]
    np.testing.assert_allclose(found.z_score, z, atol=1e-12)
    np.testing.assert_allclose(found.centile, 100 * norm.cdf(z))
    sides = np.select([ROWS.y < found.q7, ROWS.y > found.q90], ["below", "above"], "")
    assert list(found.beyond.fillna("")) == list(sides)
    assert set(found.centile[sides != ""]) == {7, 90}


def test_a_row_without_a_response_or_a_prediction_has_no_centile(fit):
    rows = ROWS[:5].assign(y=[np.nan, 0, np.inf, 1, 1], g=[*"aaa", "new", "a"])
    found = fit.predict_pandas(rows, centile=True)
    assert list(found.q50.isna()) == [False, False, False, True, False]
    assert found.iloc[:4, -3:].isna().all(axis=None) and found.centile.notna()[4]


def test_a_response_on_several_quantiles_takes_the_middle_of_their_scores(fit):
    flat = np.outer([-1, 0, 0, 0], np.eye(len(fit._model.design.columns))[0])
    rows = ROWS[:2].assign(y=[1, 1.01], z=0.0)
    found = Fit(replace(fit._model, coefficients=flat)).predict_pandas(rows, centile=True)
    np.testing.assert_allclose(found.z_score, [norm.ppf([0.25, 0.9]).mean(), norm.ppf(0.9)])
    assert list(found.beyond.fillna("")) == ["", "above"]


def test_a_released_model_gives_centiles_if_it_has_three_quantiles():
    first, second = (load(REFERENCE / f"model-v{k}.json") for k in (1, 2))
    rows = ROWS[:20].assign(y=first.predict_pandas(ROWS[:20]).q50)
    np.testing.assert_allclose(first.predict_pandas(rows, centile=True).centile, 50)
    with pytest.raises(InputError, match=r"three quantiles, and the model has 2\. Fit again"):
        second.predict_pandas(rows, centile=True)


@pytest.mark.parametrize(
    ("rows", "centile", "message"),
    [
        (ROWS.drop(columns="y"), True, "no column 'y'"),
        (ROWS.assign(Beyond=1), True, "already has a column 'beyond'. Rename"),
        (pd.DataFrame(), "yes", "True or False"),
    ],
)
def test_faulty_requests_are_refused(fit, rows, centile, message):
    with pytest.raises(InputError, match=message):
        fit.predict_pandas(rows, centile=centile)
