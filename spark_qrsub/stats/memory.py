"""Algorithm 1 on a panel held in memory: the engine's steps without Spark, for the studies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_qrsub.options import Options
from spark_qrsub.stats.basis import RankDeficient
from spark_qrsub.stats.estimate import Estimates, estimate
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine.in_memory import refine_panel, start_in_memory
from spark_qrsub.stats.refine.start import START_ROWS, as_start, starts_from_rows
from spark_qrsub.stats.sampling.pilot import (
    Layout,
    Patch,
    Pilot,
    allocate,
    fit_pilot,
    make_scorer,
    thin_terms,
)
from spark_qrsub.stats.sampling.probabilities import exact


def layout_of(panel: Panel, intercept: bool) -> Layout:
    waves = int(panel.wave.max()) + 1
    return Layout(panel.subjects, panel.rows, waves, waves, intercept, panel.relative is not None)


class Sampler:
    """One pilot of a panel, and subsamples of any size from it.

    The uniform numbers that decide a draw come from the caller, one for each subject.
    """

    def __init__(
        self, panel: Panel, layout: Layout, options: Options, pilot_uniforms: np.ndarray
    ) -> None:
        self.panel, self.layout = panel, layout
        rate = options.pilot_subjects(panel.terms) / layout.subjects
        self.pilot: Pilot = fit_pilot(panel.take(pilot_uniforms < rate), layout, options)
        thin = thin_terms(self.pilot.panel)
        terms, usual = list(thin), np.array(list(thin.values()))
        try:
            patch = self._patch(lambda x: (x[:, terms] != usual).any(axis=1))
            self.scorer = make_scorer(self.pilot, layout, options, patch)
        except RankDeficient:
            patch = self._patch(lambda x: np.ones(len(x), dtype=bool))
            self.scorer = make_scorer(self.pilot, layout, options, patch)
        self.scores = self.scorer.scores(panel)

    def _patch(self, marks: Callable[[np.ndarray], np.ndarray]) -> Patch:
        rows = marks(self.panel.x)
        x = self.pilot.basis.apply(self.panel.x[rows])
        return Patch(marks(self.pilot.panel.x), (x.T * self.panel.row_weight[rows]) @ x)

    def probabilities(self, options: Options) -> np.ndarray:
        n, size = self.layout.subjects, options.size
        if options.sampling == "uniform" or size >= n:
            return np.full(n, min(size / n, 1.0))
        if options.sampling == "exact":
            falling = np.sort(self.scores)[::-1]
            allocation = exact(falling[:size], falling[size:].sum(), n, size, options.mix)
        else:
            allocation = allocate(self.pilot, self.scorer, self.layout, options)
        return allocation.probabilities(self.scores)

    def fit(self, options: Options, uniforms: np.ndarray) -> Estimates:
        panel, layout = self.panel, self.layout
        refining = options.refine and options.size < layout.subjects
        if refining and starts_from_rows(options):
            rows = min(options.size * layout.rows / layout.subjects, START_ROWS)
            return refine_panel(
                panel, start_in_memory(panel, layout, options, rows), layout, options
            )
        probability = self.probabilities(options)
        drawn = uniforms < probability
        sample, probability = self.panel.take(drawn), probability[drawn]
        estimates = estimate(sample.drawn_with(probability), self.pilot, self.layout, options)
        if not refining:
            return estimates
        return refine_panel(panel, as_start(estimates, probability), layout, options)


def fit_everyone(panel: Panel, layout: Layout, options: Options) -> Estimates:
    """The full-data estimator; `options.size` must be at least n."""
    return estimate(panel, fit_pilot(panel, layout, options), layout, options)
