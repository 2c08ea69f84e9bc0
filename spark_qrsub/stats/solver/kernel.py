"""ψ as a function of the residual: plain, dithered and smoothed.

Dithering adds to y a uniform noise of width d. Averaged over that noise, the indicator becomes a
ramp from -d/2 to d/2, so nothing is drawn. Smoothing adds a normal noise of deviation h likewise.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

REACH = 7.5  # bandwidths beyond which Φ is within 1e-13 of 0 or 1
_NO_RAMP = 1e-4  # d / h below which the ramp changes ψ by less than rounding in its formula does


def sign_score(residual: np.ndarray, tau: float, dither: float = 0.0) -> np.ndarray:
    """ψ = τ - P(ε + U ≤ 0)."""
    if dither:
        return tau - np.clip(0.5 - residual / dither, 0, 1)
    return tau - (residual <= 0)


def check_loss(residual: np.ndarray, tau: float, dither: float = 0.0) -> np.ndarray:
    """E ρ_τ(ε + U)."""
    loss = residual * sign_score(residual, tau)
    if dither:
        loss += np.maximum(dither / 2 - np.abs(residual), 0) ** 2 / (2 * dither)
    return loss


def smoothed(
    residual: np.ndarray, h: np.ndarray, dither: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """P(ε + U + hZ > 0), and its derivative in ε."""
    if not dither:
        u = residual / h
        return ndtr(u), _normal_density(u) / h
    width = np.maximum(dither, _NO_RAMP * h)
    # On the negative side both ends of the ramp are small numbers, whose difference keeps digits.
    top, bottom = (width / 2 - np.abs(residual)) / h, (-width / 2 - np.abs(residual)) / h
    high, low = ndtr(top), ndtr(bottom)
    area = top * high - bottom * low + _normal_density(top) - _normal_density(bottom)
    tail = area * h / width
    return np.where(residual > 0, 1 - tail, tail), (high - low) / width


def _normal_density(u: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * u * u) / np.sqrt(2 * np.pi)
