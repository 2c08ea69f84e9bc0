"""The paper's Algorithm 1 as a Spark pipeline."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from spark_qrsub import doubts, limits
from spark_qrsub._version import __version__
from spark_qrsub.engine.intake.checked_table import Table, open_table
from spark_qrsub.engine.intake.spark_frame import for_fit
from spark_qrsub.engine.intake.subject_ids import drawn_frame
from spark_qrsub.engine.predict.profiles import find_profiles
from spark_qrsub.engine.refine.passes import passes_over
from spark_qrsub.engine.runtime.stages import Stages
from spark_qrsub.engine.sampling.pilot import FittedPilot, draw_pilot, table_gram
from spark_qrsub.engine.sampling.subsample import Subsample, draw, start_in_hand
from spark_qrsub.formula.parse import parse_formula
from spark_qrsub.inference.terms import formula_terms
from spark_qrsub.model import Counts, Model, PenaltyPath
from spark_qrsub.options import Options, Roles
from spark_qrsub.stats.basis import RankDeficient, dependences
from spark_qrsub.stats.estimate import Estimates, estimate
from spark_qrsub.stats.inference.kept import kept_for_tests
from spark_qrsub.stats.pilot import fit_pilot
from spark_qrsub.stats.refine.passes import refine

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_SMALL_ROWS, _SMALL_BYTES = 100_000, 80e6  # such a table is refined by collecting it


def fit_table(
    df: DataFrame | pd.DataFrame,
    formula: str,
    roles: Roles,
    options: Options,
    notes: tuple[str, ...] = (),
) -> tuple[Model, pd.DataFrame]:
    """Algorithm 1: prepare, pilot, draw, solve; then refine if asked."""
    table, stage = _prepare(df, formula, roles, options, needs_response=True)
    everyone = options.size >= table.layout.subjects
    refining = options.refine and not everyone
    with _naming_terms(table, options):
        with stage("pilot"):
            pilot = None if everyone else draw_pilot(table, options)
        with stage("draw"):
            drawn = (refining and start_in_hand(table, options)) or draw(table, pilot, options)
        if refining:
            estimates, changed = _refine(table, pilot, drawn, options, stage)
            drawn = replace(drawn, changed=drawn.changed or changed)
        else:
            estimates = _solve(table, pilot, drawn, options, stage)
    return _model(table, pilot, drawn, estimates, options, notes), _frame(drawn, roles)


def sample_table(
    df: DataFrame | pd.DataFrame, formula: str, roles: Roles, options: Options
) -> tuple[pd.DataFrame, list[str]]:
    """Algorithm 1 as far as the draw, and the warnings."""
    table, stage = _prepare(df, formula, roles, options, needs_response=False)
    plain = options.size >= table.layout.subjects or options.sampling == "uniform"
    with _naming_terms(table, options):
        with stage("pilot"):
            pilot = None if plain else draw_pilot(table, options)
        with stage("draw"):
            drawn = draw(table, pilot, options)
    return _frame(drawn, roles), list(doubts.about_draw(table, drawn, options))


def _prepare(
    df: DataFrame | pd.DataFrame, formula: str, roles: Roles, options: Options, needs_response: bool
) -> tuple[Table, Stages]:
    parsed = parse_formula(formula)
    source = for_fit(df, parsed, roles, needs_response)
    stage = Stages(source.frame.sparkSession)
    with stage("prepare"):
        return open_table(source, parsed, roles, options, needs_response), stage


def _frame(drawn: Subsample, roles: Roles) -> pd.DataFrame:
    return drawn_frame(drawn.subjects, drawn.probability, roles)


def _solve(
    table: Table, pilot: FittedPilot | None, drawn: Subsample, options: Options, stage: Stages
) -> Estimates:
    with stage("solve"):
        start = fit_pilot(drawn.panel, table.layout, options) if pilot is None else pilot.fit
        return estimate(drawn.panel.drawn_with(drawn.probability), start, table.layout, options)


def _refine(
    table: Table, pilot: FittedPilot | None, drawn: Subsample, options: Options, stage: Stages
) -> tuple[Estimates, bool]:
    """The full-data estimates, and whether the table changed between passes."""
    layout = table.layout
    if layout.rows <= _SMALL_ROWS and limits.table_bytes(layout.rows, table.terms) <= _SMALL_BYTES:
        everyone = replace(options, size=layout.subjects)
        with stage("refine, pass 1"):
            whole = draw(table, None, everyone)
        return replace(_solve(table, None, whole, everyone, stage), passes=1), whole.changed
    start = _solve(table, pilot, drawn, options, stage)
    with passes_over(table, start.basis, len(options.tau), stage) as passes:
        return refine(start, drawn.probability, passes, layout, options)


@contextmanager
def _naming_terms(table: Table, options: Options) -> Iterator[None]:
    """Tell terms that are collinear in the table from terms that a subsample missed."""
    try:
        yield
    except RankDeficient as error:
        found = error.found
        if not error.whole and options.size < table.layout.subjects:
            found = dependences(table_gram(table, error.basis), error.basis)
            if not found:
                raise doubts.missed(error.found, table.design.names, options) from None
        raise doubts.collinear(found, table.design.names) from None


def _model(
    table: Table,
    pilot: FittedPilot | None,
    drawn: Subsample,
    estimates: Estimates,
    options: Options,
    notes: tuple[str, ...],
) -> Model:
    prepared, layout, to_raw = table.prepared, table.layout, estimates.basis.to_raw
    terms = formula_terms(prepared.formula.text, table.design)
    joint, support = kept_for_tests(estimates, terms.values())
    return Model(
        formula=prepared.formula.text,
        roles=prepared.roles,
        options=replace(options, sampling=drawn.sampling),
        response=prepared.formula.response,
        design=table.design,
        coefficients=estimates.coefficients,
        covariances=estimates.covariances,
        correlations=tuple(solution.correlation.alpha for solution in estimates.solutions),
        paths=tuple(
            PenaltyPath(path.strengths, path.betas @ to_raw.T, path.bic, path.chosen)
            for path in estimates.paths
        ),
        counts=Counts(
            subjects=layout.subjects,
            rows=layout.rows,
            dropped={cause.text: count for cause, count in table.screened.dropped},
            pilot_subjects=0 if pilot is None else pilot.panel.subjects,
            drawn_subjects=drawn.panel.subjects,
            drawn_rows=drawn.panel.rows,
            passes=estimates.passes,
        ),
        notes=(
            *notes,
            *doubts.readings(table, options),
            *doubts.about_rare_cells(drawn),
            *doubts.about_refined(estimates),
            *(() if options.refine else doubts.about_refining(estimates, drawn.probability)),
        ),
        warnings=(
            *doubts.about_draw(table, drawn, options),
            *doubts.about_estimates(estimates, table.design.names, layout, options),
        ),
        version=__version__,
        r1=estimates.r1,
        r1_exact=estimates.subjects.panel.rows == layout.rows,
        joint=joint,
        support=support,
        profiles=find_profiles(table, drawn),
        withheld=tuple(solution.tied for solution in estimates.solutions),
    )
