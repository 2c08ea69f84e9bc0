"""What R's and patsy's spellings are read as, and what is refused before any row is read."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_qrsub import InputError
from spark_qrsub.diagnostics.steps import about_own_response
from spark_qrsub.formula.expression import parse_call
from spark_qrsub.formula.functions import KNOWN
from spark_qrsub.formula.parse import build_design, parse_formula
from spark_qrsub.formula.surprises import surprises
from spark_qrsub.table.penalized_terms import penalty_roles

COLUMNS = ["id", "t", "w", "y", "x", "a b", "z"]


def closed(text):
    return parse_formula(text).closed(COLUMNS, ["ID", "t", "w"])


def names_of(text, levels=("a", "b", "c")):
    formula = closed(text)
    return build_design(formula, {v: levels for v in formula.variables if v.categorical}).names[1:]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("y ~ .", ["x", "a b", "z"]),
        ("log(y) - lag(x) ~ . + t", ["a b", "z", "t"]),
        ("Y ~ . - X - id + I(z^2)", ["a b", "z", "I(z ** 2)"]),
        ("y ~ (. - z)^2", ["x", "x:a b", "a b"]),
        ("y ~ . * z - Q('a b') - `a b`:z", ["x", "z", "x:z"]),
    ],
)
def test_a_dot_is_the_other_columns(text, names):
    assert sorted(names_of(text)) == sorted(names)
    assert not list(surprises(closed(text), [], []))


def test_a_misspelled_removal_is_warned():
    assert "xx is written" in next(surprises(closed("y ~ . - xx"), [], []))


@pytest.mark.parametrize(
    ("factor", "levels", "kept"),
    [
        ("factor(g)", "abc", ["b", "c"]),
        ("as.factor(g)", "abc", ["b", "c"]),
        ("relevel(g, 'b')", "abc", ["a", "c"]),
        ("relevel(factor(g, levels=c('c', 'b', 'a')), ref='b')", "abc", ["c", "a"]),
        ("C(Q('a b'), Treatment(reference='c'))", "abc", ["a", "b"]),
        ("relevel(factor(g), ref=2)", (0, 1, 2), [0, 2]),  # the second level, as in R
        ("relevel(factor(g), ref='2')", (0.0, 1.0, 2.0), [0.0, 1.0]),
    ],
)
def test_a_factors_reference(factor, levels, kept):
    assert names_of(f"y ~ {factor}", levels) == [f"{factor}[T.{level}]" for level in kept]


def test_a_basis_is_crossed_column_by_column_and_an_offset_has_none():
    formula = closed("y ~ poly(x, 2):factor(g) + offset(z)")
    design = build_design(formula, {formula.variables[1]: "ab"})
    assert design.names[1:] == [f"poly(x, 2)[{k}]:factor(g)[{g}]" for g in "ab" for k in (1, 2)]
    assert [design.numbers[k].inputs for k in design.offsets] == [("z",)]
    assert {part.whole for part in design.numbers[:2]} == {formula.variables[0]}


@pytest.mark.parametrize(
    "text",
    [
        *("I(a < 1 & !(b == 2) | !c)", "I((!a) * b)", "I(g == 'a & !b or c')", "I(!(a | b))"),
        *("ifelse(is.na(x), NA, lag(Q('a b'), 2))", "cut(x, c(-Inf, seq(0, 9, by=3)))"),
    ],
)
def test_a_term_keeps_its_spelling_and_reads_back_alike(text):
    assert parse_call(text).text == text


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("Ns(x, 3)", f"no function Ns. Did you mean ns\\? The known ones are {', '.join(KNOWN)}"),
        ("bs(x, df=10000000000)", "df must be a whole number from 3 to 53"),
        ("bs(x, df=2)", "from 3 to 53"),
        ("ns(x, knots=seq(1, 60))", "more than 50 knots"),
        ("ns(x, knots=seq(1, 1e12))", "at most 100 steps"),
        ("bs(x, degree=6)", "degree must be a whole number from 1 to 5"),
        ("ns(x, degree=2)", r"write ns\(x, df=5\)"),
        ("bs(x, df=7, knots=3)", "its knots make df=4"),
        ("bs(x, knots=c(1, Inf))", "must be finite"),
        ("poly(x, 11)", "from 1 to 10"),
        ("poly(x, z, degree=2)", "with one variable"),
        ("lag(x, 0)", "from 1 to 1000"),
        ("lag(x, -1)", "from 1 to 1000"),
        ("lag(x, 1001)", "from 1 to 1000"),
        ("lag(3)", "names no column"),
        ("within(bs(x))", "must be the outermost function"),
        ("cut(x, 3)", "with the breaks themselves"),
        ("cut(x, c(1, 1, 2))", "breaks must differ"),
        ("cut(x, c(1, 2, 3), labels=c('a'))", "a label for each of its 2 intervals"),
        ("offset(x):z", "cannot be in an interaction"),
        ("I(2 * offset(x))", "a term of its own"),
        ("I(g > 'a')", "text only in"),
        ("ifelse(x, 1)", r"ifelse\(test, yes, no\)"),
        ("Q(x)", "between quotes"),
        ("log()", "takes 1 or 2 unnamed arguments"),
        ("relevel(factor(g), ref=4)", "only 3 levels.*ref='4'"),
        ("pmin(" * 30 + "x" + ", 1)" * 30, "nests too many"),
        ("floor(" * 30 + "x" + ")" * 30, "too long"),
    ],
    ids=lambda value: value[:25],
)
def test_faults_and_limits_are_named(term, message):
    with pytest.raises(InputError, match=message):
        names_of(f"y ~ {term}")


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.recursive(
        st.sampled_from(["x", "2", "-1", "'a'", "NA", "TRUE", "None", "c()", "Inf", "df=3", "*x"]),
        lambda inner: st.builds(
            lambda form, parts: form.format(", ".join(parts), *parts, "x"),
            st.sampled_from([*(f"{name}({{0}})" for name in KNOWN), "!{1}", "{1} & x", "{1}=='a'"]),
            st.lists(inner, max_size=3),
        ),
        max_leaves=5,
    )
)
def test_any_nest_of_calls_is_read_or_refused(text):
    try:
        variable = parse_call(text)
    except InputError as error:
        assert str(error)
    else:
        assert variable.bare or parse_call(variable.text) == variable


@pytest.mark.parametrize(
    ("text", "corr", "said"),
    [
        ("y ~ lag(y)", "exchangeable", "then biases the fit"),
        ("diff(log(y)) ~ ns(lag(Y, 2), 3)", "ar1", "then biases the fit"),
        ("y ~ lag(y) + lag(diff(y)) + diff(lag(y)) + baseline(y)", "independence", None),
        ("y ~ lag(x) + within(x)", "ar1", None),
        ("y ~ baseline(y)", "independence", "that row's own response"),
        ("log(y) ~ between(log(y))", "independence", "the row's own response"),
    ],
)
def test_terms_of_the_response_are_warned(text, corr, said):
    found = list(about_own_response(parse_formula(text), corr))
    assert [said in warning for warning in found] == [True] * bool(said)


def test_the_penalty_sees_a_basis_as_one_term():
    formula = closed("y ~ bs(x, df=4) + poly(z, 2) + offset(w)")
    roles = penalty_roles(formula, build_design(formula, {}), ["poly(z,2)"])
    assert roles == ((5, 6), ((1, 2, 3, 4),))


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("y ~ splines::ns(a, 3):b + stats::poly(a, 2L)", "y ~ ns(a, 3):b + poly(a, 2)"),
        (
            "base::log(y) ~ splines:::bs(dplyr::lag(x, n=2L), df=4L)",
            "log(y) ~ bs(lag(x, n=2), df=4)",
        ),
        (
            "y ~ (a + b)^2L + I(x^2L) + cut(x, c(0L, 1e2L))",
            "y ~ (a + b)^2 + I(x^2) + cut(x, c(0, 100.0))",
        ),
    ],
)
def test_r_as_people_type_it(typed, plain):
    assert replace(parse_formula(typed), text=plain) == parse_formula(plain)


def test_what_only_looks_like_r_is_left_alone():
    assert [v.inputs for v in parse_formula("y ~ 2L + log(3L)").variables] == [("2L",), ("3L",)]
    formula = parse_formula("y ~ I(x * 2L) + lag(x, 2L)").closed(["y", "x", "2L"], [])
    assert [v.text for v in formula.variables] == ["I(x * 2L)", "lag(x, 2)"]
    text = "I(g == 'stats::f(2L)')"
    assert parse_formula(f"y ~ {text}").variables[0].text == text
    with pytest.raises(InputError, match="and not arm"):
        parse_formula("y ~ arm::standardize(x)")
