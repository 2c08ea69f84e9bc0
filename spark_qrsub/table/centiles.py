"""Where a row's response lies among its fitted quantiles, as values for either engine."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from spark_qrsub.formula import values as v

NAMES = ("centile", "z_score", "beyond")
_DEGREE = 18  # a lower one would shorten the SQL, and part the engines in the last digits


def z_score(y: str, quantiles: Sequence[str], taus: Sequence[float]) -> str:
    """Linear between the normal scores of neighbouring τ, and constant beyond the outermost.

    A response that equals several quantiles takes the middle of their scores.
    """
    scores, parts = ndtri(taus), []
    for (low, high), rise in zip(pairwise(quantiles), np.diff(scores), strict=True):
        within = v.times(v.literal(rise), v.over(v.minus(y, low), v.minus(high, low)))
        sides = [(v.less(y, low), v.ZERO), (v.less(high, y), v.literal(rise))]
        parts.append(v.case([*sides, (v.less(low, high), within)], v.literal(rise / 2)))
    known = v.all_of([v.finite(y), v.finite(quantiles[0])])
    return v.case([(known, v.total([v.literal(scores[0]), *parts]))], v.NO_NUMBER)


def columns(y: str, quantiles: Sequence[str], taus: Sequence[float], z: str) -> list[str]:
    """Those of `NAMES`, given the `z_score`."""
    sides = v.less(y, quantiles[0]), v.less(quantiles[-1], y)
    below, above = (v.all_of([v.finite(z), side]) for side in sides)
    least, most = (v.literal(round(100 * tau, 12)) for tau in (taus[0], taus[-1]))
    centile = v.case([(below, least), (above, most)], v.times(v.literal(100.0), _normal_cdf()(z)))
    return [
        centile,
        z,
        v.case([(below, v.literal("below")), (above, v.literal("above"))], v.NO_TEXT),
    ]


@cache
def _normal_cdf() -> v.Operation:
    """Spark has none. Φ(-|z|) exp(z² / 2) is nearly a polynomial in (|z| - 4) / (|z| + 4)."""
    fitted = np.polynomial.chebyshev.chebinterpolate(
        lambda u: erfcx(4 * (1 + u) / (1 - u) / np.sqrt(2)) / 2, _DEGREE
    )
    series = "0D"
    for coefficient in np.polynomial.chebyshev.cheb2poly(fitted)[::-1]:
        series = f"({series} * (1D - 8D / (abs({{0}}) + 4D)) + {v.literal(coefficient)})"
    tail = f"(exp(-0.5D * {{0}} * {{0}}) * {series})"
    return v.Operation(f"(if({{0}} > 0, 1D, 0D) + if({{0}} > 0, -1D, 1D) * {tail})", ndtr)
