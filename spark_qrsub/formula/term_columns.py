"""Which columns of the design belong to each term of the formula."""

from __future__ import annotations

from collections.abc import Iterable

from spark_qrsub.formula.design import Design
from spark_qrsub.formula.variable import Variable

Term = tuple[str, ...]  # the texts of its variables: none for the intercept


def spelled(variables: Iterable[Variable]) -> Term:
    return tuple(variable.text for variable in variables)


def term_columns(written: Iterable[Term], design: Design) -> dict[Term, tuple[int, ...]]:
    """The terms that have columns, in the design's order.

    Without its main effects, g:h brings the columns that they would have brought. So a column goes
    to the shortest term that has its variables and, beyond them, only factors. One that no written
    term claims goes to a term of its own variables.
    """
    shortest_first = [(term, set(term)) for term in sorted(written, key=len)]
    factors = set(spelled(factor.variable for factor in design.factors))
    columns: dict[Term, tuple[int, ...]] = {}
    for block in design.blocks:
        own = spelled(design.numbers[k].whole for k in block.numbers)
        own += spelled(design.factors[k].variable for k in block.factors)
        least, most = set(own), {*own, *factors}
        term = next((term for term, has in shortest_first if own and least <= has <= most), own)
        found = sorted(block.columns[block.columns >= 0].tolist())
        columns[term] = (*columns.get(term, ()), *found)
    return columns
