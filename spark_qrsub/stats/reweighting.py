"""Whether a working correlation changed what is estimated, and not just how precisely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.equations import Equations
from spark_qrsub.stats.influence import Subjects, influence
from spark_qrsub.stats.matrix import quadratic
from spark_qrsub.stats.newton import find_root
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solve import Solution, with_sandwich

_FALSE_ALARMS = 0.01  # of fits, over all terms and quantiles
# Where the two fits are nearly the same estimator, their difference has no first-order noise.
_LEAST_NOISE = 0.2  # standard errors


@dataclass(frozen=True)
class Comparison:
    """The same subjects fitted under independence."""

    independent: Solution
    differing: tuple[int, ...]  # raw terms


def compare(
    panel: Panel, solution: Solution, to_raw: np.ndarray, dither: float, quantiles: int
) -> Comparison:
    """Both fits have a score for each subject, so their difference has its own sandwich."""
    independence = Correlation("independence", solution.correlation.longest)
    equations = Equations(panel, solution.tau, independence, dither)
    h = equations.widths(solution.bandwidth)
    beta = find_root(equations, solution.beta, solution.narrowing * h)
    other = with_sandwich(equations, solution.bandwidth, h, beta, None, solution.narrowing)

    subjects = Subjects.all_of(panel)
    first, second = (influence(subjects, s, to_raw, dither) for s in (solution, other))
    own, absorbed = (np.sum((a - b) ** 2, axis=0) for a, b in zip(first, second, strict=True))
    noise = own + solution.tau * (1 - solution.tau) * absorbed
    noise += _LEAST_NOISE**2 * quadratic(to_raw, solution.cov)
    critical = stdtrit(panel.subjects - 1, _FALSE_ALARMS / (2 * len(to_raw) * quantiles))
    differs = (to_raw @ (solution.beta - beta)) ** 2 > critical**2 * noise
    differs[list(solution.tied)] = False
    return Comparison(other, tuple(np.flatnonzero(differs).tolist()))
