"""One quantile on its way from a sample's root to the table's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_qrsub.errors import ConvergenceError
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.inference.subjects import Summed
from spark_qrsub.stats.matrix import quadratic
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.penalty.norms import Penalty
from spark_qrsub.stats.penalty.selection import penalized
from spark_qrsub.stats.refine.condensed import CondensedEquations
from spark_qrsub.stats.refine.decision import Outcome, Step, next_step
from spark_qrsub.stats.refine.request import Plane
from spark_qrsub.stats.sampling.pilot import Layout
from spark_qrsub.stats.solver.bandwidth import PaperBandwidth, normal_density
from spark_qrsub.stats.solver.equations import Equations, invert, sandwich
from spark_qrsub.stats.solver.kernel import sign_score
from spark_qrsub.stats.solver.smoothing_bias import without_smoothing_bias
from spark_qrsub.stats.solver.solve import Solution, first_bandwidth, settle, solve_at

_TIED_LEEWAY = 4  # times the usual noise, for a term that has no standard error
_RAMP = 3.0  # bandwidths, for the straight line that stays closest to Φ
_KERNEL = 2.0  # bandwidths
_OUTSIDE = 0.05  # of one term's rows may have a root beyond their band, and of all rows a kernel
_CHANGED_SIDES = 0.004  # of the rows; if more have, the α that was measured at the plane is stale
_ALPHA_STEP = 0.02  # the most by which α may change, times the root's move in standard errors


@dataclass(frozen=True)
class PassResult:
    """A pass, as one quantile sees it."""

    equations: CondensedEquations
    plane: Plane
    edges: np.ndarray  # how far the band reaches at each row of the table's sample
    typical: Panel  # the sample that tells the residuals' scale best


@dataclass(frozen=True)
class QuantileState:
    solution: Solution  # with the covariance and the bandwidth that are expected of the table
    error: np.ndarray  # the covariance of its β about the table's root
    tie_ramp: float  # see `_tie_ramp`
    step: Step = Step.RECENTRE
    passes: int = 0
    rows: float = 1.0  # times the usual number of near rows
    noise: float = np.inf  # these two as in `Outcome`
    error_noise: float = 0.0
    summed: Summed | None = None  # at the solution
    last: PassResult | None = None
    full: Solution | None = None  # the unpenalized solution, once there is a penalty
    penalty: Penalty | None = None

    @classmethod
    def at_start(cls, solution: Solution, start: Estimates, layout: Layout) -> QuantileState:
        width = _tie_ramp(solution, start.subjects.panel) if solution.tied else 0.0
        return cls(_for_table(solution, start, layout), solution.cov, width)

    def plane(self, dither: float) -> Plane:
        s, ramp = self.solution, float(np.hypot(dither, self.tie_ramp))
        kernel = s.bandwidth if isinstance(s.bandwidth, PaperBandwidth) else None
        return Plane(s.tau, s.beta, s.correlation, dither if kernel else ramp, kernel)

    def with_penalty(self, beta: np.ndarray, penalty: Penalty) -> QuantileState:
        full = self.solution
        again = replace(self, solution=replace(full, beta=beta), error=full.cov, noise=np.inf)
        return replace(again, passes=0, full=full, penalty=penalty)


def advanced(
    state: QuantileState, result: PassResult, to_raw: np.ndarray, can_grow: bool
) -> QuantileState:
    """Solve the pass's equations, measure how far to trust the root, and decide."""
    equations, state = result.equations, replace(state, passes=state.passes + 1, last=result)
    try:
        solution = _solved(state, result, to_raw)
    except (ConvergenceError, np.linalg.LinAlgError):
        error = 16 * (state.error + state.solution.rounded_cov)
        return replace(state, error=error, step=Step.WIDEN)
    before, state = state, _measured(state, equations, solution, to_raw)
    outcome = Outcome(
        passes=state.passes,
        summed_all=equations.unread is None,
        in_band=_in_band(result, state.solution),
        noise=state.noise,
        noise_before=before.noise,
        error_noise=state.error_noise,
        alpha_holds=_alpha_holds(result, solution),
        can_grow=can_grow,
    )
    if (step := next_step(outcome)) is Step.WIDEN:
        state = replace(state, error=state.error + _strayed(result, solution))
    if state.tie_ramp or solution.tied:
        state = replace(state, tie_ramp=_tie_ramp(solution, equations.panel))
    # A band that only cut the kernel must grow too, though nothing strayed from it.
    growth = {Step.MORE_ROWS: 3, Step.WIDEN: 1 + outcome.summed_all}.get(step, 1)
    return replace(state, step=step, rows=state.rows * growth)


def _measured(
    state: QuantileState, equations: CondensedEquations, solution: Solution, to_raw: np.ndarray
) -> QuantileState:
    """With this solution, and what the rows that were left behind may have done to it."""
    h, inverse = equations.widths(solution.bandwidth), solution.inverse
    point = equations.narrowed(solution.beta, h, solution.narrowing)
    error = equations.thinning_cov(point, inverse)
    if equations.unread is not None:
        # The start's density, being coarser, also allows for a rare level whose rows lie in clumps.
        error += sandwich(inverse, equations.unread) + state.solution.cov
        cov = sandwich(inverse, equations.unit_meat)
        solution = replace(solution, cov=cov, bandwidth=solution.bandwidth.given(cov))
        return replace(state, solution=solution, error=error)
    terms, cov = np.delete(to_raw, solution.tied, axis=0), solution.rounded_cov
    variances = quadratic(terms, cov) + 1e-300
    noise = np.sqrt(quadratic(terms, error) / variances).max(initial=0)
    if solution.tied:
        noise = max(noise, np.mean(np.diag(error) / np.diag(cov)) ** 0.5 / _TIED_LEEWAY)
    deviations = equations.thinning_of_variances(point, inverse, solution.cov, terms)
    return replace(
        state,
        solution=solution,
        error=error,
        noise=float(noise),
        error_noise=float((deviations / variances).max(initial=0) / 2),
        summed=Summed(equations.scores(point), equations.mixing),
    )


def _solved(state: QuantileState, result: PassResult, to_raw: np.ndarray) -> Solution:
    before, equations = state.solution, result.equations
    if state.full is not None and state.penalty is not None:
        return penalized(equations, state.full, before.beta, state.penalty, to_raw)
    if isinstance(before.bandwidth, PaperBandwidth):
        return solve_at(equations, before.bandwidth, before.beta)
    # Where a level of a few rows settles depends on the first bandwidth, so it is that of `solve`.
    rows, finest = before.bandwidth.count, before.bandwidth.finest
    bandwidth = first_bandwidth(equations, result.typical, before.beta, rows, finest)
    if equations.unread is not None:
        return settle(equations.roughly(), bandwidth, before.beta, free_rounds=0)
    return without_smoothing_bias(
        equations, settle(equations, bandwidth, before.beta, free_rounds=0), to_raw
    )


def _in_band(result: PassResult, solution: Solution) -> bool:
    """Whether the band holds the root and its kernel. Beyond it they rest on a sample, which may
    have no row there to show its noise."""
    sample, move = result.equations.sample, solution.beta - result.plane.beta
    x, edges = sample.panel.matrix, result.edges
    if result.equations.mixing is None:  # then a row that is sure to be sampled counts exactly
        edges = np.where(sample.kept * sample.counts < 1, edges, np.inf)
    left, cut = np.abs(x @ move) > edges, _KERNEL * solution.bandwidth.rows(x) > edges
    held = left.mean() <= _OUTSIDE / len(move) and cut.mean() <= _OUTSIDE
    return bool(held) and not result.equations.is_walled(solution.beta)


def _strayed(result: PassResult, solution: Solution) -> np.ndarray:
    """A covariance for a band that holds such a move again, where this one left its band."""
    sample = result.equations.sample
    moved = sample.panel.matrix @ (solution.beta - result.plane.beta)
    beyond = moved * (np.abs(moved) > result.edges) * sample.panel.row_weight
    part = invert(sample.gram) @ (beyond @ sample.panel.matrix)
    return np.outer(part, part) / 4


def _alpha_holds(result: PassResult, solution: Solution) -> bool:
    equations, plane = result.equations, result.plane
    all_tied = len(solution.tied) == len(plane.beta)  # α then jumps with every move
    if plane.correlation.structure == "independence" or plane.kernel or all_tied:
        return True
    panel, tau, dither = equations.subjects, plane.tau, equations.dither
    one, two = (sign_score(panel.residual(at.beta), tau, dither) for at in (plane, solution))
    move = solution.beta - plane.beta
    moved = np.sqrt(abs(move @ invert(solution.rounded_cov) @ move) / len(move))
    stepped = abs(equations.correlation.alpha - plane.correlation.alpha) * max(moved, 1)
    changed = np.average(np.abs(one - two), weights=panel.row_weight)
    return bool(changed < _CHANGED_SIDES and stepped < _ALPHA_STEP)


def _for_table(solution: Solution, start: Estimates, layout: Layout) -> Solution:
    """The sample's solution, with the covariance and bandwidth that it predicts for the table."""
    panel, kept, tau = start.subjects.panel, start.subjects.kept, solution.tau
    equations = Equations(panel, tau, solution.correlation, start.dither)
    h = equations.widths(solution.bandwidth)
    point = equations.narrowed(solution.beta, h, solution.narrowing)
    cov = sandwich(
        solution.inverse, equations.meat(point, solution.inverse, kept[panel.starts[:-1]])
    )
    if isinstance(solution.bandwidth, PaperBandwidth):
        bandwidth = replace(solution.bandwidth, count=layout.subjects)
        return replace(solution, cov=cov, bandwidth=bandwidth)
    unit = sandwich(equations.hat, equations.z.scaled(kept).cross(equations.z))
    unit *= tau * (1 - tau) / normal_density(tau) ** 2
    default = replace(solution.bandwidth, count=layout.rows, cov=cov, unit=unit)
    return replace(solution, cov=cov, bandwidth=default)


def _tie_ramp(solution: Solution, panel: Panel) -> float:
    """A ramp that gives tied rows on the plane about the ψ that they have at this root.

    Their signs would be all on one side, and leave the few that are returned too much to mend.
    """
    h = solution.narrowing * solution.bandwidth.rows(panel.matrix)
    on = np.abs(panel.residual(solution.beta)) < 3 * h
    order = np.argsort(h[on])
    below = np.cumsum(panel.row_weight[on][order])
    return float(_RAMP * h[on][order[np.searchsorted(below, below[-1] / 2)]]) if on.any() else 0.0
