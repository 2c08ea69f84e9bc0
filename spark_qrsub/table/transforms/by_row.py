"""The SQL of the steps that need only their own row.

In a step's column null means that an input is missing, and an infinity that the value is
undefined, as log(0) is. Each step hands both on, unless its result does not depend on that input.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from pyspark.sql import types as T

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns import datetimes
from spark_qrsub.engines.spark.columns.level_match import as_level, text_as_level
from spark_qrsub.engines.spark.columns.typed_columns import Added, Source
from spark_qrsub.errors import InputError
from spark_qrsub.formula.bases import Pieces, Polynomial, Scaling, Spline
from spark_qrsub.formula.design import Learned
from spark_qrsub.formula.variable import Argument, Step, Variable
from spark_qrsub.table import column_kinds

UNDEFINED = "double('Infinity')"


def extended(source: Source, steps: Sequence[Step], learned: Learned) -> Source:
    # Arithmetic that cannot be null compiles to far less code. Whoever uses a basis tests its
    # argument, which `Variable.checked` names.
    if bases := [step for step in steps if isinstance(step.settings, Spline | Polynomial)]:
        source = source.with_columns(
            [Added(f"{b.name}[0]", f"coalesce({source.number(b.column)}, 0D)") for b in bases]
        )
    return source.with_columns([new for step in steps for new in _added(source, step, learned)])


def _added(source: Source, step: Step, learned: Learned) -> list[Added]:
    if isinstance(step.settings, Spline | Polynomial):
        pieces = step.settings.pieces(learned.constants[step.name])
        values = _piecewise(source.raw(f"{step.name}[0]"), pieces)
        parts = Variable.made_by(step, width=step.settings.width).parts
        # Spark gives what is written twice a method of its own, which the JVM is sure to compile.
        return [Added(p.text, f"({v} + {v}) * 0.5D") for p, v in zip(parts, values, strict=True)]
    if isinstance(step.settings, Scaling):
        centre, spread = map(sql.literal, learned.constants[step.name])
        return [_new(step, f"({present(source, step.arguments[0])} - {centre}) / {spread}")]
    return [_FUNCTIONS[step.function](source, step)]


def present(source: Source, argument: Argument) -> str:
    """As a double, with null for NaN."""
    if isinstance(argument, Variable):
        return f"nanvl({source.value(argument)}, null)"
    return "double(null)" if argument is None else sql.literal(argument)


def _new(step: Step, value: str, kind: T.DataType | None = None, dtype: object = None) -> Added:
    inputs = Variable.made_by(step).row_inputs
    sole = inputs[0] if len(inputs) == 1 and step.function != "ifelse" else None
    field = T.StructField(step.name, kind or T.DoubleType())
    return Added(step.name, value, field, dtype, missing_with=sole)


def _piecewise(x: str, pieces: Pieces) -> list[str]:
    """A column of a B-spline is zero on all but a few pieces, so its SQL is short."""
    columns = []
    for rows in pieces.coefficients:
        values = [_horner(x, at, row) for at, row in zip(pieces.origins, rows, strict=True)]
        cases = [
            f"WHEN {x} < {sql.literal(edge)} THEN {value}"
            for edge, (value, following) in zip(pieces.edges, pairwise(values), strict=True)
            if value != following
        ]
        columns.append(f"CASE {' '.join(cases)} ELSE {values[-1]} END" if cases else values[-1])
    return columns


def _horner(x: str, origin: float, coefficients: np.ndarray) -> str:
    *lower, leading = np.trim_zeros(coefficients, "b").tolist() or [0.0]
    value, offset = sql.literal(leading), f"({x} - {sql.literal(origin)})"
    for coefficient in lower[::-1]:
        value = f"{value} * {offset}"
        value = f"({value} + {sql.literal(coefficient)})" if coefficient else value
    return value


def _size(values: Sequence[str]) -> str:
    """Null if any is null, otherwise infinite if any is."""
    return sql.total([f"abs({value})" for value in values])


def _value(source: Source, step: Step) -> Added:
    (variable,) = step.variables
    size = _size([present(source, Variable.named(name)) for name in variable.columns])
    value = f"coalesce({present(source, variable)}, {UNDEFINED})"
    return _new(step, f"if({sql.finite(size)}, {value}, {size})")


def _truth(source: Source, step: Step) -> Added:
    value = source.number(step.column)
    return _new(step, f"if({sql.finite(value)}, {value} != 0, null)", T.BooleanType())


def _logic(source: Source, step: Step) -> Added:
    """As in R, one false operand settles "all" and one true operand "any", whatever is missing."""
    values = [present(source, argument) for argument in step.arguments]
    either, size = step.function == "any", _size(values)
    settles = [f"({v} != 0 AND {sql.finite(v)})" if either else f"{v} = 0" for v in values]
    return _new(
        step,
        f"CASE WHEN {sql.joined('OR', settles, 'false')} THEN {float(either)}D "
        f"WHEN {sql.finite(size)} THEN {float(not either)}D ELSE {size} END",
    )


def _extreme(source: Source, step: Step) -> Added:
    values = [present(source, argument) for argument in step.arguments]
    size = _size([f"coalesce({value}, 0D)" for value in values] if step.settings else values)
    chosen = f"{'least' if step.function == 'pmin' else 'greatest'}({', '.join(values)})"
    return _new(step, f"if({sql.finite(size)}, {chosen}, {size})")


def _choice(source: Source, step: Step) -> Added:
    """Only the branch that a row takes need be present."""
    test, branches = present(source, step.arguments[0]), step.arguments[1:]
    worded = [
        source.is_text(b.columns[0]) if isinstance(b, Variable) else isinstance(b, str)
        for b in branches
        if b is not None
    ]
    if any(worded) and not all(worded):
        raise InputError(f"{step.name} mixes text and numbers. Give both branches the same kind.")
    yes, no = ((_text if any(worded) else present)(source, branch) for branch in branches)
    cases = f"CASE WHEN {test} = 0 THEN {no} WHEN {sql.finite(test)} THEN {yes}"
    if any(worded):
        return _new(step, f"{cases} END", T.StringType())
    return _new(step, f"{cases} ELSE {test} END")


def _text(source: Source, argument: Argument) -> str:
    if isinstance(argument, Variable):
        return source.level(argument.columns[0])[0]
    return "string(null)" if argument is None else sql.literal(argument)


def _missing(source: Source, step: Step) -> Added:
    if source.is_text(step.column):
        return _new(step, f"double({source.level(step.column)[0]} IS NULL)")
    value = present(source, step.arguments[0])
    if step.variables[0].bare:
        return _new(step, f"double({value} IS NULL)")
    return _new(step, f"if({sql.finite(value)}, 0D, coalesce({value}, 1D))")


def _equals(source: Source, step: Step) -> Added:
    name, word = step.column, str(step.arguments[1])
    own, fitted = source.own_reading(name), source.readings.get(name, "")
    if fitted in datetimes.KINDS or column_kinds.is_text(fitted):
        spelled = text_as_level(sql.literal(word), [word], column_kinds.TEXT, fitted)
        if fitted == datetimes.INSTANT:  # its levels are named in UTC, whatever the session's zone
            spelled = datetimes.label(sql.literal(word), column_kinds.TEXT, datetimes.CLOCK)
        same = f"{as_level(source, name, [word])} = {spelled}"
    elif (number := _as_number(word)) is not None:
        value = source.level(name)[0] if column_kinds.is_text(own) else source.exact(name)
        same = f"nanvl(try_cast({value} AS double), null) = {sql.literal(number)}"
    else:
        raise InputError(f"{step.name} compares the numbers in {name!r} with text.")
    return _new(step, f"double({same})" if step.settings else f"double(NOT ({same}))")


def _as_number(word: str) -> float | None:
    try:
        number = float({"true": "1", "false": "0"}.get(word.lower(), word))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _cut(source: Source, step: Step) -> Added:
    cut, x = step.settings, source.exact(step.column)
    lowest, *upper = (sql.literal(b) if np.isfinite(b) else f"double('{b}')" for b in cut.breaks)
    signs = ["<=" if cut.right else "<"] * (len(upper) + 1)
    if cut.closed:
        signs[0], signs[-1] = "<", "<="
    cases = [f"WHEN NOT {sql.finite(x)} OR {x} {signs[0]} {lowest} THEN null"]
    cases += [
        f"WHEN {x} {sign} {end} THEN {sql.literal(label)}"
        for sign, end, label in zip(signs[1:], upper, cut.labels, strict=True)
    ]
    order = pd.CategoricalDtype(list(dict.fromkeys(cut.labels)), ordered=True)
    return _new(step, f"CASE {' '.join(cases)} END", T.StringType(), order)


_FUNCTIONS: dict[str, Callable[[Source, Step], Added]] = {
    "value": _value,
    "truth": _truth,
    "all": _logic,
    "any": _logic,
    "pmin": _extreme,
    "pmax": _extreme,
    "ifelse": _choice,
    "is.na": _missing,
    "equals": _equals,
    "cut": _cut,
}
