"""A table as a fitted model reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from spark_qrsub.errors import InputError
from spark_qrsub.formula import values
from spark_qrsub.formula.design import Design, Factor
from spark_qrsub.formula.variable import Variable
from spark_qrsub.table.model_columns import all_finite
from spark_qrsub.table.source import AnySource, Source
from spark_qrsub.table.transforms.schedule import apply_steps


@dataclass(frozen=True)
class Outcome:
    """What predictions are scored against."""

    y: str
    weight: str  # null in a row that is left out


def for_design(source: AnySource, design: Design, more: Sequence[Variable] = ()) -> AnySource:
    return apply_steps(source.read_as(design.readings), [*more, *design.variables], design.learned)


def matched(source: Source, factor: Factor) -> tuple[str, str]:
    """The column in the type of the levels, and in its own, where null means missing."""
    name = factor.variable.columns[0]
    return source.as_level(name, factor.levels), source.level(name)[0]


def outcome_of(source: Source, response: Variable, weights: str | None) -> Outcome:
    weight = values.literal(1.0) if weights is None else source.number(weights)
    usable = [
        all_finite(source, [response]),
        values.finite(weight),
        values.less(values.ZERO, weight),
    ]
    kept = values.case([(values.all_of(usable), weight)], values.NO_NUMBER)
    return Outcome(source.value(response), kept)


def output_names(names: Sequence[str], intervals: bool, present: Sequence[str]) -> list[str]:
    """With `intervals`, each quantile is followed by the ends of its own."""
    names = [name + end for name in names for end in ("", "_low", "_high")[: 1 + 2 * intervals]]
    if taken := [name for name in names if name.lower() in map(str.lower, present)]:
        raise InputError(f"The table already has a column {taken[0]!r}. Choose another prefix.")
    return names


def refuses_unseen(unseen: str) -> bool:
    if unseen not in ("null", "error"):
        raise InputError(f"unseen must be 'null' or 'error', not {unseen!r}.")
    return unseen == "error"


def unseen_message(factor: Factor) -> str:
    """The level follows it."""
    return f"The model has not seen this level of {factor.variable.text}: "


def an_unseen_level(source: Source, design: Design) -> tuple[Factor, object] | None:
    for factor in design.factors:
        value, shown = matched(source, factor)
        known = values.any_of([values.is_null(shown), values.among(value, factor.levels)])
        for level in source.scans.collect({"level": shown}, values.negated(known), 1)["level"]:
            return factor, level
    return None
