from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality

from spark_qrsub import Fit, InputError, quantreg
from tests.models import fit_frame

QUANTILES = ["q25", "q50", "q75"]


@pytest.mark.filterwarnings("ignore:At tau=0.975 only about 37 rows")
def test_predictions_are_the_design_times_the_coefficients_in_sql_alone(store, frame, capsys):
    frame = frame[frame.id < 400].assign(k=frame.id % 3 + 1)
    terms = "x * g + g:C(k) + log(z):x"
    fit = quantreg(store(frame), f"y ~ {terms}", "id", tau=0.975)
    beta = fit.tidy().set_index("term").estimate
    # The levels arrive in another type than they were fitted in.
    predicted = fit.predict(store(frame.drop(columns="y").astype({"k": float})), prefix="p")
    rows = predicted.toPandas().sort_values(["id", "t"])
    expected = formulaic.model_matrix(terms, frame)[list(beta.index)].to_numpy(float) @ beta
    np.testing.assert_allclose(rows["p97_5"], expected, atol=1e-10)
    predicted.explain()
    assert not any(word in capsys.readouterr().out for word in ("Python", "Pandas", "Exchange"))


@pytest.mark.parametrize(
    "spell", [lambda k: f"é'{k}", lambda k: 13 * k - 200], ids=["text", "whole numbers"]
)
def test_each_of_many_levels_finds_its_own_coefficient(store, frame, spell):
    frame = frame[frame.id < 800].assign(k=lambda rows: (rows.id % 40).map(spell))
    fit = quantreg(store(frame), "y ~ C(k) - 1", "id")
    beta = fit.tidy().set_index("term").estimate
    rows = fit.predict(store(pd.DataFrame({"k": [*map(spell, range(45))]}))).toPandas()
    np.testing.assert_allclose(rows.q50, beta.reindex([f"C(k)[{k}]" for k in rows.k]), atol=1e-12)
    assert rows.q50.isna().sum() == 5


@pytest.mark.parametrize(("width", "count"), [(30, 19), (125, 2)])
def test_many_terms_at_many_quantiles(store, width, count):
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(width)]
    frame = pd.DataFrame(rng.normal(size=(1500, width + 1)), columns=["y", *names])
    frame = frame.assign(id=frame.index, t=0, g=rng.choice(list("abc"), len(frame)))
    terms, taus = " + ".join([*names, "g"]), (np.arange(count) + 1) / (count + 1)
    fit = fit_frame(frame, f"y ~ {terms}", tau=taus, corr="independence")
    beta = fit.tidy().pivot(index="term", columns="tau", values="estimate")
    expected = np.sort(formulaic.model_matrix(terms, frame)[list(beta.index)] @ beta)
    frame.loc[0, "x3"], frame.loc[1, "g"], expected[:2] = None, "new", np.nan
    rows = fit.predict(store(frame)).toPandas().sort_values("id")
    np.testing.assert_allclose(rows.drop(columns=frame.columns), expected, atol=1e-10)


def test_the_tables_own_columns_are_untouched(table, base_fit):
    few = table.where("id < 20")
    assert_df_equality(base_fit.predict(few).drop(*QUANTILES), few, ignore_row_order=True)
    with pytest.raises(InputError, match="already has a column 'q25'"):
        base_fit.predict(base_fit.predict(few))
    with pytest.raises(InputError, match="no column 'z'"):
        base_fit.predict(few.drop("z"))


def test_quantiles_never_cross(table, base_fit):
    crossing = replace(
        base_fit._model, coefficients=base_fit._model.coefficients * [[1], [0], [-1]]
    )
    rows = Fit(crossing).predict(table).select(QUANTILES).toPandas()
    assert (rows.q25 <= rows.q50).all() and (rows.q50 <= rows.q75).all() and (rows.q25 < 0).all()


def test_missing_inputs_and_unseen_levels_give_null(spark, base_fit):
    rows = [
        (1.0, 2.0, "a"),
        (None, 2.0, "a"),
        (np.nan, 2.0, "a"),
        (1.0, 2.0, None),
        (1.0, 2.0, "new"),
    ]
    table = spark.createDataFrame(rows, "x double, z double, g string")
    assert [row.q50 is None for row in base_fit.predict(table).collect()] == [False, *[True] * 4]
    with pytest.raises(Exception, match="has not seen this level of g: new"):
        base_fit.predict(table, unseen="error").collect()


def test_score_is_the_pinball_loss_and_the_share_below(table, base_fit):
    rows = base_fit.predict(table).toPandas()
    misses = rows.y.to_numpy()[:, None] - rows[QUANTILES].to_numpy()
    taus = np.array([0.25, 0.5, 0.75])
    expected = {
        "tau": taus,
        "pinball_loss": np.maximum(taus * misses, (taus - 1) * misses).mean(axis=0),
        "share_below": (misses < 0).mean(axis=0),
        "rows": len(rows),
        "skipped": 0,
    }
    pd.testing.assert_frame_equal(base_fit.score(table).drop(columns="r1"), pd.DataFrame(expected))
