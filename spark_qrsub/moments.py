"""The fits that are least squares on all rows: with absorbed effects, and unconditional."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_qrsub import diagnostics
from spark_qrsub._version import __version__
from spark_qrsub.clusters import clusters_of
from spark_qrsub.diagnostics import moments as messages
from spark_qrsub.errors import InputError
from spark_qrsub.formula.absorbed import Effect, name_of
from spark_qrsub.model import Counts, Model, Moments, Scale, Unconditional
from spark_qrsub.options import Options
from spark_qrsub.postestimation.profiles import find_profiles
from spark_qrsub.postestimation.terms import formula_terms
from spark_qrsub.stages import Stages
from spark_qrsub.stats.absorb import location_scale, unconditional
from spark_qrsub.stats.absorb.effects import Effects, Halving, middle_half
from spark_qrsub.stats.absorb.least_squares import NothingLeft, Projection, project
from spark_qrsub.stats.basis import Dependence
from spark_qrsub.stats.inference.cluster_sums import SUBJECT, Grouping, dimensions_of, groupings_of
from spark_qrsub.stats.inference.kept import kept_for_tests
from spark_qrsub.stats.inference.robust import Robust
from spark_qrsub.table.absorbed_table import AbsorbedTable, Reading
from spark_qrsub.table.checked_table import Table
from spark_qrsub.table.effect_levels import (
    find_calendar,
    find_effects,
    find_units,
    other_effects,
    without_lost_levels,
)
from spark_qrsub.table.names import ID


@dataclass(frozen=True)
class _Found:
    coefficients: np.ndarray  # (K, p), in the table's units
    robust: Robust
    tied: np.ndarray  # (K,)
    notes: list[str]
    warnings: list[str]
    scale: Scale | None = None
    unconditional: Unconditional | None = None


def fit_moments(
    table: Table,
    options: Options,
    stage: Stages,
    notes: tuple[str, ...],
    halving: Halving = middle_half,
) -> Model:
    messages.check_size(options, table.layout.subjects)
    with stage("levels"):
        effects = find_effects(table, options.bias_correction and not options.unconditional)
        calendar = find_calendar(table, effects)
    reading = Reading(table.decoder, find_units(table), tuple(other_effects(table)), calendar)
    with table.engine.blocks(table.rows.without(ID), stage, reread=True) as blocks:
        source = AbsorbedTable(blocks, reading)
        projection = _project(table, source, replace(effects, halving=halving), options)
        found = projection.dependences(reading.units.fitted)
        dropped = table.design.factors and projection.counts.rows < table.layout.rows
        if found and dropped and (fewer := without_lost_levels(table, source, projection.effects)):
            return fit_moments(fewer, options, stage, notes, halving)
        _check(table, source, projection, found)
        estimator = _unconditional if options.unconditional else _location_scale
        fitted = estimator(table, source, projection, options)
    return _model(table, projection, fitted, options, notes, blocks.passes)


def _project(table: Table, source: AbsorbedTable, effects: Effects, options: Options) -> Projection:
    try:
        return project(source, effects, binned=options.unconditional)
    except NothingLeft:
        raise InputError(
            "Every usable row is a singleton: alone in a level of "
            f"{' or '.join(map(name_of, table.prepared.formula.absorbed))}, whose effect fits it "
            "exactly. Absorb a coarser effect."
        ) from None


def _check(
    table: Table, source: AbsorbedTable, projection: Projection, found: list[Dependence]
) -> None:
    units = source.reading.units
    names = table.design.names[units.first :]
    if found:
        if units.first and (lost := [own.term for own in found if not own.on]):
            raise _absorbed(table, source, projection.effects, lost)
        raise diagnostics.collinear(found, names, ", given the effects" * units.first)
    if projection.fits_exactly:
        raise InputError(
            f"The terms{' and effects' * units.first} fit {table.prepared.formula.response.text} "
            "exactly, so it has no spread to model. Check that none is computed from it."
        )


def _absorbed(table: Table, source: AbsorbedTable, effects: Effects, lost: list[int]) -> InputError:
    """A pass for each effect finds what it absorbs alone."""
    absorbed, others = table.prepared.formula.absorbed, other_effects(table)
    alone: dict[Effect, tuple[tuple[str, ...], Effects]]
    alone = {own: ((), Effects(True, ())) for own in absorbed}
    for (column, own), levels in zip(others.items(), effects.levels, strict=True):
        alone[own] = (column,), Effects(False, (levels,))
    by: dict[str, list[int]] = {}
    for effect, (columns, single) in alone.items():
        if lost and len(alone) > 1:
            own_source = replace(source, reading=replace(source.reading, effects=columns))
            found = project(own_source, single).dependences(source.reading.units.fitted)
            by[name_of(effect)] = [d.term for d in found if d.term in lost and not d.on]
            lost = [j for j in lost if j not in by[name_of(effect)]]
    by[" and ".join(map(name_of, absorbed)) + " together" * (len(absorbed) > 1)] = lost
    names = table.design.names[1:]
    return messages.absorbed_terms({name: [names[j] for j in own] for name, own in by.items()})


def _groupings(table: Table) -> list[Grouping]:
    clusterings, subjects = table.clusterings, table.layout.subjects
    by_subject = [Grouping((SUBJECT,), None)] * (SUBJECT in dimensions_of(clusterings, subjects))
    return by_subject + groupings_of(clusterings, subjects)


def _location_scale(
    table: Table, source: AbsorbedTable, projection: Projection, options: Options
) -> _Found:
    fit = location_scale.fit(source, projection, options.tau, _groupings(table))
    to_raw, roles = source.reading.units.to_raw, table.prepared.roles
    # The scores are residuals, not signs, so they lose no degrees of freedom in a tail.
    own, robust = (fit.influence.robust(m, [0.5] * len(m), to_raw) for m in np.split(fit.maps, [2]))
    scale = Scale(
        coefficients=np.array([fit.location, fit.scale]) @ to_raw.T,
        errors=np.sqrt(np.einsum("tkk->tk", own.covariances)),
        quantiles=fit.quantiles,
        not_positive=fit.not_positive,
        jackknifed=projection.jackknifed,
    )
    others = list(map(name_of, other_effects(table).values()))
    warnings = [
        *messages.about_short_panels(projection, others, options, roles),
        *messages.about_scales(fit.not_positive),
        *messages.about_response(table, projection),
    ]
    notes = list(messages.about_halves(projection, source.reading.calendar, roles))
    tied = np.zeros(len(options.tau), bool)
    return _Found(fit.coefficients @ to_raw.T, robust, tied, notes, warnings, scale=scale)


def _unconditional(
    table: Table, source: AbsorbedTable, projection: Projection, options: Options
) -> _Found:
    units = source.reading.units
    dither = (options.dither or 0.0) / units.scale
    fit = unconditional.fit(source, projection, options.tau, _groupings(table), dither)
    coefficients = fit.coefficients @ units.to_raw.T
    coefficients[:, 0] += units.centre * (not units.first)
    q, density, h, tied = np.array([(p.q, p.density, p.bandwidth, p.tied) for p in fit.points]).T
    return _Found(
        coefficients,
        fit.influence.robust(fit.maps, options.tau, units.to_raw, 1 / density),
        tied > 0,
        [],
        list(messages.about_points(fit.points, units, projection.counts.rows, source.terms)),
        unconditional=Unconditional(
            units.centre + units.scale * q, density / units.scale, h * units.scale
        ),
    )


def _model(
    table: Table,
    projection: Projection,
    found: _Found,
    options: Options,
    notes: tuple[str, ...],
    passes: int,
) -> Model:
    prepared, counts, robust = table.prepared, projection.counts, found.robust
    formula, roles = prepared.formula, prepared.roles
    design = replace(table.design, columns=table.design.columns[bool(formula.absorbed) :])
    terms = formula_terms(formula.text, design)
    names = diagnostics.TermNames(design.names, terms)
    joint, freedom = kept_for_tests(robust, terms.values())
    levels = dict(zip(other_effects(table).values(), counts.levels, strict=True))
    dropped = {cause.text: count for cause, count in table.screened.dropped}
    if singletons := table.layout.rows - counts.rows:
        dropped["the row is a singleton, alone in a level of an absorbed effect"] = singletons
    subjects = counts.subjects or table.layout.subjects
    withheld = np.outer(found.tied, np.ones(len(names), bool))
    return Model(
        formula=formula.text,
        roles=roles,
        options=options,
        response=formula.response,
        design=design.without_idle_numbers(),
        coefficients=found.coefficients,
        covariances=robust.covariances,
        correlations=(0.0,) * len(options.tau),
        paths=(),
        counts=Counts(subjects, counts.rows, dropped, 0, 0, 0, passes),
        notes=(
            *notes,
            *diagnostics.about_columns(table, options),
            *diagnostics.about_redundant_shares(table),
            *diagnostics.about_largest(robust, roles),
            *found.notes,
        ),
        warnings=(
            *diagnostics.about_table(table, options),
            *found.warnings,
            *diagnostics.about_dominance(robust, withheld, options.tau, names, roles),
        ),
        version=__version__,
        clustering=clusters_of(table),
        engine=table.engine.name,
        joint=joint,
        freedom=freedom,
        profiles=find_profiles(table),
        withheld=tuple(tuple(np.flatnonzero(own).tolist()) for own in withheld),
        moments=Moments(
            {name_of(own): levels.get(own, subjects) for own in formula.absorbed},
            found.scale,
            found.unconditional,
        ),
    )
