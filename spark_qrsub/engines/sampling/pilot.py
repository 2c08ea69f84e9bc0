"""Step 1: collect the pilot, and make up for what it misses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spark_qrsub.engines.choice import engine_of
from spark_qrsub.engines.protocol import Thin
from spark_qrsub.errors import InputError
from spark_qrsub.formula.values import all_of, finite, less, literal, uniform
from spark_qrsub.options import Options
from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.sampling.pilot import THIN, Patch, Pilot, fit_pilot, make_scorer, thin_terms
from spark_qrsub.stats.sampling.probabilities import Scorer
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.names import ID, KEY, UNIFORM, Y

_MOST_THIN_TERMS = 20


@dataclass(frozen=True)
class FittedPilot:
    panel: Panel
    rows: pd.DataFrame  # in the panel's order
    rate: float
    fit: Pilot


def draw_pilot(table: Table, options: Options) -> FittedPilot:
    """A uniform Poisson draw from the subjects that have a response."""
    columns = {name: value for name, value in table.prepared.columns.items() if name != ID}
    subjects, layout, responds = table.layout.subjects, table.layout, []
    wanted = options.pilot_subjects(table.terms)
    if not table.complete:
        responds = [finite(columns[Y])]
        subjects = table.scans.count_distinct(columns[KEY], all_of([table.usable, *responds]))
        if subjects == 0:
            raise InputError(
                f"No subject has the response {table.prepared.formula.response.text!r}, so there "
                'is no pilot. Draw one with sampling="uniform", measure it, and draw again.'
            )
        if subjects < layout.subjects / 2 and options.pilot_size is None:
            wanted *= 10  # these responses were measured to be a pilot, so waste none
    rate = min(wanted / subjects, 1.0)
    expected = rate * subjects * layout.rows / layout.subjects
    table.check_room(columns, expected, "The pilot", "Lower pilot_size.")
    if rate <= table.screened.rate:
        frame = table.screened.rows
        frame = frame[(frame[UNIFORM] < rate) & np.isfinite(frame[Y].astype(float))]
    else:
        frame = table.collect(columns, all_of([*responds, in_pilot(options, rate, columns[KEY])]))
    panel, order = table.decoder.panel(frame)
    if panel.subjects < 2:
        raise InputError(f"The pilot drew {panel.subjects} subjects. Raise pilot_size.")
    return FittedPilot(panel, frame.iloc[order], rate, fit_pilot(panel, layout, options))


def in_pilot(options: Options, rate: float, key: str) -> str:
    return less(uniform(key, options.seed, "pilot"), literal(rate))


def scorer_for(table: Table, pilot: FittedPilot, options: Options) -> Scorer:
    """Raises `RankDeficient` only if the terms are collinear in the whole table."""
    basis, engine, codes = pilot.fit.basis, engine_of(table), table.decoder.codes(pilot.rows)
    thin = _thin(table, pilot.panel, codes)
    replaces = thin.marks(pilot.panel.matrix, codes)
    if (kinds := len(thin.levels) + len(thin.terms)) <= _MOST_THIN_TERMS:
        patch = Patch(replaces, engine.gram(table, basis, thin)) if kinds else None
        try:
            return make_scorer(pilot.fit, table.layout, options, patch)
        except RankDeficient:
            pass
    patch = Patch(np.ones_like(replaces), engine.gram(table, basis, None))
    return make_scorer(pilot.fit, table.layout, options, patch)


def _thin(table: Table, panel: Panel, codes: list[np.ndarray]) -> Thin:
    design, owner, levels = table.design, panel.spread(np.arange(panel.subjects)), {}
    for k, code in enumerate(codes):
        count = len(design.factors[k].levels)
        holders = np.bincount(np.unique(owner * count + code) % count, minlength=count)
        if thin := np.flatnonzero(holders < THIN).tolist():
            levels[k] = thin
    terms = {
        k: usual
        for k, usual in thin_terms(panel).items()
        if design.columns[k].numbers or len(design.columns[k].levels) > 1
    }
    return Thin(levels, terms)
