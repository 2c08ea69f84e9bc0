"""Each subject's influence on the estimates, and the covariance between quantiles that follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from spark_qrsub.stats.basis import gram
from spark_qrsub.stats.matrix import Matrix
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver.bandwidth import Bandwidth
from spark_qrsub.stats.solver.correlation import Correlation
from spark_qrsub.stats.solver.equations import Equations
from spark_qrsub.stats.solver.solve import Solution

_CHUNK_VALUES = 4e6


@dataclass(frozen=True)
class Summed:
    """One quantile's scores, where they were summed over a table that is not at hand."""

    scores: np.ndarray  # (buckets, p), each of the subjects whose keys end in those bits
    mixing: np.ndarray | None  # T, with xT standing in for a row of R⁻¹X


@dataclass(frozen=True)
class Subjects:
    """The subjects behind a fit: all their rows, or a sample of the rows and the summed scores."""

    panel: Panel  # in the basis, and weighted to stand for every row of the table
    kept: np.ndarray  # (N,) each row here stands for 1 / kept rows of the fit
    keys: np.ndarray | None = None  # (n,), with `summed`
    summed: dict[float, Summed] = field(default_factory=dict)  # by τ
    copies: float = 1.0  # a subject's equal rows are sampled as one, so many on average

    @classmethod
    def all_of(cls, panel: Panel) -> Subjects:
        return cls(panel, np.ones(panel.rows))

    @property
    def population(self) -> Panel:
        return self.panel

    @cached_property
    def own_weight(self) -> np.ndarray:
        """Each row's in the equations."""
        return self.panel.row_weight * self.kept

    @cached_property
    def gram(self) -> np.ndarray:
        return gram(self.panel)

    @cached_property
    def squared_gram(self) -> np.ndarray:
        """Σ w² x x' over the rows of the fit."""
        x = self.panel.matrix
        return x.scaled(self.panel.row_weight * self.own_weight).cross(x)

    def sampled_equations(self, tau: float, mixing: np.ndarray | None, dither: float) -> Equations:
        """On a sample of rows, which has too few of a subject's for its R⁻¹."""
        equations = Equations(self.panel, tau, Correlation("independence", 1), dither)
        if mixing is not None:
            equations.z = Matrix.of(equations.z @ mixing)
        return equations

    def equations(self, solution: Solution, dither: float = 0.0) -> Equations:
        if summed := self.summed.get(solution.tau):
            return self.sampled_equations(solution.tau, summed.mixing, dither)
        return Equations(self.panel, solution.tau, solution.correlation, dither)

    def parts(self, solution: Solution, dither: float) -> tuple[np.ndarray, Matrix, np.ndarray]:
        """The scores of the subjects or buckets; and z_ij and √ℓ_i for each row, which is zero
        unless the subject has a row near the plane."""
        equations, summed = self.equations(solution, dither), self.summed.get(solution.tau)
        h = equations.widths(solution.bandwidth)
        point = equations.narrowed(solution.beta, h, solution.narrowing)
        leverage = equations.leverage(point, solution.inverse)
        leverage *= isinstance(solution.bandwidth, Bandwidth)
        scores = summed.scores if summed else equations.scores(point)
        return scores, equations.z, np.sqrt(self.panel.spread(leverage) * self.kept)

    def chunks(self, values_a_row: int) -> list[Subjects]:
        """Of bounded size. A sample of rows is bounded already."""
        count = int(np.ceil(self.panel.rows * values_a_row / _CHUNK_VALUES))
        if count <= 1 or self.summed:
            return [self]
        chosen = np.array_split(np.arange(self.panel.subjects), min(count, self.panel.subjects))
        return [Subjects.all_of(self.panel.take(own)) for own in chosen]


def influence(
    subjects: Subjects, solution: Solution, to_raw: np.ndarray, dither: float
) -> tuple[np.ndarray, np.ndarray]:
    """J⁻¹ s_i for each subject or bucket, and √ℓ_i J⁻¹ z_ij for each row, in raw terms.

    The second, times τ(1 - τ), is the variance that the fit absorbed (`Equations.absorbed`).
    """
    scores, z, root = subjects.parts(solution, dither)
    bread = (to_raw @ solution.inverse).T
    return scores @ bread, z.scaled(root) @ bread


def joint_covariances(
    subjects: Subjects,
    solutions: Sequence[Solution],
    to_raw: np.ndarray,
    dither: float,
    groups: Sequence[Sequence[int]],
) -> list[np.ndarray]:
    """For each group of raw terms, the covariance over (τ, term).

    Block (a, b) is J_a⁻¹ (Σ s_ia s_ib') J_b⁻ᵀ. What leverage absorbed is put back with the
    covariance of one row's signs, min(τ_a, τ_b) - τ_a τ_b.
    """
    breads = np.array([to_raw @ solution.inverse for solution in solutions])
    totals = [np.zeros((len(solutions) * len(group),) * 2) for group in groups]

    def add(scores: np.ndarray) -> None:
        """(quantiles, subjects, p)."""
        values = (scores @ breads.transpose(0, 2, 1)).transpose(1, 0, 2)
        for total, group in zip(totals, groups, strict=True):
            flat = values[:, :, list(group)].reshape(len(values), -1)
            total += flat.T @ flat

    def put_back(a: int, b: int, absorbed: np.ndarray) -> None:
        one, two = solutions[a].tau, solutions[b].tau
        block = (min(one, two) - one * two) * breads[a] @ absorbed @ breads[b].T
        for total, group in zip(totals, groups, strict=True):
            left, right = (slice(k * len(group), (k + 1) * len(group)) for k in (a, b))
            total[left, right] += block[np.ix_(group, group)]
            total[right, left] = total[left, right].T

    if len(solutions) > 1:
        for chunk in subjects.chunks(len(solutions) * len(to_raw)):
            scores, z, roots = zip(*(chunk.parts(s, dither) for s in solutions), strict=True)
            add(np.array(scores))
            for a, b in combinations(range(len(solutions)), 2):
                weight = roots[a] * roots[b]
                both = np.flatnonzero(weight)
                put_back(a, b, z[a].take(both).scaled(weight[both]).cross(z[b].take(both)))
    for total, group in zip(totals, groups, strict=True):
        rows, size = to_raw[list(group)], len(group)
        for k, solution in enumerate(solutions):
            block = slice(k * size, (k + 1) * size)
            total[block, block] = rows @ solution.cov @ rows.T
    return totals
