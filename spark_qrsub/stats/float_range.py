"""Whether a double can hold the variances of a fit."""

from __future__ import annotations

import numpy as np

_MOST_DIGITS = 150  # either side of the point; a variance has twice as many, and a double 308


class OutOfRange(ArithmeticError):
    """The units of a term, or of the response if `term` is None. The caller knows the names."""

    def __init__(self, term: int | None) -> None:
        super().__init__(term)
        self.term = term


def check_range(y: np.ndarray, scale: np.ndarray) -> None:
    """`scale` has each term's spread. A coefficient is of the size of y's spread over that."""
    apart = np.abs(y - np.median(y))
    if not apart.any():
        return
    digits = np.log10(np.median(apart[apart > 0]))
    if abs(digits) > _MOST_DIGITS:
        raise OutOfRange(None)
    if len(beyond := np.flatnonzero(np.abs(digits - np.log10(scale)) > _MOST_DIGITS)):
        raise OutOfRange(int(beyond[0]))
