"""What a pandas frame's dtypes say beyond its values."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from spark_qrsub import InputError, quantreg
from tests.panels import visits

SMALL = visits(150)


@pytest.mark.filterwarnings("ignore:A few subjects decide the coefficient of band")
def test_categoricals_are_factors_in_their_own_order(spark):
    frame = SMALL.assign(
        g=pd.Categorical(SMALL.g, ["unused", "c", "a", "b"]),
        k=pd.Categorical(SMALL.id % 3, [2, 0, 1]),
        band=pd.cut(SMALL.id, [-1, 5, 100, 150]),
        since=pd.to_timedelta(SMALL.z, unit="h"),
        spare=[[1]] * len(SMALL),
    )
    fit = quantreg(frame, "y ~ g + k + band + since", "id", engine="spark")
    pd.testing.assert_frame_equal(
        fit.tidy(), quantreg(frame, "y ~ g + k + band + since", "id").tidy()
    )
    plain = frame.assign(g=frame.g.cat.remove_unused_categories(), since=SMALL.z / 24)
    x = formulaic.model_matrix("g + k + band + since", plain).astype(float)
    assert list(fit.tidy().term) == list(x.columns)
    assert "g = c; k = 2; band = (-1, 5]" in fit.summary() and "in days" in fit.summary()
    rows = fit.predict(frame).toPandas()
    np.testing.assert_allclose(rows.q50, x.to_numpy() @ fit.tidy().estimate, atol=1e-8)
    assert (rows.spare == "[1]").all() and (rows.y < rows.q50).mean() == pytest.approx(
        0.5, abs=0.02
    )
    with pytest.raises(InputError, match="not seen the level 'new' of g"):
        fit.score(frame.assign(g="new"))


def test_an_ordered_categorical_orders_the_visits_unless_it_is_alphabetical():
    wave, waves = pd.factorize(SMALL.t, sort=True)
    names = ["entry", "6 months", "1 year", *"qwertyuiop"][: len(waves)]
    frame = SMALL.assign(visit=pd.Categorical.from_codes(wave, names, ordered=True))
    fits = [quantreg(frame, "y ~ x", "id", time=time, corr="ar1") for time in ("t", "visit")]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy())
    frame["visit"] = pd.Categorical(frame.visit.astype(str), ordered=True)
    with pytest.raises(InputError, match="in order"):
        quantreg(frame, "y ~ x", "id", time="visit", corr="ar1")
