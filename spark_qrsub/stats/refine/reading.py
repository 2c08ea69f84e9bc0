"""Whether a root that was found on one pass's rows holds for the whole table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_qrsub.stats.matrix import Matrix
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine.condensed import CondensedEquations
from spark_qrsub.stats.refine.request import Plane
from spark_qrsub.stats.solver.bandwidth import PaperBandwidth
from spark_qrsub.stats.solver.equations import Equations, invert
from spark_qrsub.stats.solver.solve import Solution

_ALPHA_STEP = 0.02  # the most by which α may change, times the root's move in standard errors
_ALPHA_ERROR = 0.003
_CHANGED_SIDES = 0.004  # of the rows; if more have, a sample cannot show that α stayed
_KERNEL = 2.5  # bandwidths


@dataclass(frozen=True)
class Reading:
    """One pass, as one quantile sees it."""

    equations: CondensedEquations
    plane: Plane
    certain: np.ndarray
    probes: Matrix  # some rows' terms
    edges: np.ndarray  # how far the band reaches at each
    room: bool  # whether another pass could return more rows

    def reach_used(self, beta: np.ndarray) -> float:
        """Below 1, no summed row has changed sides."""
        move = beta - self.plane.beta
        return float(np.sqrt(abs(move @ invert(self.certain) @ move)))

    def holds_kernel(self, solution: Solution) -> bool:
        """Whether the band has the rows that the root's Jacobian needs."""
        moved = np.abs(self.probes @ (solution.beta - self.plane.beta))
        needed = moved + _KERNEL * solution.bandwidth.rows(self.probes)
        return bool(np.mean(needed > self.edges) < 0.02)

    def near_floor(self, solution: Solution) -> bool:
        """Whether the root moved so little that a closer plane would not spare many rows."""
        moved = np.abs(self.probes @ (solution.beta - self.plane.beta))
        return bool(np.median(moved / solution.bandwidth.rows(self.probes)) < 0.15 or solution.tied)

    def alpha_holds(self, solution: Solution, subjects: Panel) -> bool:
        """Whether the α that the pass measured at the plane will do for this root."""
        equations, before = self.equations, self.plane.correlation
        if before.structure == "independence" or isinstance(self.plane.bandwidth, PaperBandwidth):
            return True
        sample = Equations(subjects, equations.tau, before, equations.dither)
        one, two = (sample.updated(at).correlation.alpha for at in (self.plane.beta, solution.beta))
        moved = np.abs(solution.beta - self.plane.beta) / np.sqrt(np.diag(solution.rounded_cov))
        stepped = abs(equations.correlation.alpha - before.alpha) * max(moved.mean(), 1)
        sides = [subjects.residual(at) > 0 for at in (self.plane.beta, solution.beta)]
        close = np.mean(sides[0] != sides[1]) < _CHANGED_SIDES
        return bool(close and abs(one - two) < _ALPHA_ERROR and stepped < _ALPHA_STEP)
