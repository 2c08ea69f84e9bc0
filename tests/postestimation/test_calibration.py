import numpy as np
import pandas as pd
import pytest
from scipy import stats

from spark_qrsub import FitWarning, InputError, quantreg
from tests.panels import visits

ROWS = visits(600).assign(w=lambda r: 1.0 + r.index % 3)
SHARED = ["tau", "pinball_loss", "share_below", "rows", "skipped"]


@pytest.fixture(scope="module")
def fit():
    """It lacks g, so it is wrong for each of its levels."""
    return quantreg(ROWS, "y ~ x + z", "id", tau=[0.1, 0.5, 0.9])


def test_each_group_is_scored_as_a_table_of_its_own(fit):
    rows = ROWS.assign(y=ROWS.y.mask(ROWS.index % 11 == 0), g=ROWS.g.mask(ROWS.id < 50))
    found = fit.score(rows, by="g", weights="w")
    assert list(found) == ["tau", "g", *SHARED[1:], "share_low", "share_high"]
    for name, own in rows.groupby(rows.g.fillna("?")):
        expected = fit.score(own, weights="w")[SHARED]
        np.testing.assert_allclose(found[found.g.fillna("?") == name][SHARED], expected)


def test_the_interval_is_wilsons_at_the_clustered_variance(fit):
    rows = fit.predict_pandas(ROWS).query("g == 'b'")
    below = rows.y < rows.q50
    share = np.average(below, weights=rows.w)
    scores = (rows.w * (below - share)).groupby(rows.id).sum() / rows.w.sum()
    size = share * (1 - share) / (len(scores) * scores.var())
    found = fit.score(ROWS, by="g", weights="w").query("tau == 0.5 and g == 'b'")
    ends = found[["share_low", "share_high"]].to_numpy()[0]
    critical = stats.t.ppf(0.975, len(scores) - 1)
    distance = (share - ends) / np.sqrt(ends * (1 - ends) / size)
    np.testing.assert_allclose(distance, [critical, -critical])
    assert ends[1] < 0.5


def test_the_intervals_cover_where_a_subjects_rows_are_alike(fit):
    """In 2,000 groups of 60 subjects, whose errors have a correlation of one half."""
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(120_000), 4)
    row = fit.predict_pandas(ROWS[:1])
    errors = (rng.normal(size=120_000)[subjects] + rng.normal(size=len(subjects))) / 2**0.5
    y = np.interp(errors, [-9, *stats.norm.ppf([0.1, 0.5, 0.9]), 9], [-99, *row.iloc[0, -3:], 99])
    rows = pd.DataFrame({"id": subjects, "site": subjects // 60, "x": row.x[0], "z": row.z[0]})
    found = fit.score(rows.assign(y=y), by="site")
    covered = found.tau.between(found.share_low, found.share_high).groupby(found.tau).mean()
    assert covered.between(0.935, 0.97).all()


def test_thin_groups_get_no_false_precision(fit):
    rows = ROWS.assign(site=np.select([ROWS.id == 1, ROWS.id < 8, ROWS.id < 20], [0, 1, 2], 3))
    rows["y"] = np.select([rows.site == 1, rows.site == 2], [99, np.nan], rows.y)
    one, above, unscored, _ = fit.score(rows, by="site").query("tau == 0.5").itertuples()
    assert one.rows > 0 and np.isnan(one.share_low)
    assert above.share_below == 0 and above.share_high > 0.4
    assert unscored.rows == 0 and unscored.skipped > 0 and np.isnan(unscored.share_below)
    with pytest.raises(InputError, match="No row can be scored"):
        fit.score(rows[rows.site == 2], by="g")
    with pytest.raises(InputError, match="No row can be scored"):
        fit.score(rows[:0], by="g")


def test_a_table_without_ids_has_shares_and_no_intervals(fit):
    rows = ROWS.drop(columns="id")
    pd.testing.assert_frame_equal(fit.score(rows), fit.score(ROWS))
    with pytest.warns(FitWarning, match="no intervals: those need 'id'"):
        found = fit.score(rows, by="g")
    pd.testing.assert_frame_equal(found[SHARED], fit.score(ROWS, by="g")[SHARED])
    assert found.share_low.isna().all() and found.share_high.isna().all()


def test_the_plot_has_a_panel_for_each_group(fit):
    figure, table = fit.plot("calibration", df=ROWS, by="g"), fit.score(ROWS, by="g")
    assert [axes.get_title() for axes in figure.axes] == ["g = a", "g = b", "g = c"]
    for axes, (_, own) in zip(figure.axes, table.groupby("g"), strict=True):
        np.testing.assert_array_equal(axes.lines[0].get_xydata(), own[["tau", "share_below"]])
        band = axes.collections[0].get_paths()[0].vertices[:, 1]
        assert set(band) == {*own.share_low, *own.share_high}
    (whole,) = fit.plot("calibration", df=ROWS).axes
    np.testing.assert_allclose(whole.lines[0].get_ydata(), fit.score(ROWS).share_below)
