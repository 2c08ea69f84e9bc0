"""What `keep` may name, and which columns form a group."""

import pytest

from spark_qrsub import InputError, quantreg
from spark_qrsub.formula.parse import build_design, parse_formula
from spark_qrsub.table.penalized_terms import penalty_roles


def roles(text, *keep):
    formula = parse_formula(text)
    factors = [v for v in formula.variables if v.columns[0] in "gh"]
    design = build_design(formula, dict.fromkeys(factors, ("a", "b", "c")))
    spared, groups = penalty_roles(formula, design, keep)
    return [design.names[k] for k in spared], [len(group) for group in groups]


@pytest.mark.parametrize(
    ("formula", "keep", "spared", "sizes"),
    [
        ("y ~ x * g", [], [], [2, 2]),
        ("y ~ x * g", ["x"], ["x"], [2, 2]),
        ("y ~ x * g", ["g"], ["g[T.b]", "g[T.c]"], [2]),
        ("y ~ x * g", ["g : x"], ["x:g[T.b]", "x:g[T.c]"], [2]),
        ("y ~ x + g - 1", ["g[a]"], ["g[a]"], [2]),
        ("y ~ g:h + x", [], [], [8]),
        ("y ~ x:h + g:h", [], [], [3, 8]),
        ("y ~ x:h + g:h", ["x:h"], ["x:h[a]", "x:h[b]", "x:h[c]"], [8]),
        ("y ~ I(x^2) + `a b` + z", ["I(x ^ 2)", "a b"], ["I(x ** 2)", "a b"], []),
        (
            "y ~ bs(x, df=4) * g + poly(z, 2)",
            ["poly(z,2)"],
            ["poly(z, 2)[1]", "poly(z, 2)[2]"],
            [4, 2, 8],
        ),
        ("y ~ x + C(g)", ["g"], ["C(g)[T.b]", "C(g)[T.c]"], []),
    ],
)
def test_terms_and_columns(formula, keep, spared, sizes):
    assert roles(formula, *keep) == (spared, sizes)


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (["w"], "'w', which is not a term. The terms are x, g"),
        (["("], "not a term"),
        (["x", "g"], "every"),
    ],
)
def test_a_faulty_keep_is_refused(keep, message):
    with pytest.raises(InputError, match=message):
        roles("y ~ x + g", *keep)


def test_keep_needs_a_penalty():
    with pytest.raises(InputError, match="keep needs penalty"):
        quantreg([], "y ~ x", "id", keep=["x"])
