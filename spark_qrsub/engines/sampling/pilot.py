"""Step 1 on Spark: collect the pilot, and make up for what it misses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spark_qrsub.engines.spark import sql
from spark_qrsub.engines.spark.runtime.actions import collect
from spark_qrsub.engines.spark.runtime.driver_memory import check_room
from spark_qrsub.engines.spark.runtime.sums import Found, gathered
from spark_qrsub.engines.spark.sql import design_sql
from spark_qrsub.errors import InputError
from spark_qrsub.options import Options
from spark_qrsub.stats.basis import Basis, RankDeficient, gram
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.sampling.pilot import THIN, Patch, Pilot, fit_pilot, make_scorer, thin_terms
from spark_qrsub.stats.sampling.probabilities import Scorer
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.names import ID, KEY, UNIFORM, Y, code_column

_MOST_THIN_TERMS = 20


@dataclass(frozen=True)
class FittedPilot:
    panel: Panel
    rows: pd.DataFrame  # in the panel's order
    rate: float
    fit: Pilot


def draw_pilot(table: Table, options: Options) -> FittedPilot:
    """A uniform Poisson draw from the subjects that have a response."""
    rows, subjects, layout = table.rows, table.layout.subjects, table.layout
    wanted = options.pilot_subjects(table.terms)
    if not table.complete:
        rows = rows.where(sql.finite(Y))
        subjects = rows.select(KEY).distinct().count()
        if subjects == 0:
            raise InputError(
                f"No subject has the response {table.prepared.formula.response.text!r}, so there "
                'is no pilot. Draw one with sampling="uniform", measure it, and draw again.'
            )
        if subjects < layout.subjects / 2 and options.pilot_size is None:
            wanted *= 10  # these responses were measured to be a pilot, so waste none
    rate = min(wanted / subjects, 1.0)
    expected = rate * subjects * layout.rows / layout.subjects
    check_room(rows.drop(ID), expected, table.terms, "The pilot", "Lower pilot_size.")
    if rate <= table.screened.rate:
        frame = table.screened.rows
        frame = frame[(frame[UNIFORM] < rate) & np.isfinite(frame[Y].astype(float))]
    else:
        frame = collect(rows.where(in_pilot(options, rate)).drop(ID))
    panel, order = table.decoder.panel(frame)
    if panel.subjects < 2:
        raise InputError(f"The pilot drew {panel.subjects} subjects. Raise pilot_size.")
    return FittedPilot(panel, frame.iloc[order], rate, fit_pilot(panel, layout, options))


def in_pilot(options: Options, rate: float) -> str:
    return f"{sql.uniform(KEY, options.seed, 'pilot')} < {rate!r}D"


def scorer_for(table: Table, pilot: FittedPilot, options: Options) -> Scorer:
    """Raises `RankDeficient` only if the terms are collinear in the whole table."""
    basis = pilot.fit.basis
    replaces, conditions = _thin(table, pilot)
    if len(conditions) <= _MOST_THIN_TERMS:
        patch = None
        if conditions:
            patch = Patch(replaces, table_gram(table, basis, " OR ".join(conditions)))
        try:
            return make_scorer(pilot.fit, table.layout, options, patch)
        except RankDeficient:
            pass
    patch = Patch(np.ones_like(replaces), table_gram(table, basis))
    return make_scorer(pilot.fit, table.layout, options, patch)


def _thin(table: Table, pilot: FittedPilot) -> tuple[np.ndarray, list[str]]:
    """The pilot's rows of kinds that it has too few of, and SQL for the same kinds."""
    design, panel = table.design, pilot.panel
    owner = panel.spread(np.arange(panel.subjects))
    marked, conditions = np.zeros(panel.rows, dtype=bool), []
    for k, code in enumerate(table.decoder.codes(pilot.rows)):
        count = len(design.factors[k].levels)
        holders = np.bincount(np.unique(owner * count + code) % count, minlength=count)
        if thin := np.flatnonzero(holders < THIN).tolist():
            marked |= np.isin(code, thin)
            conditions.append(f"{code_column(k)} IN ({', '.join(map(str, thin))})")
    for k, usual in thin_terms(panel).items():
        if design.columns[k].numbers or len(design.columns[k].levels) > 1:
            marked |= panel.x[:, k] != usual
            conditions.append(f"{design_sql.column(design, k)} != {sql.literal(usual)}")
    return marked, conditions


def table_gram(table: Table, basis: Basis, condition: str = "true") -> np.ndarray:
    """Σ w x̃ x̃' over the rows that meet the condition."""
    decoder = table.decoder

    def sums(batches: Iterator[pd.DataFrame]) -> Found:
        total = np.zeros((len(basis.scale),) * 2)
        for batch in batches:
            panel = decoder.panel(batch)[0]
            total += gram(replace(panel, x=basis.apply(panel.x)))
        return total.ravel(), []

    rows = table.rows.drop(ID)
    chosen = rows.selectExpr("*", *design_sql.codes(table.design)).where(condition)
    return np.resize(gathered(chosen.select(rows.columns), sums)[0], (table.terms, table.terms))
