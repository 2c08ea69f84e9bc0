"""The terms of a fitted model that a test may name, and their contrasts."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from spark_qrsub.errors import InputError
from spark_qrsub.formula.design import Design
from spark_qrsub.formula.term_columns import Term, spelled, term_columns


def formula_terms(formula: str, design: Design) -> dict[str, tuple[int, ...]]:
    """Each term's name, such as `C(race)`, `age:sex` or `Intercept`, and its columns."""
    written: list[Term] = []
    if any(len(block.numbers) + len(block.factors) > 1 for block in design.blocks):
        from spark_qrsub.formula.parse import parse_formula

        with suppress(InputError):  # a saved formula that this version would refuse
            written = list(map(spelled, parse_formula(formula).terms))
    terms = term_columns(written, design)
    return {":".join(term) or "Intercept": columns for term, columns in terms.items()}


def slopes(design: Design, columns: tuple[int, ...]) -> np.ndarray:
    """(·, p): the contrasts of these columns that a shift of the whole response leaves alone.

    Those are the columns themselves, except where a factor's levels take the intercept's place.
    """
    rows = np.zeros((len(columns), len(design.columns)))
    rows[np.arange(len(columns)), columns] = 1
    for block in design.blocks:
        if not block.numbers and (block.columns >= 0).all():
            levels = np.flatnonzero(np.isin(columns, block.columns))
            rows[levels] -= rows[levels[:1]]
    return rows[rows.any(axis=1)]
