"""A subject that several columns name."""

import pandas as pd
import pytest

from spark_qrsub import InputError, draw_subsample, load, quantreg
from spark_qrsub.cli.flags import make_parser, settings_of
from spark_qrsub.ml import QuantileRegression
from tests.panels import visits

FRAME = visits(600).assign(
    home=lambda f: f.id // 4 + 2**60, person=lambda f: "p" + (f.id % 4).map(str)
)
BOTH = ["home", "person"]


def test_the_fit_is_that_of_one_joined_id(tmp_path):
    gaps = FRAME.assign(person=FRAME.person.mask(FRAME.index < 2))
    fit = quantreg(gaps, "y ~ x", BOTH, time="t", corr="ar1")
    joined = quantreg(FRAME[2:], "y ~ x", "id", time="t", corr="ar1")
    pd.testing.assert_frame_equal(fit.tidy(), joined.tidy(), rtol=1e-6)
    expected = FRAME[2:][BOTH].drop_duplicates().reset_index(drop=True).assign(probability=1.0)
    pd.testing.assert_frame_equal(fit.subsample, expected)
    assert "(home, person)" in fit.summary() and "person is missing" in fit.summary()
    fit.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").summary() == fit.summary()


def test_the_draw_does_not_depend_on_the_types_and_hands_them_back():
    frame = FRAME.assign(person=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.id % 4, "D"))
    frame["person"] = frame.person.dt.date
    drawn = draw_subsample(frame, "y ~ x", BOTH, size=100)
    text = draw_subsample(frame.astype({"home": str}), "y ~ x", BOTH, size=100)
    pd.testing.assert_frame_equal(drawn.astype({"home": str}), text)
    assert 60 < len(drawn) == len(drawn.merge(frame[BOTH].drop_duplicates())) < 140


def test_a_repeated_visit_names_the_whole_id(either):
    with pytest.raises(InputError, match=rf"home, person = \{{{2**60}, p0\}} has 2 rows"):
        quantreg(either(pd.concat([FRAME, FRAME[:1]])), "y ~ x", BOTH, time="t", corr="ar1")


@pytest.mark.parametrize(
    ("subject", "message"),
    [
        ([], "subject is empty"),
        (["a", "a"], "'a' twice"),
        ({"a", "b"}, "list"),
        (["a", 1], "by its name"),
        (["a", "probability"], "Rename"),
    ],
)
def test_a_faulty_list_is_refused(subject, message):
    with pytest.raises(InputError, match=message):
        quantreg(FRAME, "y ~ x", subject)


@pytest.mark.parametrize(
    ("words", "subject", "data"),
    [
        ("--subject id f.csv", "id", "f.csv"),
        ("--subject id f.csv --seed 1", "id", "f.csv"),
        ("f.csv --subject a b", ("a", "b"), "f.csv"),
        ("--subject a b f.csv", ("a", "b"), "f.csv"),
        ("--subject a b --seed 1 f.csv", ("a", "b"), "f.csv"),
        ("--subject a f.csv --subject b", ("a", "b"), "f.csv"),
        ("--subject a b --table t", ("a", "b"), None),
    ],
)
def test_the_flag_leaves_the_data_argument_alone(words, subject, data):
    args = make_parser().parse_args(["fit", "--formula", "y ~ x", *words.split()])
    assert (settings_of(args)[0].subject, args.data) == (subject, data)


@pytest.mark.parametrize("subject", ["id", BOTH])
def test_the_param_takes_a_name_or_a_list(spark, subject):
    stage = QuantileRegression(subjectCol=subject, labelCol="y")
    assert stage.getSubjectCol() == subject
    if subject == BOTH:
        table = spark.createDataFrame(FRAME[:200]).selectExpr("*", "array(x) AS features")
        assert list(stage.fit(table).result.subsample) == [*BOTH, "probability"]
