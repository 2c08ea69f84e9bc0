"""Koenker and Machado's R¹: the share of a constant's check loss that the terms remove."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver.kernel import check_loss


def r1(panel: Panel, beta: np.ndarray, tau: float) -> float | None:
    """Over the population that the panel's weights stand for. None if y has one value."""
    y, weight = panel.y, panel.row_weight
    order = np.argsort(y)
    below = np.cumsum(weight[order])
    constant = y[order[np.searchsorted(below, tau * below[-1])]]
    null = weight @ check_loss(y - constant, tau)
    return float(1 - weight @ check_loss(panel.residual(beta), tau) / null) if null > 0 else None


def least_losses(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, total: np.ndarray, taus: Sequence[float]
) -> np.ndarray:
    """min over c of Σ w ρ_τ(y - c) for each τ, where c is an end of one of these bins of y.

    The bins are in order, and `total` is each one's Σ w y.
    """
    weight, total = (np.append(0, np.cumsum(values)) for values in (weight, total))
    constant = np.concatenate([low, high])
    under = np.concatenate([low * weight[:-1] - total[:-1], high * weight[1:] - total[1:]])
    losses = [np.min(under + tau * (total[-1] - constant * weight[-1])) for tau in taus]
    return np.maximum(losses, 0) * (low[0] < high[-1])
