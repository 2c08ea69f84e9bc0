"""The loop: condense the table about each plane, solve, and check what that can be trusted for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spark_qrsub.errors import ConvergenceError
from spark_qrsub.options import Options
from spark_qrsub.stats.bandwidth import (
    Bandwidth,
    PaperBandwidth,
    least_scale,
    normal_density,
    residual_scale,
)
from spark_qrsub.stats.equations import Equations, invert, sandwich
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.guard import NARROWEST, STEP, WIDEST, guarded
from spark_qrsub.stats.influence import Subjects
from spark_qrsub.stats.matrix import quadratic
from spark_qrsub.stats.newton import not_converged
from spark_qrsub.stats.norms import Penalty
from spark_qrsub.stats.penalty import penalized, select_linearised
from spark_qrsub.stats.pilot import Layout
from spark_qrsub.stats.refine.blocks import Blocks
from spark_qrsub.stats.refine.condensed import CondensedEquations
from spark_qrsub.stats.refine.plan import Planner
from spark_qrsub.stats.refine.reading import Reading
from spark_qrsub.stats.refine.request import Plane, Request
from spark_qrsub.stats.solve import Solution, settle, solve_at

_MOST_PASSES = 16
_NOISE = 0.05  # standard errors that returning only some of the near rows may add to a term
_ERROR_NOISE = 0.02  # and the share that it may add to a standard error, while there is room
_MASKED = 0.75  # of what the subjects add to that: less is not worth a pass
_HOPEFUL = 0.3  # as `_NOISE`, below which a pass is worth solving in full
_ALPHA_PASSES = 4
_MARGIN = 1.5  # a width, in standard deviations of the root's move


def refine(
    start: Estimates, probability: np.ndarray, table: Blocks, layout: Layout, options: Options
) -> tuple[Estimates, bool]:
    """Go on from the unpenalized estimates of subjects drawn with these probabilities.

    Also says whether the table changed between passes.
    """
    drawn = start.subjects.panel
    sample = Subjects(
        replace(drawn, weight=drawn.weight * probability), 1 / probability, 1 / probability
    )
    tied = any(solution.tied for solution in start.solutions)  # their signs say little of ψ
    in_sql = None if tied else table.in_sql
    planner = Planner(sample, start.solutions, layout, start.dither, in_sql)
    loop = _Loop(table, planner, start.basis.to_raw, options)
    walks = [_Walk(k, s, loop) for k, s in enumerate(start.solutions)]
    if start.comparisons and in_sql is not None:
        loop.approach(walks, start)
    loop.finish(walks)

    paths = []
    for walk in walks if options.penalty else ():
        full = walk.solution
        losses = partial(loop.losses, tau=full.tau)
        paths.append(select_linearised(full, losses, layout, options))
        walk.penalize(paths[-1].betas[paths[-1].chosen], paths[-1].penalty)
    loop.finish(walks)
    solutions = tuple(walk.solution for walk in walks)
    estimates = replace(
        start,
        solutions=solutions,
        subjects=loop.subjects,
        paths=tuple(paths),
        passes=loop.passes,
        error_noise=max(np.hypot(walk.error_noise, walk.middle_noise) for walk in walks),
    )
    return estimates, loop.changed


class _Loop:
    """What the quantiles share: every pass, and the subjects behind the covariance."""

    def __init__(
        self, table: Blocks, planner: Planner, to_raw: np.ndarray, options: Options
    ) -> None:
        self.table, self.planner, self.to_raw = table, planner, to_raw
        self.seed, self.selects = options.seed, options.penalty is not None
        self.subjects = planner.sample  # until the table has supplied enough
        self.rows = planner.usual_rows
        self._room = 0.0  # in rows, for the last kind of pass
        self.passes, self.changed = 0, False
        self._checksum: np.ndarray | None = None

    @property
    def has_subjects(self) -> bool:
        return self.subjects is not self.planner.sample

    def has_room(self, planes: int) -> bool:
        """Whether the driver could hold more near rows than are asked for."""
        return self.rows * planes < self._room

    def approach(self, walks: Sequence[_Walk], start: Estimates) -> None:
        """A pass under independence is several times cheaper, and unless the two estimators
        differ it leaves a working correlation's root about one standard error away."""
        if any(comparison.differing for comparison in start.comparisons):
            return
        scouts = [_Walk(k, c.independent, self) for k, c in enumerate(start.comparisons)]
        request = self._request(scouts, subjects=False)
        if request.shape is None:
            return
        self._pass(scouts, request)
        for walk, scout in zip(walks, scouts, strict=True):
            walk.solution = replace(walk.solution, beta=scout.solution.beta)
            walk.error = scout.error + walk.solution.cov

    def finish(self, walks: Sequence[_Walk]) -> None:
        while moving := [walk for walk in walks if not walk.done]:
            if moving[0].passes >= _MOST_PASSES:
                raise not_converged(moving[0].solution.tau, f"Refining, in {self.passes} passes,")
            if self.has_subjects:  # the pass that finds them serves every τ
                moving = moving[: self.planner.most_planes(self._room)]
            if any(walk.stalled for walk in moving):
                if self.has_room(len(moving)):
                    self.rows *= 3
                else:
                    for walk in moving:
                        walk.narrow()
            self._pass(moving, self._request(moving, not self.has_subjects))

    def losses(self, betas: np.ndarray, tau: float) -> np.ndarray:
        self.passes += 1
        return self.table.losses(betas, tau, self.planner.dither)

    def _request(self, walks: Sequence[_Walk], subjects: bool) -> Request:
        planes = [walk.plane() for walk in walks]
        return self.planner.request(planes, self.rows, subjects, 100 * self.seed + 2 * self.passes)

    def _pass(self, walks: Sequence[_Walk], request: Request) -> None:
        condensed = self.table.condense(request)
        self.passes, self._room = self.passes + 1, self.planner.most_rows(request.shape)
        layout, checksum = self.planner.layout, condensed.checksum
        first = self._checksum = checksum if self._checksum is None else self._checksum
        rounding = 1e-9 * layout.rows * np.abs(self.planner.sample.panel.y).max()
        self.changed |= bool(checksum[0] != layout.rows or abs(checksum[1] - first[1]) > rounding)
        self.subjects = condensed.subjects or self.subjects
        others, probes = self.subjects.others, self.planner.probes
        edges = request.reach * np.sqrt(request.squared_widths(probes))
        for k, (walk, band) in enumerate(zip(walks, condensed.bands, strict=True)):
            own = None if others is None else others[:, walk.position]
            plane, dither = request.planes[k], request.dither
            equations = CondensedEquations(band, plane.tau, dither, self.subjects, own)
            certain = request.reach**2 * request.certain(k, layout.intercept)
            room = self.has_room(len(walks))
            walk.advance(Reading(equations, plane, certain, probes, edges[:, k], room))


class _Walk:
    """One quantile's way from the sample's root to the table's."""

    def __init__(self, position: int, start: Solution, loop: _Loop) -> None:
        self.position, self.loop = position, loop
        self.solution = _for_table(start, loop.planner)
        self.error = start.cov  # the covariance of `solution.beta` about the table's root
        self.widest = WIDEST
        self.full: Solution | None = None  # the unpenalized solution, once there is a penalty
        self.penalty: Penalty | None = None
        self.reading: Reading | None = None
        self.passes, self.done, self.stalled = 0, False, False
        self.error_noise = 0.0  # relative, in the worst standard error, from the near rows
        self.middle_noise = 0.0  # likewise, from the subjects

    def plane(self) -> Plane:
        s, spread = self.solution, _MARGIN**2 * self.error + 0.1 * self.solution.rounded_cov
        if self.full is not None:
            return Plane(
                s.tau, s.beta, s.correlation, s.bandwidth, s.narrowing, spread + 0.1 * self.full.cov
            )
        # Far from the root only a share of the near rows come back, so smooth over more of them.
        bandwidth = s.bandwidth.given(s.cov + self.error / 100)
        return Plane(s.tau, s.beta, s.correlation, bandwidth, s.narrowing, spread)

    def narrow(self) -> None:
        """When the driver has no room for more rows, fewer must matter."""
        self.widest = max(min(self.widest, self.solution.narrowing) / STEP, NARROWEST)

    def penalize(self, beta: np.ndarray, penalty: Penalty) -> None:
        """The last pass may serve again, if the penalty moves the root little."""
        assert self.reading is not None
        self.full, self.penalty = self.solution, penalty
        self.solution, self.error = replace(self.full, beta=beta), self.full.cov
        self.passes, self.done, self.stalled = 0, False, False
        if self.reading.reach_used(beta) < 1:
            self.advance(self.reading)

    def advance(self, reading: Reading) -> None:
        self.reading = reading if self.loop.selects else None  # its rows take room
        self.passes, self.stalled = self.passes + 1, False
        plane, equations = reading.plane, reading.equations
        widened = reading.certain / (2 * _MARGIN) ** 2  # a core half as wide as this whole band
        self.solution = replace(self.solution, correlation=equations.correlation)
        try:
            if equations.panel.rows < equations.panel.terms:
                raise not_converged(plane.tau, "Refining")
            solution = solve_at(equations, plane.bandwidth, self.solution.beta, self.penalty)
            noise = self._noise(equations, solution)
            last = self.loop.has_subjects and reading.reach_used(solution.beta) < 1
            last = last and (noise < _HOPEFUL or reading.near_floor(solution))
            if last:
                solution = self._in_full(equations, solution)
                noise = self._noise(equations, solution)
        except (ConvergenceError, np.linalg.LinAlgError):  # the near rows hold no root
            self.error = widened
            return
        if (used := reading.reach_used(solution.beta)) >= 1:
            beta = plane.beta + (solution.beta - plane.beta) / used
            self.solution = replace(self.solution, beta=beta)
            self.error = widened
            return
        if last and not reading.holds_kernel(solution):
            self.error, last = self.error + plane.spread + solution.cov, False
        steady = self.error_noise < max(_ERROR_NOISE, _MASKED * self.middle_noise)
        precise = noise < _NOISE and (steady or not reading.room)
        self.solution, self.done = solution, last and precise
        # On a pile of ties α jumps with every move, so it is not waited for without end.
        self.done &= self.passes >= _ALPHA_PASSES or reading.alpha_holds(solution)
        self.stalled = last and not precise and reading.near_floor(solution)

    def _in_full(self, equations: CondensedEquations, solution: Solution) -> Solution:
        to_raw, bandwidth = self.loop.to_raw, solution.bandwidth
        if self.full is not None and self.penalty is not None:
            full = replace(self.full, narrowing=min(self.full.narrowing, self.widest))
            full = full if isinstance(bandwidth, Bandwidth) else self.full
            return penalized(equations, full, solution.beta, self.penalty, to_raw)
        if isinstance(bandwidth, PaperBandwidth):
            return solution
        bandwidth = _rescaled(bandwidth.given(solution.cov), equations, solution.beta)
        solution = settle(equations, bandwidth, solution.beta, free_rounds=0)
        return guarded(equations, replace(solution, narrowing=self.widest), to_raw)

    def _noise(self, equations: CondensedEquations, solution: Solution) -> float:
        """What returning only some near rows did to the worst term, in standard errors.

        Sets `error`, `error_noise` and `middle_noise` too.
        """
        h = equations.widths(solution.bandwidth)
        point = equations.narrowed(solution.beta, h, solution.narrowing)
        self.error = equations.thinning_cov(point, solution.inverse)
        terms, cov = np.delete(self.loop.to_raw, solution.tied, axis=0), solution.rounded_cov
        variances = quadratic(terms, cov) + 1e-300
        in_estimate = np.sqrt(quadratic(terms, self.error) / variances)
        in_error = equations.thinning_of_variances(point, solution.inverse, solution.cov, terms)
        self.error_noise = float((in_error / variances).max(initial=0) / 2)
        in_middle = equations.sampling_of_variances(solution.inverse, terms)
        self.middle_noise = float((in_middle / variances).max(initial=0) / 2)
        return float(in_estimate.max(initial=0))


def _for_table(start: Solution, planner: Planner) -> Solution:
    """The sample's solution, with the covariance and bandwidth that it predicts for the table."""
    sample, layout = planner.sample, planner.layout
    equations = Equations(sample.panel, start.tau, start.correlation, planner.dither)
    point = equations.narrowed(start.beta, equations.widths(start.bandwidth), start.narrowing)
    cov = sandwich(start.inverse, equations.meat(point, start.inverse, sample.times))
    if isinstance(start.bandwidth, PaperBandwidth):
        return replace(start, cov=cov, bandwidth=replace(start.bandwidth, count=layout.subjects))
    unit = _unit(sample, start)
    bandwidth = replace(start.bandwidth, count=layout.rows, cov=cov, unit=unit)
    return replace(start, cov=cov, bandwidth=bandwidth)


def _unit(sample: Subjects, start: Solution) -> np.ndarray:
    """`Bandwidth.unit` for the whole table."""
    z = Equations(sample.panel, start.tau, start.correlation).z
    expanded = z.scaled(sample.panel.spread(sample.stands_for))
    cov = sandwich(invert(expanded.cross(sample.panel.matrix)), expanded.cross(z))
    return start.tau * (1 - start.tau) * cov / normal_density(start.tau) ** 2


def _rescaled(bandwidth: Bandwidth, equations: CondensedEquations, beta: np.ndarray) -> Bandwidth:
    """With the scale and U from the covariance's subjects, who are more than the sample's."""
    panel, tau = equations.subjects, equations.tau
    scale = residual_scale(panel, panel.residual(beta), tau, least_scale(panel.y), equations.dither)
    return replace(bandwidth, scale=scale, unit=equations.unit_cov / normal_density(tau) ** 2)
