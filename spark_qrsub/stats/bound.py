"""An upper bound on z_i that is cheap enough to compute in SQL for every row.

z_i ≤ w_i ‖R_i⁻¹ V_i^½‖₂ (Σ_j ‖M x̃_ij‖²)^½, and ‖M x̃‖² costs p² products. Keeping a few leading
eigenvectors of M'M, and raising the other eigenvalues to the largest of them, costs O(p).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.panel import Panel, row_dots
from spark_qrsub.stats.sampling import Scorer

_ROUNDING = 1.001  # SQL and NumPy add in different orders


@dataclass(frozen=True)
class Bound:
    """z_i² ≤ w_i² (a + b m_i) Σ_j q(x_ij), where, with d = x - centre,
    q(x) = ‖diagonal ∘ d‖² + ‖directions d‖²."""

    centre: np.ndarray  # (p,)
    diagonal: np.ndarray  # (p,)
    directions: np.ndarray  # (k, p)
    gain: tuple[float, float]  # (a, b)

    def row_terms(self, x: np.ndarray) -> np.ndarray:
        d = x - self.centre
        plain, along = d * self.diagonal, d @ self.directions.T
        return row_dots(plain, plain) + row_dots(along, along)

    def by_subject(self, panel: Panel) -> np.ndarray:
        """The bound from all of a subject's rows."""
        a, b = self.gain
        summed = panel.total(self.row_terms(panel.x))
        return panel.weight * np.sqrt((a + b * panel.visits) * summed)

    def row_factor(self, longest: int) -> float:
        """z_i² ≤ w_i² · this · max_j q(x_ij), so that rows can be tested one at a time."""
        a, b = self.gain
        return (a + b * longest) * longest

    def by_row(self, panel: Panel, longest: int) -> np.ndarray:
        """The looser bound from a subject's largest row."""
        largest = np.maximum.reduceat(self.row_terms(panel.x), panel.starts[:-1])
        return panel.weight * np.sqrt(self.row_factor(longest) * largest)


def bounds(scorer: Scorer, most_directions: int) -> Iterator[Bound]:
    """Ever tighter and dearer bounds: with no direction, with one, and so on."""
    basis = scorer.basis
    matrix = scorer.matrix / basis.scale
    norm = np.linalg.norm(matrix, axis=0)
    _, singular, vectors = np.linalg.svd(matrix / norm)
    values = np.append(singular**2, 0.0)
    a, b = scorer.gain()
    gain = a * _ROUNDING, b * _ROUNDING
    for k in range(min(most_directions, len(singular)) + 1):
        directions = np.sqrt(values[:k] - values[k])[:, None] * vectors[:k] * norm
        yield Bound(basis.centre, np.sqrt(values[k]) * norm, directions, gain)
