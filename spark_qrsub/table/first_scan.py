"""The one scan that reads every column of the model.

It counts the unusable rows by cause and the usable ones by their levels, and picks up two samples:
whole subjects for the pilot, and single rows, which show the table however long its subjects are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.driver_memory import rows_with_room
from spark_qrsub.errors import InputError, NoRoom
from spark_qrsub.table.model_columns import Cause, Prepared
from spark_qrsub.table.names import COUNT, KEY, ROW_UNIFORM, UNIFORM, Y, factor_column

_VISITS = 16  # the pilot comes with this scan if subjects average no more rows than this
_MOST_VALUES = 1e6  # of the whole subjects; the single rows may have twice as many
_MOST_CELLS = 200_000  # combinations of levels
_OVERSHOOT = 20  # a huge subject can make a sample this many times larger than expected


@dataclass(frozen=True)
class Screened:
    dropped: list[tuple[Cause, int]]
    rate: float
    rows: pd.DataFrame  # the usable rows of every subject whose pilot number is below `rate`
    singles_rate: float
    singles: pd.DataFrame  # usable rows, in random order. A subject's equal rows have one `COUNT`
    inputs: dict[str, str]  # the column of `singles` for each column that the terms use
    cells: pd.DataFrame | None  # each combination of levels and its `COUNT`, unless too many


def screen(prepared: Prepared, rows: int, pilot_subjects: int, singles: int, seed: int) -> Screened:
    """The pilot's rate r_P / n is not known yet, so take a generous one and trim it later."""
    columns, inputs = _with_inputs(prepared)
    room = rows_with_room(prepared.source.frame.sparkSession, len(columns) + 4)
    budget = min(_VISITS * pilot_subjects, _MOST_VALUES / len(columns), room / 3)
    rate = min(budget / rows, 1.0) if budget > 4 * pilot_subjects else 0.0
    wanted = min(singles, 2 * _MOST_VALUES / len(columns), room / 3)
    singles_rate, most = min(wanted / rows, 1.0), min(_OVERSHOOT * budget + _MOST_CELLS, room)
    factors = [factor_column(k) for k in range(len(prepared.factors))]
    columns[UNIFORM] = sql.uniform(columns[KEY], seed, "pilot")
    columns[ROW_UNIFORM] = sql.uniform(_row(prepared, columns, inputs), seed, "row")
    while True:
        try:
            found = _scan(prepared, columns, factors, (rate, singles_rate), int(most))
        except NoRoom:
            if not (rate or factors) and singles_rate * rows < 1000:
                raise
            # The pilot and the levels then take scans of their own.
            singles_rate /= 1 if rate or factors else 4
            rate, factors = 0.0, []
            continue
        picked = found[found["picked"]]
        single = picked[picked[ROW_UNIFORM] < singles_rate].sort_values(ROW_UNIFORM)
        # Equal rows are picked together, so where they abound there are too few distinct ones.
        copies = single[COUNT].mean() if len(single) else 1.0
        if singles_rate == 1 or copies < 4 or len(single) > wanted / 4:
            break
        singles_rate = min(singles_rate * copies, 1.0)

    whole = picked[picked[UNIFORM] < rate]
    whole = whole.take(np.repeat(np.arange(len(whole)), whole[COUNT]))
    cells = None
    if len(factors) == len(prepared.factors):
        usable = found[found["cause"] < 0]
        cells = usable.groupby(factors)[COUNT].sum().reset_index() if factors else pd.DataFrame()
    return Screened(_dropped(prepared, found), rate, whole, singles_rate, single, inputs, cells)


def _with_inputs(prepared: Prepared) -> tuple[dict[str, str], dict[str, str]]:
    """The model's columns and those behind its terms, as x is behind log(x); and which is which."""
    source, columns, inputs = prepared.source, dict(prepared.columns), {}
    levelled = {variable.columns[0] for variable in prepared.factors}
    for name in (name for variable in prepared.formula.variables for name in variable.row_inputs):
        as_level = name in levelled or source.is_text(name)
        value = source.level(name)[0] if as_level else source.number(name)
        own = (slot for slot, known in columns.items() if known == value and slot[0] in "fnv")
        inputs[name] = next(own, f"v{len(columns)}")
        columns[inputs[name]] = value
    return columns, inputs


def _row(prepared: Prepared, columns: dict[str, str], inputs: dict[str, str]) -> str:
    """SQL for what tells a row from its subject's others. Hashing one blend of numbers is cheap."""
    labels = [s for name, s in inputs.items() if s[0] == "f" or prepared.source.is_text(name)]
    numbers = [columns[slot] for slot in inputs.values() if slot not in labels]
    blend = sql.total([f"{math.sqrt(math.pi + k)!r}D * {n}" for k, n in enumerate(numbers)])
    return ", ".join([columns[KEY], columns[Y], blend, *(columns[slot] for slot in labels)])


def _scan(
    prepared: Prepared,
    columns: dict[str, str],
    factors: list[str],
    rates: tuple[float, float],
    most: int,
) -> pd.DataFrame:
    """Counts by `cause`, which is -1 for usable rows, and by `factors`. A `picked` row is a group
    of its own. Raises `NoRoom` past `most` groups."""
    chosen = f"({columns[UNIFORM]} < {rates[0]!r}D OR {columns[ROW_UNIFORM]} < {rates[1]!r}D)"
    cases = " ".join(f"WHEN {c.condition} THEN {k}" for k, c in enumerate(prepared.causes))
    fields = ", ".join(
        f"{value} AS {name}" for name, value in columns.items() if name not in factors
    )
    frame = prepared.source.frame
    if not factors:  # then most rows need not be grouped
        frame = frame.where(f"{chosen} OR NOT {prepared.usable}")
    keys = [
        f"CASE WHEN {prepared.usable} THEN -1 {cases} END AS cause",
        f"if({chosen}, struct({fields}), null) AS own",
        *(f"{columns[name]} AS {name}" for name in factors),
    ]
    grouped = frame.groupBy(*map(F.expr, keys)).agg(F.expr(f"count(*) AS {COUNT}"))
    grouped = grouped.selectExpr(
        "cause", COUNT, "own IS NOT NULL AND cause < 0 AS picked", *factors, "own.*"
    )
    # Nulls in a column of integers would turn it into floats in pandas, and round the keys.
    zeros = dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "0Y") | {"boolean": "false"}
    values = (f"coalesce({n}, {zeros[t]}) AS {n}" if t in zeros else n for n, t in grouped.dtypes)
    found = collect(grouped.selectExpr(*values).limit(most))
    if len(found) == most:
        raise NoRoom("The first scan's samples exceed spark.driver.maxResultSize. Raise it.")
    return found.astype({UNIFORM: float, ROW_UNIFORM: float, "picked": bool})


def _dropped(prepared: Prepared, found: pd.DataFrame) -> list[tuple[Cause, int]]:
    counts: dict[str, tuple[Cause, int]] = {}
    for position, count in found[found["cause"] >= 0].groupby("cause")[COUNT].sum().items():
        cause = prepared.causes[position]
        if cause.severity == "refuse":
            raise InputError(f"In {count:,} of the rows {cause.text}.")
        counts[cause.text] = cause, int(count) + counts.get(cause.text, (cause, 0))[1]
    return list(counts.values())
