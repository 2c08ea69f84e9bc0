"""Narrow scans for the distinct times and the factors' levels."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from spark_qrsub import limits
from spark_qrsub.engine.names import TIME, factor_column
from spark_qrsub.engine.prepare import Prepared
from spark_qrsub.engine.time_labels import in_time_order
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Level, Variable

_MOST_WAVES = 1000


@dataclass(frozen=True)
class Outline:
    """The table before any row is dropped."""

    rows: int
    times: list[Level] | None  # in order; None without a time column, or if there are too many


def outline(prepared: Prepared) -> Outline:
    frame, name = prepared.frame(only_usable=False), prepared.roles.time
    if TIME not in prepared.columns or name is None:
        return Outline(frame.count(), None)
    labelled = prepared.source.time(name)[1] is str
    most = limits.TIME_LABELS if labelled else _MOST_WAVES
    tallies = frame.groupBy(TIME).count().head(most + 2)
    times = [row[0] for row in tallies if row[0] is not None]
    if len(times) > most:
        if labelled:
            raise InputError(
                f"The time column {name!r} is text with more than {most:,} distinct values. "
                "Convert it to timestamps or numbers."
            )
        return Outline(frame.count(), None)
    declared = prepared.source.categories(name, only_ordered=True)
    times = sorted(times)
    # An alphabetical order is what pandas declares by default, so it says nothing of time.
    if labelled and declared is not None and declared != sorted(declared):
        times = _as_declared(times, declared)
    elif labelled:
        times = list(in_time_order(times, name))
    return Outline(sum(row[1] for row in tallies), times)


def find_levels(prepared: Prepared, frame: DataFrame) -> dict[Variable, list[Level]]:
    """Each factor's levels among the usable rows, in order, all from one scan."""
    if not prepared.factors:
        return {}
    count = len(prepared.factors)
    texts = ", ".join(f"string({factor_column(k)})" for k in range(count))
    found = frame.selectExpr(f"posexplode(array({texts}))").distinct()
    # However the limit cuts, some factor then shows more levels than are allowed.
    pairs = found.head(count * limits.LEVELS + 1)
    levels: dict[Variable, list[Level]] = {}
    for k, (variable, kind) in enumerate(prepared.factors.items()):
        seen = [text for position, text in pairs if position == k]
        name = variable.columns[0]
        declared = prepared.source.categories(name)
        if variable.bare and declared is None and 2 * sum(map(_looks_numeric, seen)) > len(seen):
            raise prepared.source.not_numeric(name, f", or write C({name}) if it is a factor")
        if len(seen) > limits.LEVELS:
            raise InputError(
                f"The factor {variable.text} has more than {limits.LEVELS:,} levels, which is the "
                "limit. Merge levels, or remove it; a term for each subject is not supported."
            )
        typed = sorted(text == "true" if kind is bool else kind(text) for text in seen)
        levels[variable] = _as_declared(typed, declared or [])
    return levels


def _as_declared(levels: list[Level], declared: list[str]) -> list[Level]:
    rank = {text: k for k, text in enumerate(declared)}
    return sorted(levels, key=lambda level: rank.get(str(level), len(rank)))


def _looks_numeric(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True
