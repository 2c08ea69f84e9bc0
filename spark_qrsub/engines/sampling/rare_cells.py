"""Finding the levels and crossed cells that the draw would take too few subjects of."""

from __future__ import annotations

import math

import numpy as np

from spark_qrsub.engines.choice import engine_of
from spark_qrsub.engines.sampling.pilot import FittedPilot
from spark_qrsub.stats.sampling.rare_cells import (
    QUOTA,
    Crossing,
    Floors,
    allowed_quota,
    usual_value,
)
from spark_qrsub.table.checked_table import Table

_MOST_CELLS = 8000
_TRUSTED = 12  # pilot subjects, from which a cell's size is estimated rather than counted
_AMPLE = 1.5  # times the quota


def find_floors(table: Table, pilot: FittedPilot, probability: np.ndarray, size: int) -> Floors:
    """`probability` is each pilot subject's, without floors."""
    crossings, subjects = _crossings(table, pilot), table.layout.subjects
    sizes, expected = [], []
    for crossing in crossings:
        owners, cells = _memberships(table, pilot, crossing)
        count = math.prod(crossing.shape)
        holders, stands_for = np.bincount(cells, minlength=count), subjects / len(probability)
        sizes.append(np.where(holders >= _TRUSTED, holders * stands_for, np.nan))
        expected.append(np.bincount(cells, probability[owners], count) * stands_for)
    unknown = [np.isnan(own) for own in sizes]
    counted = (
        engine_of(table).cell_subjects(table, crossings, unknown)
        if any(map(np.any, unknown))
        else []
    )
    for k, cell, count in counted:
        sizes[k][cell], expected[k][cell] = count, count * min(size / subjects, 1)
    # The pilot may overrate a cell, and a floor under its subjects' probabilities does no harm.
    short = [(n > 0) & (e < _AMPLE * QUOTA) for n, e in zip(sizes, expected, strict=True)]
    needy = [k for k, own in enumerate(short) if own.any()]
    if not needy:
        return Floors()
    counts, anyway = (np.concatenate([v[k][short[k]] for k in needy]) for v in (sizes, expected))
    quota = allowed_quota(counts, anyway, size)
    values = (np.where(short[k], np.minimum(quota / sizes[k], 1), 0) for k in needy)
    return Floors(tuple(crossings[k] for k in needy), tuple(values), quota)


def _crossings(table: Table, pilot: FittedPilot) -> list[Crossing]:
    design = table.design
    usual = [usual_value(values) for values in table.decoder.numbers(pilot.rows)]
    found = []
    for block in design.blocks:
        factors = tuple((k, len(design.factors[k].levels)) for k in block.factors)
        switches = tuple((k, v) for k in block.numbers if (v := usual[k]) is not None)
        crossing = Crossing(factors, switches)
        if 1 < math.prod(crossing.shape) <= _MOST_CELLS:
            found.append(crossing)
    return list(dict.fromkeys(found))


def _memberships(
    table: Table, pilot: FittedPilot, crossing: Crossing
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of a pilot subject and a cell."""
    decoder, panel, count = table.decoder, pilot.panel, math.prod(crossing.shape)
    cells = crossing.cells(decoder.numbers(pilot.rows), decoder.codes(pilot.rows))
    return np.divmod(np.unique(panel.spread(np.arange(panel.subjects)) * count + cells), count)
