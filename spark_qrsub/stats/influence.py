"""Each subject's influence on the estimates, and the covariance between quantiles that follows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth
from spark_qrsub.stats.equations import Equations
from spark_qrsub.stats.matrix import Matrix
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solve import Solution

_CHUNK_VALUES = 4e6


@dataclass(frozen=True)
class Subjects:
    """The subjects behind the middle of the sandwich, which is Σ times · s s' + Σ o o'."""

    panel: Panel  # in the basis, and weighted as in the equations
    times: np.ndarray  # (n,)
    stands_for: np.ndarray  # (n,) how many subjects of the fit each represents
    others: np.ndarray | None = None  # o, (subjects, quantiles, p): scores without their rows

    @classmethod
    def all_of(cls, panel: Panel) -> Subjects:
        return cls(panel, np.ones(panel.subjects), np.ones(panel.subjects))

    @cached_property
    def population(self) -> Panel:
        """Weighted to stand for every subject."""
        return self.panel.drawn_with(1 / self.stands_for)

    def chunks(self, values_a_row: int) -> Iterator[tuple[Panel, np.ndarray]]:
        """Panels of bounded size, with their `times`."""
        count = int(np.ceil(self.panel.rows * values_a_row / _CHUNK_VALUES))
        if count <= 1:
            yield self.panel, self.times
            return
        for chosen in np.array_split(np.arange(self.panel.subjects), min(count, len(self.times))):
            yield self.panel.take(chosen), self.times[chosen]


def influence(
    panel: Panel, solution: Solution, to_raw: np.ndarray, dither: float
) -> tuple[np.ndarray, np.ndarray]:
    """J⁻¹ s_i for each subject, and √ℓ_i J⁻¹ z_ij for each row, in raw terms.

    The second, times τ(1 - τ), is the variance that the fit absorbed (`Equations.meat`).
    """
    scores, z, root = _parts(panel, solution, dither)
    bread = (to_raw @ solution.inverse).T
    return scores @ bread, z.scaled(root) @ bread


def _parts(
    panel: Panel, solution: Solution, dither: float
) -> tuple[np.ndarray, Matrix, np.ndarray]:
    """s_i, z_ij, and √ℓ_i for each row, which is zero unless the subject has one near the plane."""
    equations = Equations(panel, solution.tau, solution.correlation, dither)
    h = equations.widths(solution.bandwidth)
    point = equations.narrowed(solution.beta, h, solution.narrowing)
    leverage = equations.leverage(point, solution.inverse)
    leverage *= isinstance(solution.bandwidth, Bandwidth)
    return equations.scores(point), equations.z, panel.spread(np.sqrt(leverage))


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
        for panel, times in subjects.chunks(len(solutions) * len(to_raw)):
            scores, z, roots = zip(*(_parts(panel, s, dither) for s in solutions), strict=True)
            add(np.array(scores) * np.sqrt(times)[:, None])
            counted = panel.spread(times)
            for a, b in combinations(range(len(solutions)), 2):
                weight = counted * roots[a] * roots[b]
                both = np.flatnonzero(weight)
                put_back(a, b, z[a].take(both).scaled(weight[both]).cross(z[b].take(both)))
        if subjects.others is not None:
            add(subjects.others.transpose(1, 0, 2))
    for total, group in zip(totals, groups, strict=True):
        rows, size = to_raw[list(group)], len(group)
        for k, solution in enumerate(solutions):
            block = slice(k * size, (k + 1) * size)
            total[block, block] = rows @ solution.cov @ rows.T
    return totals
