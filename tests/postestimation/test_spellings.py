"""A hypothesis takes each spelling that the formula takes."""

import pandas as pd
import pytest

from spark_qrsub import InputError
from spark_qrsub.formula.parse import build_design, parse_formula
from spark_qrsub.postestimation.hypothesis import from_text
from spark_qrsub.postestimation.spellings import Spellings
from spark_qrsub.postestimation.terms import formula_terms
from tests.models import fit_frame
from tests.panels import visits

FORMULA = "y ~ x + I(x^2) + log(z) + C(year) * educ + ns(a, 3) * g + lag(x) + `a b`:x + k + K"


def columns(text):
    formula = parse_formula(FORMULA)
    levels = {"C(year)": [1, 2, 3], "g": ["p", "q]:r"]}
    design = build_design(
        formula, {v: levels[v.text] for v in formula.variables if v.text in levels}
    )
    terms = formula_terms(FORMULA, design)
    names = terms | {name: (j,) for j, name in enumerate(design.names)}
    return list(from_text(text, names, (0.5,), Spellings(design, terms)).terms)


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        *((typed, "I(x ** 2)") for typed in ("I(x^2)", "{x**2}", "I( X ^ 2L )", "I((x^2))")),
        ("np.log(`z`)", "log(z)"),
        ("factor(year)", "C(year)"),
        *((typed, "C(year):educ") for typed in ("educ:C(year)", "educ %in% as.factor(year)")),
        ("educ : factor(year)[T.3]", "C(year)[T.3]:educ"),
        ("splines::ns(a, df=3)", "ns(a, 3)"),
        ("C(g)[T.q]:r]:ns(a,df=3L)[2]", "ns(a, 3)[2]:g[T.q]:r]"),
        ("dplyr::lag(x, 1)", "lag(x)"),
        ("x:`a b`", "a b:x"),
        ("Q('K')", "K"),
    ],
)
def test_a_spelling_stands_for_the_models_name(typed, named):
    assert columns(f"2 * {typed}@0.5 = 1") == columns(named)


@pytest.mark.parametrize("typed", ["I(x^3)", "lag(x, 2)", "ns(a, 4)", "year", "educ:C(year)[T.9]"])
def test_another_term_is_not_taken_for_it(typed):
    with pytest.raises(InputError, match="Cannot read the hypothesis"):
        columns(typed)


def test_a_fit_tests_an_interaction_in_either_order():
    fit = fit_frame(visits(300), "y ~ g * x")
    pd.testing.assert_frame_equal(fit.test("x:g").iloc[:, 1:], fit.test("g:x").iloc[:, 1:])
