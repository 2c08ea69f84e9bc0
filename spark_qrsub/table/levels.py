"""Each factor's levels."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import DataFrame

from spark_qrsub import limits
from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.columns.level_match import text_as_level
from spark_qrsub.errors import InputError
from spark_qrsub.formula.variable import Level, Variable
from spark_qrsub.table import column_kinds
from spark_qrsub.table.model_columns import Prepared
from spark_qrsub.table.names import factor_column


def find_levels(
    prepared: Prepared, frame: DataFrame, cells: pd.DataFrame | None
) -> dict[Variable, list[Level]]:
    """Each factor's levels among the usable rows, in order. Without `cells` it takes a scan."""
    count = len(prepared.factors)
    if cells is not None:
        pairs = [
            (k, str(v)) for k in range(count) for v in cells[factor_column(k)].unique().tolist()
        ]
    else:
        texts = ", ".join(f"string({factor_column(k)})" for k in range(count))
        found = frame.selectExpr(f"posexplode(array({texts}))").distinct()
        # However the limit cuts, some factor then shows more levels than are allowed.
        pairs = [(row[0], row[1]) for row in found.head(count * limits.LEVELS + 1)]
    levels: dict[Variable, list[Level]] = {}
    for k, (variable, kind) in enumerate(prepared.factors.items()):
        seen = [text for position, text in pairs if position == k]
        name = variable.columns[0]
        declared = prepared.source.categories(name)
        if variable.direct and declared is None and 2 * sum(map(_looks_numeric, seen)) > len(seen):
            raise prepared.source.not_numeric(name, f", or write C({name}) if it is a factor")
        if len(seen) > limits.LEVELS:
            raise InputError(
                f"The factor {variable.text} has more than {limits.LEVELS:,} levels, which is the "
                "limit. Merge levels, or remove it; a term for each subject is not supported."
            )
        typed = sorted(text.lower() == "true" if kind is bool else kind(text) for text in seen)
        if column_kinds.collation(prepared.source.own_reading(name)):
            typed.sort(key=lambda level: str(level).casefold())
        levels[variable] = as_declared(typed, declared or [])
    return levels


def levels_meant(
    prepared: Prepared, seen: dict[Variable, list[Level]]
) -> dict[tuple[Variable, Level], Level]:
    """The level for each that the formula spells another way: in another case, or as a date."""
    asked: dict[tuple[Variable, Level], str] = {}
    for variable, levels in seen.items():
        reading = prepared.source.readings[variable.columns[0]]
        if prepared.factors[variable] is str and reading != column_kinds.TEXT:
            for written in (variable.reference, *(variable.order or ())):
                if isinstance(written, str) and written not in levels:
                    value, names = sql.literal(written), list(map(str, levels))
                    asked[variable, written] = text_as_level(
                        value, names, column_kinds.TEXT, reading
                    )
    if not asked:
        return {}
    found = prepared.source.frame.sparkSession.range(1).selectExpr(*asked.values()).collect()[0]
    return dict(zip(asked, found, strict=True))


def as_declared(levels: list[Level], declared: list[str]) -> list[Level]:
    rank = {text: k for k, text in enumerate(declared)}
    return sorted(levels, key=lambda level: rank.get(str(level), len(rank)))


def _looks_numeric(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True
