"""Step 0: validate the table once, and learn what the later steps need to know of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import DataFrame

from spark_qrsub import limits
from spark_qrsub.engines.spark.columns.subject_count import are_waves, take_census
from spark_qrsub.engines.spark.columns.typed_columns import Source
from spark_qrsub.errors import InputError
from spark_qrsub.formula.design import Calendars, Design
from spark_qrsub.formula.parse import Formula, build_design
from spark_qrsub.options import SERIAL_STRUCTURES, Options, Roles
from spark_qrsub.stats.refine.start import START_ROWS
from spark_qrsub.stats.sampling.pilot import Layout
from spark_qrsub.table.decoder import Decoder
from spark_qrsub.table.first_scan import Screened, screen
from spark_qrsub.table.levels import find_levels, levels_meant
from spark_qrsub.table.magnitudes import with_ordinary_weights
from spark_qrsub.table.model_columns import Prepared, prepare
from spark_qrsub.table.names import KEY
from spark_qrsub.table.penalized_terms import penalty_roles
from spark_qrsub.table.times.waves import outline, serial_calendars
from spark_qrsub.table.transforms.schedule import learn_steps

_MOST_TO_START = 5000
_PROFILE_ROWS = 20_000  # from which a model learns its columns' typical values


@dataclass(frozen=True)
class Table:
    prepared: Prepared
    rows: DataFrame  # the usable rows, in internal columns
    decoder: Decoder
    layout: Layout
    screened: Screened
    complete: bool  # whether every usable row is sure to have a response
    calendars: Calendars

    @property
    def design(self) -> Design:
        return self.decoder.design

    @property
    def terms(self) -> int:
        return len(self.design.columns)


def open_table(
    source: Source, formula: Formula, roles: Roles, options: Options, needs_response: bool = True
) -> Table:
    timed = roles.timed(options)
    formula = formula.closed(source.offered, [*roles.ids, roles.time, roles.weights])
    if options.penalty is not None and not formula.terms:
        raise InputError("The penalty has nothing to select: the formula has only an intercept.")
    given = source
    response = [formula.response] * (needs_response or formula.responds_in(source.names))
    source, learned = learn_steps(source, response + formula.variables, roles)
    prepared = with_ordinary_weights(prepare(source, formula, roles, timed, needs_response))

    whole = outline(given, roles, timed)
    if whole.rows == 0:
        raise InputError("The table is empty: it has no rows.")
    # Levels are not known yet, so leave room in the pilot for many.
    pilot_subjects = options.pilot_subjects(len(formula.terms) + 1 + 50 * bool(prepared.factors))
    if options.refine:  # it may start from these rows too, and so spare the draw's scans
        pilot_subjects = max(pilot_subjects, min(options.size, _MOST_TO_START) // 2)
    singles = START_ROWS if options.refine else _PROFILE_ROWS
    screened = screen(prepared, whole.rows, pilot_subjects, singles, options.seed)
    usable = whole.rows - sum(count for _, count in screened.dropped)
    if usable <= 0:
        reasons = "; ".join(f"{cause.text} in {count:,}" for cause, count in screened.dropped)
        why = f"{reasons}. {learned.calendars.concern or ''}".rstrip()
        raise InputError(f"None of the table's {whole.rows:,} rows is usable: {why}")
    # With nothing to drop, later scans skip the test and read only the columns that they use.
    rows = prepared.frame(only_usable=bool(screened.dropped))

    levels = find_levels(prepared, rows, screened.cells)
    design = build_design(formula, levels, levels_meant(prepared, levels))
    design = replace(design, readings=prepared.source.readings, learned=learned)
    census = take_census(prepared, rows, whole, screened.rows[KEY])
    limits.check_subject(census.longest, len(design.columns), roles.subject_name)
    if census.subjects < 2:
        raise InputError(
            f"The subject column {roles.subject_name!r} has one value in the usable rows. "
            "Standard errors are clustered by subject, so they need many."
        )
    waves = len(whole.times or ())
    regular = are_waves(waves, lambda: usable / census.subjects)
    calendars = learned.calendars
    if regular and options.corr in SERIAL_STRUCTURES and not calendars.concern:
        calendars = serial_calendars(prepared, screened, rows, whole)
    regular = regular and calendars.shared
    layout = Layout(
        census.subjects,
        usable,
        census.longest,
        waves if regular else None,
        design.intercept,
        census.uneven,
    )
    if options.penalty is not None:
        spared, groups = penalty_roles(formula, design, options.keep or ())
        layout = replace(layout, spared=spared, groups=groups if options.penalty == "group" else ())
    decoder = Decoder(design, None if whole.times is None else pd.Index(whole.times), regular)
    return Table(prepared, rows, decoder, layout, screened, needs_response, calendars)
