"""A confidence interval for a share of rows that come in clusters."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

_ROUNDING = 1e-12  # of the variance that fully alike rows would give


def share_interval(
    share: np.ndarray,
    spread: np.ndarray,
    even: np.ndarray,
    clusters: np.ndarray,
    rows: np.ndarray,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's, for as many independent rows as would give the clustered variance.

    With a cluster's weight W_g, of which B_g counts, `spread` is Σ (B_g - share W_g)² / W² and
    `even` is W² / Σ W_g². The variance is G / (G - 1) times the spread, on t with G - 1 degrees of
    freedom. Where the clusters show no spread, as at a share of 0, each counts as one row.
    """
    df, binomial = np.where(clusters > 1, clusters - 1, np.nan), share * (1 - share)
    varies = (spread * even > _ROUNDING) & (binomial > 0)
    size = np.where(varies, binomial * df / (df + 1) / np.where(varies, spread, 1), even)
    pull = stdtrit(df, (1 + level) / 2) ** 2 / np.minimum(size, rows)
    centre, margin = share + pull / 2, np.sqrt(pull * np.maximum(binomial, 0) + pull**2 / 4)
    return np.maximum((centre - margin) / (1 + pull), 0), np.minimum(
        (centre + margin) / (1 + pull), 1
    )
