"""The data of the paper's Scenarios I to IV, and one harder panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, stdtrit

from spark_qrsub.stats.panel import Panel, starts_of
from spark_qrsub.stats.solver.correlation import Correlation

# The errors' true correlation, and whether they are t₃ rather than normal.
SCENARIOS = {
    "I": ("ar1", False),
    "II": ("ar1", True),
    "III": ("exchangeable", False),
    "IV": ("exchangeable", True),
}
_SIGNAL = (1.0, 1.5, 1.0, 1.5, 1.0)


@dataclass(frozen=True)
class Scenario:
    """y = x'β + ε, with no intercept and ε shifted so that its τ-quantile is zero."""

    name: str = "I"
    covariates: int = 5
    visits: int = 5
    tau: float = 0.5
    heavy: bool = True  # t₂ covariates, as in the paper; otherwise normal

    @property
    def beta(self) -> np.ndarray:
        return np.array((_SIGNAL + (0.0,) * self.covariates)[: self.covariates])

    def draw(self, subjects: int, rng: np.random.Generator) -> Panel:
        """A t₂ divisor is drawn for each row of covariates, a t₃ one for each subject's errors."""
        structure, heavy_errors = SCENARIOS[self.name]
        shape = (subjects, self.visits)
        x = rng.standard_normal((*shape, self.covariates)) @ _root("ar1", self.covariates)
        if self.heavy:
            x /= np.sqrt(rng.chisquare(2, (*shape, 1)) / 2)
        errors = rng.standard_normal(shape) @ _root(structure, self.visits)
        if heavy_errors:
            errors /= np.sqrt(rng.chisquare(3, (subjects, 1)) / 3)
        errors -= stdtrit(3, self.tau) if heavy_errors else ndtri(self.tau)
        return Panel.balanced(x, x @ self.beta + errors)


def skewed_panel(
    subjects: int, rng: np.random.Generator
) -> tuple[Panel, Callable[[float], np.ndarray]]:
    """A harder panel than the paper's, and its true coefficients as a function of τ.

    y = 1 + 2 x₁ - x₂ + x₃ / 2 + (1 + x₁) ε, where ε is exponential with an AR(1) Gaussian copula,
    x₁ is uniform on (0, 2), x₂ is a subject's fixed 0 or 1, and x₃ is normal. One visit in five
    is missed.
    """
    shape = (subjects, 6)
    group = np.broadcast_to(rng.random((subjects, 1)) < 0.4, shape)
    x = np.stack([np.ones(shape), rng.uniform(0, 2, shape), group, rng.standard_normal(shape)], -1)
    errors = -log_ndtr(rng.standard_normal(shape) @ _root("ar1", shape[1]))
    location, spread = np.array([1, 2, -1, 0.5]), np.array([1, 1, 0, 0])
    y = x @ location + (x @ spread) * errors
    seen = rng.random(shape) > 0.2
    owner, wave = np.nonzero(seen)
    starts = starts_of(owner)
    panel = Panel(x[seen], y[seen], starts, wave, np.ones(len(starts) - 1))
    return panel, lambda tau: location - spread * np.log1p(-tau)


def _root(structure: str, size: int) -> np.ndarray:
    return np.linalg.cholesky(Correlation(structure, size, 0.5).matrix(np.arange(size))).T
