"""A model's variables on a few made-up rows, by the same SQL as in the fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spark_qrsub.engines.spark.columns.level_match import as_level
from spark_qrsub.engines.spark.columns.typed_columns import Source
from spark_qrsub.engines.spark.convert.spark_frame import for_prediction
from spark_qrsub.formula.design import Design
from spark_qrsub.formula.variable import Variable
from spark_qrsub.table.transforms.schedule import apply_steps


def compute(design: Design, rows: pd.DataFrame) -> list[tuple[Any, ...]]:
    """The values of each of `design.variables`, with None where one is undefined.

    `rows` has their `row_inputs`, so a panel term is a column of its own.
    """
    given = list(rows.columns)
    rows = rows.copy()
    rows.insert(0, "_" * (1 + max(map(len, given))), range(len(rows)))  # a name that is free
    source = Source(for_prediction(rows, map(Variable.named, given))).read_as(design.readings)
    source = apply_steps(source, design.variables, design.learned, given)
    numbers = map(source.value, design.numbers)
    levels = (as_level(source, f.variable.columns[0], f.levels) for f in design.factors)
    found = source.frame.selectExpr("c0", *numbers, *levels).collect()
    return list(zip(*sorted(found, key=lambda row: row[0]), strict=True))[1:]
