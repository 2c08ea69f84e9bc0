"""The loop: pass over the table, solve, and decide for each quantile whether to go on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spark_qrsub.errors import OverBudget
from spark_qrsub.options import Options
from spark_qrsub.stats import threads
from spark_qrsub.stats.basis import RankDeficient, dependences
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.inference.subjects import Totals
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.penalty.selection import select_linearised
from spark_qrsub.stats.refine.blocks import Blocks
from spark_qrsub.stats.refine.condensed import Condensed, CondensedEquations, Picked
from spark_qrsub.stats.refine.decision import NOISE, Step
from spark_qrsub.stats.refine.plan import ROWS_A_TERM, Planner
from spark_qrsub.stats.refine.quantile import PassResult, QuantileState, advanced
from spark_qrsub.stats.refine.request import Request
from spark_qrsub.stats.sampling.pilot import Layout
from spark_qrsub.stats.solver.equations import check_losses
from spark_qrsub.stats.solver.newton import not_converged
from spark_qrsub.stats.splitmix import hashed

_MOST_PASSES = 16


def refine(
    start: Estimates, table: Blocks, layout: Layout, options: Options, buckets: int | None = None
) -> tuple[Estimates, bool]:
    """Go on from the unpenalized estimates of a sample.

    Also says whether the table changed between passes. Raises `RankDeficient`.
    """
    passes = _Passes(table, start, layout, options)
    count = buckets or passes.planner.buckets(len(start.solutions))
    states = passes.finished(_approached(passes, start, layout, options), count)
    paths = []
    if options.penalty:
        for k, state in enumerate(states):
            losses = partial(passes.losses, tau=state.solution.tau)
            paths.append(path := select_linearised(state.solution, losses, layout, options))
            assert state.last is not None  # which serves again if the penalty moves the root little
            begun = state.with_penalty(path.betas[path.chosen], path.penalty)
            states[k] = advanced(begun, state.last, start.basis.to_raw, can_grow=False)
        states = passes.finished(states, count)
    summed = {state.solution.tau: state.summed for state in states if state.summed}
    noise = max(np.hypot(s.error_noise, (s.noise > NOISE) * s.noise**2 / 2) for s in states)
    estimates = replace(
        start,
        solutions=tuple(state.solution for state in states),
        subjects=replace(passes.planner.sample, summed=summed, totals=passes.totals),
        size=(layout.subjects, layout.rows),
        paths=tuple(paths),
        passes=passes.count,
        error_noise=float(np.hypot(noise, 0 if buckets else (2 * count) ** -0.5)),
    )
    return estimates, passes.changed


def _approached(
    passes: _Passes, start: Estimates, layout: Layout, options: Options
) -> list[QuantileState]:
    """After a cheap pass, if the start is too far from the answer for the next to be the last.

    It is under independence. Unless the two estimators differ, that leaves the root of a working
    correlation about one standard error further away.
    """
    states = [QuantileState.at_start(solution, start, layout) for solution in start.solutions]
    if options.as_published or any(comparison.differing for comparison in start.comparisons):
        return states
    if not start.comparisons:
        return passes.advanced(states, 1) if passes.planner.far_from_start else states
    plain = [QuantileState.at_start(c.independent, start, layout) for c in start.comparisons]
    return [
        replace(
            own,
            solution=replace(own.solution, beta=other.solution.beta),
            error=other.error + own.solution.cov,
        )
        for own, other in zip(states, passes.advanced(plain, 1), strict=True)
    ]


class _Passes:
    """What the quantiles share: every pass, and the sample of the table that the first returns."""

    def __init__(self, table: Blocks, start: Estimates, layout: Layout, options: Options) -> None:
        self._table, self._options, self._basis = table, options, start.basis
        sample, timed = start.subjects, bool(start.comparisons)
        self.planner = Planner(
            sample, sample.gram, start.basis, layout, start.dither, table.result_budget, timed
        )
        self._start = sample.panel
        self._sample: Picked | None = None
        self.count, self.changed = 0, False
        self.totals: Totals | None = None  # of the last

    def finished(self, states: Sequence[QuantileState], buckets: int) -> list[QuantileState]:
        while moving := [state for state in states if state.step is not Step.STOP]:
            if stuck := [state.solution.tau for state in moving if state.passes >= _MOST_PASSES]:
                raise not_converged(stuck[0], f"Refining, in {self.count} passes,")
            states = self.advanced(states, buckets)
        return list(states)

    def advanced(self, states: Sequence[QuantileState], buckets: int) -> list[QuantileState]:
        """Each that has not stopped, by one pass. They share it as far as there is room."""
        states, most = list(states), self.planner.most_planes
        moving = [k for k, state in enumerate(states) if state.step is not Step.STOP]
        moving.sort(key=lambda k: states[k].solution.tau)
        for places in (moving[first : first + most] for first in range(0, len(moving), most)):
            found = self._pass([states[k] for k in places], buckets)
            for k, state in zip(places, found, strict=True):
                states[k] = state if self._options.penalty else replace(state, last=None)
        return states

    def losses(self, betas: np.ndarray, tau: float) -> np.ndarray:
        self.count += 1
        dither = self.planner.dither
        return self._table.total(
            self._basis, lambda rows, _: check_losses(rows, betas, tau, dither)
        )

    def _pass(self, states: Sequence[QuantileState], buckets: int) -> list[QuantileState]:
        request, condensed = self._condensed(states, buckets)
        planner, sample = self.planner, self._sample
        assert sample is not None
        self.totals = Totals(condensed.weights, condensed.terms)
        unread = planner.unread(request) if buckets == 1 else None
        residuals, edges = request.residuals(sample.x, sample.y), request.edges(sample.x)
        inside, can_grow = np.abs(residuals) <= edges, planner.within_budget(states)
        if request.read_rate == 1:
            lost = _lost_rows(request, condensed, sample, inside)
            self.changed |= lost or condensed.rows != planner.layout.rows

        # Under heavy tails, a sample that follows leverage has few ordinary rows.
        typical = max(self._start, planner.sample.panel, key=_effective_rows)

        def advance(k: int) -> QuantileState:
            plane, far = request.planes[k], np.flatnonzero(~inside[k])
            beyond = sample.take(far, psi=plane.psi(sample.x, residuals[k]))
            variance = None if unread is None else plane.tau * (1 - plane.tau) * unread
            equations = CondensedEquations(
                condensed.bands[k], beyond, plane, planner.dither, planner.sample, variance
            )
            result = PassResult(equations, plane, edges[k], typical)
            return advanced(states[k], result, self._basis.to_raw, can_grow)

        return threads.each(advance, range(len(states)))

    def _condensed(
        self, states: Sequence[QuantileState], buckets: int
    ) -> tuple[Request, Condensed]:
        """A pass is made again if it outgrows the driver, or its sample misses a direction."""
        while True:
            seed = 100 * self._options.seed + self.count
            request = self.planner.request(states, buckets, self._sample is None, seed)
            try:
                condensed = self._table.condense(request)
            except OverBudget:
                self.planner = replace(self.planner, result_budget=self.planner.result_budget / 2)
                if self.planner.most_rows < ROWS_A_TERM:
                    raise
                continue
            self.count += 1
            if self._sample is not None or self._took(condensed.sample):
                return request, condensed

    def _took(self, rows: Picked | None) -> bool:
        """A sample of full rank proves the table's. Otherwise the table's own Gram matrix decides,
        and its leverages lead the next sample to the rows that this one lacked."""
        assert rows is not None
        rows = rows.take(np.argsort(rows.key, kind="stable"))
        sample, planner = rows.by_subject(), self.planner
        if not (found := dependences(sample.gram, self._basis)):
            self._sample, self.planner = rows, replace(planner, sample=sample, gram=sample.gram)
            return True
        if planner.gram is not planner.sample.gram:  # the table's leverages have been tried
            raise RankDeficient(found, self._basis)
        self.count, self.planner = (
            self.count + 1,
            replace(planner, gram=self._table.gram(self._basis)),
        )
        if found := dependences(self.planner.gram, self._basis):
            raise RankDeficient(found, self._basis, whole=True)
        return False


def _effective_rows(panel: Panel) -> float:
    return float(1 / np.sum((panel.row_weight / panel.row_weight.sum()) ** 2))


def _lost_rows(request: Request, condensed: Condensed, sample: Picked, inside: np.ndarray) -> bool:
    """Whether far fewer of the sample's rows came back from the first band than were due."""
    rows, near = sample.take(np.flatnonzero(inside[0])), condensed.bands[0].near
    leverage = request.leverages(rows.x, rows.weight / rows.count)
    due = request.near_chances(inside[:, inside[0]], leverage).sum()
    # Spark averages the responses of equal rows, which may change their last digits.
    one, other = (hashed(v.key, [v.y.astype(np.float32).astype(float)]) for v in (rows, near))
    return bool(np.isin(one, other).sum() < due - max(5 * np.sqrt(due), due / 2))
