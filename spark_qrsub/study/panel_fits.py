"""A simulated panel through the pipeline that users run, on the local engine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from spark_qrsub.engines.memory.source import MemorySource
from spark_qrsub.formula.parse import Formula
from spark_qrsub.formula.variable import Variable
from spark_qrsub.options import Options, Roles
from spark_qrsub.pipeline import estimate_table
from spark_qrsub.stages import Silent
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.panel import Panel
from spark_qrsub.table.checked_table import Table, open_table


def table_of(panel: Panel, intercept: bool, options: Options) -> Table:
    """With an `intercept`, that is the panel's first term."""
    terms = {f"x{k}": panel.x[:, k] for k in range(intercept, panel.terms)}
    others = {"id": panel.spread(np.arange(panel.subjects)), "t": panel.wave, "y": panel.y}
    cluster = None if panel.clusters is None else "g"
    others |= {} if panel.clusters is None else {"g": panel.clusters[:, 0]}
    source = MemorySource(pd.DataFrame(terms | others | {"w": panel.row_weight}, copy=False))
    roles = Roles("id", "t", "w" if np.any(panel.row_weight != 1) else None, cluster=cluster)
    # It is not parsed from text, since executors have no formulaic.
    named = tuple((Variable.named(name),) for name in terms)
    return open_table(source, Formula("", Variable.named("y"), intercept, named), roles, options)


def fit_table(table: Table, options: Options) -> Estimates:
    return estimate_table(table, options, Silent())[2]


def fit_everyone(panel: Panel, intercept: bool, options: Options) -> Estimates:
    options = replace(options, size=panel.subjects)
    return fit_table(table_of(panel, intercept, options), options)
