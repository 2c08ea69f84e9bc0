"""Each subject's influence on the estimates, and the covariance between quantiles that follows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth
from spark_qrsub.stats.equations import Equations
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
    equations = Equations(panel, solution.tau, solution.correlation, dither)
    point = equations.narrowed(
        solution.beta, equations.widths(solution.bandwidth), solution.narrowing
    )
    leverage = equations.leverage(point, solution.inverse)
    leverage *= isinstance(solution.bandwidth, Bandwidth)
    bread = (to_raw @ solution.inverse).T
    absorbed = equations.z.scaled(panel.spread(np.sqrt(leverage))) @ bread
    return equations.scores(point) @ bread, absorbed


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
    taus = np.array([solution.tau for solution in solutions])
    signs = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    totals = [np.zeros((len(taus) * len(group),) * 2) for group in groups]

    def add(values: np.ndarray, factor: np.ndarray) -> None:
        for total, group in zip(totals, groups, strict=True):
            flat = values[:, :, list(group)].reshape(len(values), -1)
            total += (flat.T @ flat) * np.kron(factor, np.ones((len(group),) * 2))

    if len(taus) > 1:
        for panel, times in subjects.chunks(len(taus) * len(to_raw)):
            own, absorbed = zip(
                *(influence(panel, s, to_raw, dither) for s in solutions), strict=True
            )
            root = np.sqrt(times)[:, None, None]
            add(np.stack(own, axis=1) * root, np.ones_like(signs))
            add(np.stack(absorbed, axis=1) * panel.spread(root), signs)
        if subjects.others is not None:
            breads = np.array([to_raw @ solution.inverse for solution in solutions])
            others = subjects.others.transpose(1, 0, 2) @ breads.transpose(0, 2, 1)
            add(others.transpose(1, 0, 2), np.ones_like(signs))
    for total, group in zip(totals, groups, strict=True):
        rows, size = to_raw[list(group)], len(group)
        for k, solution in enumerate(solutions):
            block = slice(k * size, (k + 1) * size)
            total[block, block] = rows @ solution.cov @ rows.T
    return totals
