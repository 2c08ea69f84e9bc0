"""The least chance of being drawn for the subjects of a rare level or crossed cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

QUOTA = 50  # subjects a cell
_LEAST_ALLOWANCE = 2000  # subjects that may be added in all, or `size` if that is more


@dataclass(frozen=True)
class Crossing:
    """The cells of one formula term: its factors' levels, crossed with whether each of its
    dummy-like numbers is at its usual value."""

    factors: tuple[tuple[int, int], ...]  # (position in the design, count of levels)
    switches: tuple[tuple[int, float], ...]  # (position in the design, usual value)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(count for _, count in self.factors), *(2,) * len(self.switches))

    def cells(self, numbers: list[np.ndarray], codes: list[np.ndarray]) -> np.ndarray:
        """Each row's cell."""
        parts = [codes[k] for k, _ in self.factors]
        parts += [(numbers[k] != usual).astype(int) for k, usual in self.switches]
        return np.ravel_multi_index(parts, self.shape)


@dataclass(frozen=True)
class Floors:
    """A subject's probability is at least the floor of every cell that one of its rows is in."""

    crossings: tuple[Crossing, ...] = ()
    values: tuple[np.ndarray, ...] = ()  # for each crossing, by cell
    quota: int = QUOTA

    def rows(self, numbers: list[np.ndarray], codes: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self.crossings, self.values, strict=True)
        return np.max([values[c.cells(numbers, codes)] for c, values in pairs], axis=0)


def usual_value(values: np.ndarray) -> float | None:
    """For a number that acts as a dummy, the value that most rows have."""
    distinct, counts = np.unique(values, return_counts=True)
    dummy = len(distinct) <= 2 or counts.max() > 0.9 * len(values)
    return float(distinct[np.argmax(counts)]) if dummy else None


def allowed_quota(subjects: np.ndarray, expected: np.ndarray, size: int) -> int:
    """The most for each cell that keeps the total added within bounds.

    The cells have this many `subjects`, of whom the draw would take `expected` anyway.
    """
    for quota in range(QUOTA, 1, -1):
        added = np.maximum(np.minimum(subjects, quota) - expected, 0).sum()
        if added <= max(size, _LEAST_ALLOWANCE):
            return quota
    return 1
