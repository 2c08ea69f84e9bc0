"""A wave is a time that the subjects share."""

import numpy as np
import pandas as pd
import pytest

from spark_qrsub import FitWarning, InputError, load, quantreg
from spark_qrsub.table.times.calendars import are_numbered, compare_calendars, time_label

RNG = np.random.default_rng(0)
ROUNDS = np.tile(np.arange(8), (300, 1))
SUBJECT = np.arange(300)[:, None]


def compared(times, seen=True, numbered=False):
    seen = np.broadcast_to(seen, times.shape)
    values, waves = np.unique(times[seen], return_inverse=True)
    subjects = np.broadcast_to(SUBJECT, times.shape)[seen]
    return compare_calendars(subjects, waves, list(map(str, values)), "t", numbered)


@pytest.mark.parametrize("share", [1, 0.75, 0.4])
def test_skipped_visits_and_late_entry_are_one_calendar(share):
    for times in (ROUNDS, ROUNDS + SUBJECT % 20):
        found = compared(times, RNG.random(times.shape) < share)
        assert found.shared and found.concern is None


@pytest.mark.parametrize(
    "times",
    [
        12 * ROUNDS + 6 * (SUBJECT == 0),
        12 * ROUNDS + 6 * (SUBJECT % 2),
        12 * ROUNDS + SUBJECT % 7,
        365 * ROUNDS + RNG.integers(0, 7, ROUNDS.shape),
    ],
)
def test_other_calendars_make_a_lag_count_visits(times):
    found = compared(times)
    assert not found.shared and "own visit" in found.concern and "time=" in found.concern


@pytest.mark.parametrize(
    ("times", "seen", "numbered", "named"),
    [
        (12 * ROUNDS + (SUBJECT == 0) * (ROUNDS == 3), True, False, "follow 36, 0% .* value, 37"),
        (ROUNDS * np.where(SUBJECT % 2, 4, 6), True, False, "distinct values"),
        (2 * ROUNDS + SUBJECT % 2, True, True, "Each of the 16"),
        (np.tile(np.arange(60), (300, 1)), RNG.random((300, 60)) < 0.07, False, "Each of the 60"),
    ],
)
def test_waves_that_few_visits_link_are_kept_and_named(times, seen, numbered, named):
    found = compared(times, seen, numbered)
    assert found.shared and pd.Series([found.concern]).str.contains(named).all()


def test_numbered_waves_and_the_names_of_times():
    assert are_numbered([2000, 2001]) and are_numbered([0.0, 1.0])
    assert not any(map(are_numbered, ([6, 12], [0.5, 1.5], ["1", "2"])))
    assert [time_label(*t) for t in [(2.0, None), (365, 1), (1.5 * 86_400e6, 86_400e6)]] == [
        *("2", "1971-01-01", "1970-01-02 12:00:00")
    ]


@pytest.fixture(scope="module")
def firms():
    """The years end in December, but the first firm's in June."""
    rng = np.random.default_rng(1)
    x, shocks = rng.normal(size=(2, 100, 4))
    frame = pd.DataFrame({"id": np.repeat(range(100), 4), "year": np.tile(range(2000, 2004), 100)})
    months = np.where(frame.id == 0, 6, 12)
    frame["t"] = pd.to_datetime({"year": frame.year, "month": months, "day": 1}).dt.date
    errors = rng.normal(size=(100, 1)) + 0.3 * shocks
    return frame.assign(x=x.ravel(), y=(2 * np.roll(x, 1, axis=1) + errors).ravel())


def test_fiscal_years_give_the_correlation_of_numbered_years(firms):
    table = firms
    with pytest.warns(FitWarning, match=r"different calendars.*2000-12-01.*2001-06-01"):
        fit = quantreg(table, "y ~ 1", "id", time="t", corr="ar1")
    plain = quantreg(table, "y ~ 1", "id", time="year", corr="ar1")
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())


def test_fiscal_years_give_the_lag_in_a_fit_and_in_predictions(firms, tmp_path):
    table = firms
    with pytest.warns(FitWarning, match="different calendars"):
        quantreg(table, "y ~ lag(x)", "id", time="t").save(tmp_path / "model.json")
    fit = load(tmp_path)
    assert fit.tidy().estimate[1] == pytest.approx(2, abs=0.2)
    assert fit.predict_pandas(table).q50.count() == 300

    december = quantreg(table.query("id > 0"), "y ~ lag(x) + baseline(x)", "id", time="t")
    assert "first visit: t = 2000-12-01" in " ".join(december.summary().split())
    with pytest.warns(FitWarning, match="different calendars"):
        assert december.predict_pandas(table.query("id == 0")).q50.count() == 3


def test_a_lag_that_no_row_has_is_refused_with_what_a_wave_is(firms):
    table = firms.assign(t=2 * firms.year + firms.id % 2)
    with pytest.raises(InputError, match=r"missing in 400.*Each of the 8 distinct.*time="):
        quantreg(table, "y ~ lag(x)", "id", time="t")
