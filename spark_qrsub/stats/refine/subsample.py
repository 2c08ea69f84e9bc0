"""A subsample of long subjects is a large table too, and is solved as one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_qrsub.options import Options
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.pilot import Layout
from spark_qrsub.stats.refine.blocks import PanelBlocks, row_uniforms
from spark_qrsub.stats.refine.passes import refine
from spark_qrsub.stats.refine.start import START_ROWS, start_from_rows, starts_from_rows

_LEAST_ROWS = 150_000  # fewer are solved sooner as they are
_LEAST_VISITS = 10  # or the subjects' scores would take as much room as their rows


def worth_condensing(sample: Panel, options: Options) -> bool:
    long = sample.rows >= max(_LEAST_ROWS, _LEAST_VISITS * sample.subjects)
    return long and starts_from_rows(options) and not options.penalty


def estimate_condensed(sample: Panel, layout: Layout, options: Options) -> Estimates:
    """As `estimate`, to within a twentieth of a standard error. Each subject has its own bucket."""
    rate = START_ROWS / sample.rows
    rows = np.flatnonzero(row_uniforms(sample, options.seed) < rate)
    singles = Panel.of_rows(sample.matrix.take(rows), sample.y[rows], sample.row_weight[rows])
    layout = replace(layout, subjects=sample.subjects, rows=sample.rows)
    start = start_from_rows(singles, np.ones(len(rows)), rate, layout, options)
    table = PanelBlocks(replace(sample, x=start.basis.apply(sample.matrix)))
    buckets = 2 ** (sample.subjects - 1).bit_length()
    return replace(refine(start, table, layout, options, buckets)[0], passes=0)
