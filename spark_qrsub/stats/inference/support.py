"""How many subjects a hypothesis rests on.

A sandwich is a sum over subjects, and is as noisy as the few that dominate it: for a rare level,
that level's own. Here b_ij is subject i's share in the variance of coefficient j, worked out from
the design alone, for errors with a correlation of one half within a subject.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.inference.influence import Subjects
from spark_qrsub.stats.solver.equations import invert


@dataclass(frozen=True)
class Support:
    rows: float  # as many of equal weight would give the same precision
    subjects: np.ndarray  # (p,) 1 / Σ_i b_ij²
    # (p, p) Σ_i b_ij b_il, once the terms of each factor are uncorrelated. A test of a whole
    # factor then does not depend on its reference level.
    overlap: np.ndarray

    @classmethod
    def of(
        cls, sample: Subjects, to_raw: np.ndarray, together: Sequence[tuple[int, ...]]
    ) -> Support:
        """From the subjects behind the sandwich. `together` has the raw terms of each factor."""
        panel = sample.panel
        x = panel.matrix.scaled(panel.row_weight * np.sqrt(sample.kept))
        sums, bread = panel.total(x), invert(sample.gram) @ to_raw.T

        def shares() -> np.ndarray:
            variance = panel.total(np.square(x @ bread)) + np.square(sums @ bread)
            return variance / variance.sum(axis=0)

        # Subjects who share a bucket make the sandwich as noisy as one more term in Σ b² would.
        shared = max((1 / len(summed.scores) for summed in sample.summed.values()), default=0.0)
        b = shares()
        subjects = 1 / (np.sum(b**2, axis=0) + shared)
        if factors := [list(group) for group in together if len(group) > 1]:
            meat = x.cross(x) + sums.T @ sums
            for group in factors:
                own = bread[:, group]
                bread[:, group] = own @ _whitener(own.T @ meat @ own)
            b = shares()
        count = panel.row_weight.sum() ** 2 / (panel.row_weight @ sample.own_weight)
        return cls(float(count), subjects, b.T @ b + shared)

    def behind(self, load: np.ndarray) -> float:
        """The subjects behind restrictions of which `load[j]` fall on term j.

        It is the size of an even sample whose covariance would be as noisy, by the moments of the
        Wishart distribution, as in Tipton and Pustejovsky's test for clustered data.
        """
        q, root = load.sum(), np.sqrt(load)
        return float(q * (q + 1) / (load @ self.overlap @ load + root @ self.overlap @ root))


def _whitener(cov: np.ndarray) -> np.ndarray:
    """W with W' cov W = I that moves each term least."""
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T / scale[:, None]
