"""Newton passes from a subsample's estimate to the full-data estimator.

The table is reached only through sums over blocks of whole subjects, so the same code runs on
one panel in memory and on Spark.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from spark_qrsub.options import Options
from spark_qrsub.stats.bandwidth import Bandwidth, PaperBandwidth
from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.equations import Equations, Point, check_losses, invert, sign_score
from spark_qrsub.stats.estimate import Estimates
from spark_qrsub.stats.newton import not_converged, unbalanced
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.penalty import select_linearised
from spark_qrsub.stats.pilot import Layout
from spark_qrsub.stats.solve import ROUNDS, Solution, invert_kept, settled, solve_at

_SMALL_STEP = 0.1  # standard errors
_MOST_PASSES = 30
_ADAPTING_STEPS = 6  # after these the bandwidth and α stay fixed, so that nothing can cycle
_MOST_HALVINGS = 4


@dataclass(frozen=True)
class Query:
    """Where to evaluate one quantile's equations."""

    tau: float
    beta: np.ndarray
    bandwidth: Bandwidth | PaperBandwidth
    correlation: Correlation
    inverse: np.ndarray | None  # the latest J⁻¹, for the leverage correction

    @classmethod
    def at(cls, solution: Solution, penalty: np.ndarray | None) -> Query:
        inverse = None
        if isinstance(solution.bandwidth, Bandwidth):
            inverse = invert_kept(solution.jacobian, solution.beta, penalty)
        return cls(solution.tau, solution.beta, solution.bandwidth, solution.correlation, inverse)

    def sums(self, panel: Panel) -> np.ndarray:
        """A block's share of `Sums`, flat."""
        equations = Equations(panel, self.tau, self.correlation)
        residual = panel.residual(self.beta)
        point = equations.at(self.beta, self.bandwidth.rows(panel.x), residual)
        moments = self.correlation.moments(panel, sign_score(residual, self.tau))
        meat = equations.meat(point, self.inverse)
        return Sums(point.score, equations.jacobian(point), meat, moments).flat()


@dataclass(frozen=True)
class Sums:
    score: np.ndarray
    jacobian: np.ndarray
    meat: np.ndarray
    moments: np.ndarray  # see `Correlation.moments`

    def flat(self) -> np.ndarray:
        return np.concatenate([self.score, self.jacobian.ravel(), self.meat.ravel(), self.moments])

    @classmethod
    def of(cls, flat: np.ndarray, p: int) -> Sums:
        score, jacobian, meat, moments = np.split(flat, np.cumsum([p, p * p, p * p]))
        return cls(score, jacobian.reshape(p, p), meat.reshape(p, p), moments)


class Table(Protocol):
    """The whole table, with its terms in the basis of the estimates."""

    def sums(self, queries: Sequence[Query]) -> np.ndarray:
        """One pass: the flat `Sums` of each query."""


class Blocked(ABC):
    """A `Table` that can sum any function of its blocks, as the paper's BIC needs."""

    @abstractmethod
    def total(self, of_block: Callable[[Panel], np.ndarray]) -> np.ndarray:
        """One pass: the sum of `of_block` over blocks of whole subjects."""

    def sums(self, queries: Sequence[Query]) -> np.ndarray:
        return self.total(lambda block: np.array([query.sums(block) for query in queries]))


def refine(
    start: Estimates,
    sample: Panel,
    probability: np.ndarray,
    table: Table,
    layout: Layout,
    options: Options,
) -> Estimates:
    """Go on from the unpenalized estimates of a sample (raw terms, not weighted by 1/π).

    All τ share each pass.
    """
    sample = replace(sample, x=start.basis.apply(sample.x))
    begun = [_begin(s, sample.drawn_with(probability), layout) for s in start.solutions]
    full, passes = _converge([_Walk(s, None, sample, layout) for s in begun], table)
    if options.penalty is None:
        return Estimates(start.basis, tuple(full), passes=passes)

    def losses(betas: np.ndarray, tau: float) -> np.ndarray:
        assert isinstance(table, Blocked)
        return table.total(partial(check_losses, betas=betas, tau=tau))

    paths = [select_linearised(s, partial(losses, tau=s.tau), layout, options) for s in full]
    passes += len(full) if options.literal else 0  # only the paper's BIC asks for the losses
    walks = [
        _Walk(replace(solution, beta=path.betas[path.chosen]), path.penalty, sample, layout)
        for solution, path in zip(full, paths, strict=True)
    ]
    kept, more = _converge(walks, table)
    return Estimates(start.basis, tuple(kept), tuple(paths), passes + more)


def _begin(solution: Solution, weighted: Panel, layout: Layout) -> Solution:
    """Narrow the bandwidth to the table's. Σ stays: it smooths over just the start's error."""
    if isinstance(solution.bandwidth, PaperBandwidth):
        return replace(solution, bandwidth=replace(solution.bandwidth, count=layout.subjects))
    bandwidth = replace(solution.bandwidth, count=layout.rows)
    if not bandwidth.scale.tied:
        return replace(solution, bandwidth=bandwidth)
    # On a pile of ties the root moves with the bandwidth, and the sample can follow it there.
    equations = Equations(weighted, solution.tau, solution.correlation)
    for _ in range(2):
        solution = solve_at(equations, bandwidth.given(solution.cov), solution.beta)
    return solution


def _converge(walks: Sequence[_Walk], table: Table) -> tuple[list[Solution], int]:
    passes = 0
    while moving := [walk for walk in walks if not walk.done]:
        if passes == _MOST_PASSES:
            raise not_converged(moving[0].query.tau, f"Refining, in {passes} passes,")
        totals = table.sums([walk.query for walk in moving])
        passes += 1
        for walk, total in zip(moving, totals, strict=True):
            walk.advance(total)
    return [walk.solution for walk in walks], passes


class _Anchored(Equations):
    """The table's equations near one β: exact for the sample's subjects, linear for the rest.

    The sample holds the high-leverage subjects, who make the equations curved and Σ restless.
    Following them on the driver saves passes.
    """

    def __init__(self, sample: Panel, query: Query, total: np.ndarray) -> None:
        super().__init__(sample, query.tau, query.correlation)
        self.anchor = query.beta
        self.rest = Sums.of(total - query.sums(sample), sample.terms)

    def at(self, beta: np.ndarray, h: np.ndarray, residual: np.ndarray | None = None) -> Point:
        point = super().at(beta, h, residual)
        rest = self.rest.score - self.rest.jacobian @ (beta - self.anchor)
        return replace(point, score=point.score + rest)

    def jacobian(self, point: Point) -> np.ndarray:
        return super().jacobian(point) + self.rest.jacobian

    def meat(self, point: Point, inverse: np.ndarray | None) -> np.ndarray:
        return super().meat(point, inverse) + self.rest.meat


class _Walk:
    """One quantile's Newton iteration, which halves a step that went past the root."""

    def __init__(
        self, start: Solution, penalty: np.ndarray | None, sample: Panel, layout: Layout
    ) -> None:
        self.solution, self.penalty, self.sample = start, penalty, sample
        self.query = Query.at(start, penalty)
        self.adapts = penalty is None and isinstance(start.bandwidth, Bandwidth)
        self.small_alpha = _SMALL_STEP / np.sqrt(layout.subjects)
        self.steps = self.halvings = 0
        self.done = False
        self.last: tuple[np.ndarray, np.ndarray] | None = None  # β and its unbalanced score

    def advance(self, total: np.ndarray) -> None:
        query, sums = self.query, Sums.of(total, self.sample.terms)
        left = unbalanced(sums.score, query.beta, self.penalty)
        if self.last is not None and self._overshot(left, sums.meat, *self.last):
            self.query = replace(query, beta=(query.beta + self.last[0]) / 2)
            self.halvings += 1
            return
        self.last, self.halvings = (query.beta, left), 0
        self.steps += 1
        adapting = self.adapts and self.steps < _ADAPTING_STEPS
        self.solution = solution = self._step(_Anchored(self.sample, query, total), adapting)
        self.query = Query.at(solution, self.penalty)

        # An exact fit's standard errors are below what rounding lets a step reach.
        errors = np.sqrt(np.diag(solution.cov)) + 1e-11 * np.abs(solution.beta).max()
        self.done = bool(np.all(np.abs(solution.beta - query.beta) <= _SMALL_STEP * errors))
        if adapting:
            correlation = query.correlation.estimated(sums.moments)
            self.query = replace(self.query, correlation=correlation)
            # The first pass still has the subsample's Σ in its bandwidth.
            steady = abs(correlation.alpha - query.correlation.alpha) < self.small_alpha
            self.done = self.done and steady and self.steps > 1

    def _step(self, equations: Equations, adapting: bool) -> Solution:
        solution = solve_at(equations, self.query.bandwidth, self.query.beta, self.penalty)
        for _ in range(ROUNDS if adapting else 0):
            before = solution
            solution = solve_at(equations, before.bandwidth.given(before.cov), before.beta)
            if settled(solution, before.beta, before.cov):
                break
        return solution

    def _overshot(
        self, left: np.ndarray, meat: np.ndarray, last_beta: np.ndarray, last_left: np.ndarray
    ) -> bool:
        metric = invert(meat)
        larger = left @ metric @ left > max(0.8 * (last_left @ metric @ last_left), _SMALL_STEP)
        past = (self.query.beta - last_beta) @ left < 0
        return bool(larger and past and self.halvings < _MOST_HALVINGS)
