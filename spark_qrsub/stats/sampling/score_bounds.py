"""An upper bound on z_i that is cheap enough to compute in SQL for every row.

z_i ≤ ‖R_i⁻¹ V_i^½‖₂ (Σ_j w_ij² ‖M x̃_ij‖²)^½, and a `Form` q bounds ‖M x̃‖².

That needs W_i to commute with R_i. Where it does not, W_i is split into the midpoint of the
subject's weights and a remainder, which is at most half their range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.quadratic_bounds import Form, upper_forms
from spark_qrsub.stats.sampling.probabilities import Scorer

_ROUNDING = 1.001  # SQL and NumPy add in different orders


@dataclass(frozen=True)
class Bound:
    """z_i² ≤ (a + b m_i) Σ_j w_ij² q(x_ij), or with `ends`, (c min_j w + d max_j w)² Σ_j q."""

    form: Form  # q, of the raw terms
    gain: tuple[float, float]  # (a, b)
    ends: tuple[float, float] | None = None  # (c, d)

    def by_subject(self, panel: Panel) -> np.ndarray:
        """The bound from all of a subject's rows."""
        (a, b), q, weight = self.gain, self.form.rows(panel.x), panel.row_weight
        if self.ends is None:
            return np.sqrt((a + b * panel.visits) * panel.total(weight**2 * q))
        low, high = (end.reduceat(weight, panel.starts[:-1]) for end in (np.minimum, np.maximum))
        return (self.ends[0] * low + self.ends[1] * high) * np.sqrt(panel.total(q))

    def row_factor(self, longest: int) -> float:
        """z_i² ≤ this · max_j w_ij² q(x_ij), so that rows can be tested one at a time."""
        a, b = self.gain
        return (a + b * longest) * longest

    def by_row(self, panel: Panel, longest: int) -> np.ndarray:
        """The looser bound from a subject's largest row. It does not hold with `ends`."""
        terms = panel.row_weight**2 * self.form.rows(panel.x)
        return np.sqrt(self.row_factor(longest) * np.maximum.reduceat(terms, panel.starts[:-1]))


def bounds(scorer: Scorer, most_directions: int, uneven: bool = False) -> Iterator[Bound]:
    """Ever tighter and dearer bounds: with no direction, with one, and so on.

    `uneven` says whether any subject of the table has rows of different weights.
    """
    a, b = (part * _ROUNDING for part in scorer.gain())
    ends = None
    if uneven and scorer.correlation.alpha != 0:
        middle, rest = a**0.5, (scorer.uneven_gain() * _ROUNDING) ** 0.5
        ends = (middle - rest) / 2, (middle + rest) / 2
    for form in upper_forms(scorer.matrix.T @ scorer.matrix, most_directions):
        yield Bound(form.raw(scorer.basis), (a, b), ends)
