"""Koenker and Machado's R¹: the share of a constant's check loss that the terms remove."""

from __future__ import annotations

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
