"""Formula text to terms, and terms to design columns. formulaic supplies grammar and coding."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError

from spark_qrsub import limits
from spark_qrsub.errors import InputError
from spark_qrsub.formula.design import Column, Design, Factor
from spark_qrsub.formula.variable import QUOTED, Level, Variable, parse_call

_MOST_CROSSED = 10  # `*` signs in one product, which doubles its terms with each
_HINTS = {  # by a piece of formulaic's message
    "`.` operator": "'.' is not supported, so name the columns.",
    "Missing operator": "{} Write a name that holds spaces or brackets between backticks.",
    "Operator `|`": "there are no random effects. Name the id column as the subject instead.",
}


@dataclass(frozen=True)
class Formula:
    text: str
    response: Variable
    intercept: bool
    terms: tuple[tuple[Variable, ...], ...]  # in the order written

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


def parse_formula(text: Any) -> Formula:
    example = "such as 'y ~ x + C(group)'"
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, {example}; got {type(text).__name__}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The formula is longer than {limits.FORMULA_CHARACTERS:,} characters.")
    # R's x^2 would otherwise be Python's exclusive-or, which binds less tightly than +.
    source = re.sub(rf"{QUOTED}|\^", lambda m: "**" if m[0] == "^" else m[0], text)
    _refuse_explosion(source)
    _refuse_idle_power(source)
    try:
        parsed: Any = formulaic.Formula(source, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = str(error).split("\n")[0]
        reason = next((hint for sign, hint in _HINTS.items() if sign in reason), "{}").format(
            reason
        )
        raise InputError(f"Cannot read the formula {text[:200]!r}: {reason}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, type(left))):
        raise InputError(f"The formula needs one response, '~' and terms, with no '|', {example}.")
    responses = [_variables(term) for term in left]
    if len(responses) != 1 or len(responses[0]) != 1 or responses[0][0].categorical:
        raise InputError(f"The formula needs exactly one numeric response before '~', {example}.")
    terms = [_variables(term) for term in right]
    if not terms:
        raise InputError("The formula has no terms. 'y ~ 1' fits an intercept alone.")
    if responses[0] in terms:
        raise InputError(f"The response {responses[0][0].text!r} is also a term. Remove it there.")
    _check_terms(len(terms))
    return Formula(text, responses[0][0], () in terms, tuple(term for term in terms if term))


def _refuse_explosion(source: str) -> None:
    """Bound the expansion before formulaic spends exponential time on it."""
    bare = re.sub(QUOTED, "q", source)
    bare = re.sub(r"\{[^{}]*\}", "q", bare)
    # Innermost brackets first: a call is one term, a group as many as it expands to.
    while match := re.search(r"([\w.#]*)\(([^()]*)\)", bare):
        size = 1 if match[1] else _expanded(match[2])
        _check_terms(size)
        bare = f"{bare[: match.start()]}#{size}{bare[match.end() :]}"
    _check_terms(_expanded(bare) - 1)


def _refuse_idle_power(source: str) -> None:
    """R reads x^2 as x crossed with itself, which is x. Nobody who writes it means that."""
    bare, count = re.sub(r"\{[^{}]*\}", "q", re.sub(QUOTED, "q", source)), 1
    while count:  # a call becomes a name, and a group keeps what it holds
        bare, count = re.subn(r"(\w?)\(([^()]*)\)", lambda m: "q" if m[1] else f"[{m[2]}]", bare)
    if re.search(r"\w\s*\*\*", bare):
        raise InputError("In a formula, x^2 would mean x alone. For a power, write I(x^2).")


def _expanded(flat: str) -> int:
    """An upper bound on the terms of a bracket-free formula, in which #k stands for k terms."""
    total = 0
    for summand in re.split(r"[-+~]", flat):
        crossed = 1
        for part in re.split(r"(?<!\*)\*(?!\*)|/", summand):
            joined = 1
            for piece in part.split(":"):
                base, *powers = piece.split("**")
                size = int(group[1]) if (group := re.search(r"#(\d+)", base)) else 1
                for power in powers:
                    degree = int(power) if power.strip().isdecimal() else 2
                    # formulaic forms every ordered product before it removes the repeats.
                    if degree > _MOST_CROSSED or size**degree > 1e6:
                        _check_terms(math.inf)
                    size = sum(math.comb(size, k) for k in range(1, degree + 1))
                    _check_terms(size)
                joined *= size
            crossed *= joined + 1
        total += crossed - 1
    return total


def _check_terms(count: float) -> None:
    if count > limits.TERMS:
        raise InputError(
            f"The formula expands to more than {limits.TERMS:,} terms, which is the limit. "
            "Use fewer interactions, or merge levels."
        )


def _variables(term: Any) -> tuple[Variable, ...]:
    found = []
    for factor in term.factors:
        method = factor.eval_method.name
        if method == "LOOKUP":
            found.append(Variable.named(factor.expr))
        elif method == "PYTHON":
            found.append(parse_call(factor.expr))
        elif factor.expr != "1":
            raise InputError(
                f"Cannot use the constant {factor.expr} in a formula term. Write arithmetic "
                "inside I(), and a column name between backticks."
            )
    return tuple(found)


def build_design(formula: Formula, seen: Mapping[Variable, Sequence[Level]]) -> Design:
    """Expand the terms, given the levels seen, in order, for each variable that is a factor."""
    numbers = [variable for variable in formula.variables if variable not in seen]
    factors = {variable: _ordered(variable, levels) for variable, levels in seen.items()}
    columns = [Column("Intercept")] if formula.intercept else []
    for coding in _codings(formula, set(seen)):
        choices: list[list[tuple[str, int | None]]] = []
        for variable, reduced in coding:
            choices.append([(variable.text, None)])
            if variable in factors:
                levels, reference = factors[variable]
                mark = "T." if reduced else ""
                choices[-1] = [
                    (f"{variable.text}[{mark}{level}]", k)
                    for k, level in enumerate(levels)
                    if not (reduced and k == reference)
                ]
        _check_terms(len(columns) + math.prod(map(len, choices)))
        for backwards in product(*choices[::-1]):  # the first variable changes fastest
            picks = [(v, *pick) for (v, _), pick in zip(coding, backwards[::-1], strict=True)]
            columns.append(
                Column(
                    ":".join(name for _, name, _ in picks),
                    tuple(numbers.index(v) for v, _, k in picks if k is None),
                    tuple((list(factors).index(v), k) for v, _, k in picks if k is not None),
                )
            )
    names = [column.name for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two terms would both be named {repeated[0]!r}. Rename the column.")
    coded = tuple(Factor(variable, levels) for variable, (levels, _) in factors.items())
    return Design(tuple(numbers), coded, tuple(columns))


def _codings(formula: Formula, factors: set[Variable]) -> list[list[tuple[Variable, bool]]]:
    """Each product of variables in the design, and whether each factor drops its reference.

    formulaic decides, on a stand-in table with stand-in names, so that it evaluates nothing.
    """
    if not factors:
        return [[(variable, False) for variable in term] for term in formula.terms]
    alias = {variable: f"v{k}" for k, variable in enumerate(formula.variables)}
    real = {name: variable for variable, name in alias.items()}
    table = pd.DataFrame(
        {
            name: pd.Categorical(["a", "b"]) if v in factors else [0.0, 1.0]
            for name, v in real.items()
        }
    )
    spelled = [":".join(alias[variable] for variable in term) for term in formula.terms]
    spec: Any = formulaic.model_matrix(" + ".join([str(int(formula.intercept)), *spelled]), table)
    scoped = {str(entry.term): entry.scoped_terms for entry in spec.model_spec.structure}
    return [
        [(real[part.factor.expr], part.reduced) for part in term.factors]
        for text in spelled
        for term in scoped[text]
    ]


def _ordered(variable: Variable, seen: Sequence[Level]) -> tuple[tuple[Level, ...], int]:
    """A factor's levels in order, and the position of its reference."""
    levels = list(seen)

    def position(wanted: Level) -> int:
        for k, level in enumerate(levels):
            if level == wanted or str(level) == str(wanted):
                return k
        shown = ", ".join(map(repr, levels[:20]))
        raise InputError(f"{variable.text}: no usable row has the level {wanted!r}. Found {shown}.")

    if variable.order is not None:
        listed = [levels[k] for k in dict.fromkeys(map(position, variable.order))]
        if missing := [level for level in levels if level not in listed]:
            raise InputError(f"{variable.text}: the level {missing[0]!r} is not in levels=[...].")
        levels = listed
    if len(levels) == 1:
        raise InputError(
            f"{variable.text} is constant: every usable row has the level {levels[0]!r}. "
            "Remove it from the formula."
        )
    return tuple(levels), 0 if variable.reference is None else position(variable.reference)
