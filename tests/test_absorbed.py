"""Fixed effects and unconditional fits, as a user meets them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from spark_qrsub import FitWarning, InputError, draw_subsample, limits, load, quantreg
from spark_qrsub.cli import main
from spark_qrsub.engines.spark.refine import block_pass
from spark_qrsub.stats.absorb import influence, links
from tests import dense

TAUS = [0.25, 0.5, 0.75]
PANEL = dense.movers(400).assign(
    name=lambda f: "s" + f.id.astype(str),
    g=lambda f: np.array(list("abc"))[(f.id + f.t) % 3],
    treated=lambda f: (f.state < 6) * 1,
)


@pytest.fixture(scope="module")
def fit():
    return quantreg(PANEL, "y ~ x + d + C(g) | id + t", "id", tau=TAUS)


@pytest.mark.parametrize(
    ("formula", "options", "shuffled"),
    [
        ("y ~ log(x + 1) + g | name + firm + g^state", {"time": "t", "weights": "w"}, True),
        ("y ~ x + g | name + firm", {"cluster": "state"}, False),
        ("y ~ x + g | firm", {"unconditional": True}, False),
    ],
)
def test_both_engines_give_the_same_answer(store, monkeypatch, formula, options, shuffled):
    frame = PANEL.sample(frac=1, random_state=0) if shuffled else PANEL
    if shuffled:  # as for a large table with many levels
        formula = formula.replace("+ g |", "|")
        monkeypatch.setattr(influence, "_WHOLE_ROWS", 0)
        monkeypatch.setattr(links, "_FEW_LEVELS", 0)
    local, on_spark = (
        quantreg(t, formula, "name", tau=TAUS, **options) for t in (PANEL, store(frame))
    )
    pd.testing.assert_frame_equal(on_spark.tidy(), local.tidy(), rtol=1e-6)
    assert on_spark.passes == 4 and on_spark._model.counts == local._model.counts


@pytest.mark.classic
def test_spark_hands_the_rows_over_once_and_frees_them(spark, store, monkeypatch):
    stored, gathered = [], block_pass.gathered

    def noting(df, *args):
        piece = gathered(df, *args)
        stored.append(list(spark.sparkContext._jsc.getPersistentRDDs()))
        return piece

    monkeypatch.setattr(block_pass, "gathered", noting)
    before = set(spark.sparkContext._jsc.getPersistentRDDs())
    quantreg(store(PANEL), "y ~ x | id + t", "id")
    assert len(set(stored[0]) - before) == 1 and stored == stored[:1] * 4
    assert set(spark.sparkContext._jsc.getPersistentRDDs()) == before


def test_the_summary_names_the_estimator_and_its_parts(fit):
    text = " ".join(fit.summary().split())
    for words in ("Machado and Santos Silva", "It assumes", "Location and scale", "split-panel"):
        assert words in text
    assert "id (400 levels); t (8 levels)" in text and "fitted scales are not positive" in text
    assert "Intercept" not in text and fit.subsample is None and "Location" in fit.report()


def test_equal_slopes_is_a_test_of_the_scale(fit):
    tests, scale = fit.test_equal_slopes(), fit.location_scale.query("part == 'scale'")
    assert tests.df.tolist() == [1, 1, 2, 4]
    np.testing.assert_allclose(
        np.sqrt(tests.statistic[:2]), (scale.estimate / scale.std_error).abs()[:2], rtol=0.1
    )
    band, tidy = fit.tidy(simultaneous=True), fit.tidy()
    assert (band.conf_low < tidy.conf_low).all() and fit.joint_cov().shape == (12, 12)
    np.testing.assert_allclose(
        fit.effects(PANEL, of="x").estimate, tidy.query("term == 'x'").estimate
    )


@pytest.mark.parametrize("unconditional", [False, True])
def test_a_saved_fit_is_whole_and_holds_no_id(tmp_path, unconditional):
    fit = quantreg(PANEL, "y ~ x | name + t", "name", tau=TAUS, unconditional=unconditional)
    fit.save(tmp_path / "model.json")
    assert '"s17"' not in (tmp_path / "model.json").read_text()
    for back in (load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert back.summary() == fit.summary() and back.tidy().equals(fit.tidy())
        why = "population's" if unconditional else "absorbed effects of name and t.*no ids"
        calls = [(own, PANEL) for own in (back.predict, back.predict_pandas, back.score)]
        for call, argument in [*calls, (back.curves, "x"), (back.plot, "calibration")]:
            with pytest.raises(InputError, match=why):
                call(argument)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + treated | id + t", "treated by id"),
        ("y ~ x + C(state) + I(t * t) | id + t", r"C\(state\)\[T.1\].* by id; I\(t \* t\) by t"),
        ("y ~ x + I(t + state) | id + t", "by id and t together"),
        ("y ~ x + I(x + t) | id + t", r"collinear, given the effects: I\(x \+ t\) is a .* of x"),
        ("y ~ x | id^t", "Every usable row is a singleton"),
        ("I(x + t) ~ x | id + t", "exactly"),
        ("y ~ 1 | id", "no terms before"),
        ("y ~ x | id[x]", "Cannot absorb"),
        ("y ~ x | log(t)", "Cannot absorb"),
        ("y ~ x |", "Cannot absorb"),
        ("y ~ x | id | d ~ w", "Instruments"),
        ("y ~ x + (1 | id)", "no random effects"),
        ("y ~ x | year", "no column 'year'"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused_with_its_cause(formula, message):
    with pytest.raises(InputError, match=message):
        quantreg(PANEL, formula, "id")


@pytest.mark.parametrize("unconditional", [False, True])
@pytest.mark.parametrize(
    "option",
    [{"corr": "exchangeable"}, {"penalty": "alasso"}, {"size": 100}, {"sampling": "uniform"}],
)
def test_an_option_that_does_not_apply_is_refused_by_name(option, unconditional):
    with pytest.raises(InputError, match=f"{next(iter(option))}=.* does not apply"):
        quantreg(PANEL, "y ~ x | id", "id", unconditional=unconditional, **option)


def test_other_refusals(monkeypatch):
    with pytest.raises(InputError, match="bias_correction applies only"):
        quantreg(PANEL, "y ~ x", "id", bias_correction=False)
    with pytest.raises(InputError, match="no subsample"):
        draw_subsample(PANEL, "y ~ x | id", "id")
    monkeypatch.setattr(limits, "ABSORBED_LEVELS", 30)
    with pytest.raises(InputError, match=r"With t, .* over 30 levels"):
        quantreg(PANEL, "y ~ x | id + firm + t", "id")


def test_spellings_of_the_same_effects_agree(fit):
    for formula in ("y ~ 0 + x + d + C(g) | ID + C(t) + id", "y ~ . | `t` + id"):
        other = quantreg(PANEL[["id", "t", "x", "d", "g", "y"]], formula, "id", tau=TAUS)
        np.testing.assert_allclose(other.tidy().estimate, fit.tidy().estimate, rtol=1e-9)


def test_rows_without_a_level_are_dropped_and_counted():
    frame = PANEL.assign(firm=PANEL.firm.where(PANEL.index >= 5))
    assert "5 rows where firm is missing" in quantreg(frame, "y ~ x | firm", "id").summary()


def test_a_short_panel_earns_a_warning_for_the_quantiles_beyond_it():
    with pytest.warns(FitWarning, match="too short for tau=0.05: a level of id has 7.2 rows"):
        quantreg(PANEL, "y ~ x | id", "id", tau=[0.05, 0.5])
    with pytest.warns(FitWarning, match="too short for tau=0.5"):
        quantreg(PANEL[PANEL.t < 2], "y ~ x | id", "id")


@pytest.mark.parametrize("effects", ["id + t", "state + t"])
def test_one_treated_state_has_no_error_and_two_have_few_degrees_of_freedom(effects):
    formula = f"y ~ x + I((state < {{}}) * (t > 3)) | {effects}"
    with pytest.warns(FitWarning, match=r"One cluster \(state\) alone identifies I"):
        one = quantreg(PANEL, formula.format(1), "id", cluster="state")
    assert one.tidy().std_error.isna().tolist() == [False, True]
    with pytest.warns(FitWarning, match="A few clusters decide"):
        assert quantreg(PANEL, formula.format(2), "id", cluster="state").tidy().df[1] < 3


def test_the_command_fits_a_file(tmp_path, capsys):
    PANEL.to_parquet(tmp_path / "panel.parquet")
    words = [
        "fit",
        str(tmp_path / "panel.parquet"),
        "--subject",
        "id",
        "--out",
        str(tmp_path / "o"),
    ]
    main([*words, "--formula", "y ~ x | id + g^t", "--no-bias-correction"])
    assert "not corrected" in capsys.readouterr().out
    expected = quantreg(PANEL, "y ~ x | id + g^t", "id", bias_correction=False).tidy()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "o" / "coefficients.csv"), expected)
    assert (
        json.loads((tmp_path / "o" / "model.json").read_text())["moments"]["absorbed"]["g^t"] == 24
    )


@pytest.mark.parametrize(
    "spelled",
    [
        lambda t: pd.to_datetime(30 * t, unit="D").dt.date,
        lambda t: t / 4,
        lambda t: "wave " + (t + 5).astype(str),
    ],
)
def test_the_halves_follow_a_time_effect_however_it_is_spelled(fit, either, spelled):
    frame = either(PANEL.assign(t=spelled(PANEL.t)))
    other = quantreg(frame, "y ~ x + d + C(g) | id + t", "id", tau=TAUS)
    pd.testing.assert_frame_equal(other.tidy(), fit.tidy(), rtol=1e-6)
    assert "halves each subject's rows by t." in " ".join(other.summary().split())


def test_the_summary_claims_no_order_and_no_correction_that_was_not_used():
    shades = np.array(["red", "grey", "blue", "pink"])
    text = quantreg(PANEL.assign(s=shades[PANEL.t % 4]), "y ~ x | id + s", "id").summary()
    assert "rows at random" in " ".join(text.split())
    with pytest.warns(FitWarning, match="too short"):
        assert "not corrected" in quantreg(PANEL[PANEL.t < 3], "y ~ x | id", "id").summary()


@pytest.mark.parametrize("lost", ["0", "z"])  # the reference, and another
def test_a_level_that_only_singletons_have_goes_with_them(fit, lost):
    alone = PANEL.head(3).assign(id=[-1, -2, -3], g=lost)
    other = quantreg(pd.concat([PANEL, alone]), "y ~ x + d + C(g) | id + t", "id", tau=TAUS)
    pd.testing.assert_frame_equal(other.tidy(), fit.tidy(), rtol=1e-6)


def test_a_few_levels_do_not_become_the_subjects():
    assert quantreg(PANEL.head(600), "y ~ x | state").tidy().df[0] > 100
    assert "levels of id serve as subjects" in quantreg(PANEL, "y ~ x | id").summary()


def test_a_mass_point_and_a_lagged_response_earn_warnings():
    with pytest.warns(FitWarning, match="of the rows have the response 0. "):
        quantreg(PANEL.assign(y=(PANEL.y - 1).clip(0)), "y ~ x | id", "id")
    with pytest.warns(FitWarning, match=r"lag\(y\) depends on the response.*Nickell"):
        quantreg(PANEL, "y ~ lag(y) + lag(x) | id", "id", time="t")
