"""Step 3 of Algorithm 1, and Algorithm 2: every quantile's estimate from one subsample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_qrsub.options import Options
from spark_qrsub.stats.bandwidth import PaperBandwidth
from spark_qrsub.stats.basis import Basis, RankDeficient, dependences, gram
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.penalty import Path, select
from spark_qrsub.stats.pilot import Layout, Pilot
from spark_qrsub.stats.solve import Solution, solve


@dataclass(frozen=True)
class Estimates:
    """A solution for each τ, and a path for each if penalized, for the terms of `basis`."""

    basis: Basis
    solutions: tuple[Solution, ...]
    paths: tuple[Path, ...] = ()
    passes: int = 0  # over the whole table, when refined

    @property
    def coefficients(self) -> np.ndarray:
        """(quantiles, p), for the raw terms."""
        return np.array([solution.beta for solution in self.solutions]) @ self.basis.to_raw.T

    @property
    def covariances(self) -> np.ndarray:
        """(quantiles, p, p), for the raw terms."""
        to_raw = self.basis.to_raw
        return np.array([to_raw @ solution.cov @ to_raw.T for solution in self.solutions])


def estimate(sample: Panel, pilot: Pilot, layout: Layout, options: Options) -> Estimates:
    """Solve on a sample of raw terms, already weighted by 1/π. Raises `RankDeficient`.

    When refining, the penalty waits for the full data.
    """
    basis = Basis.of(sample.x, layout.intercept)
    panel = replace(sample, x=basis.apply(sample.x))
    if found := dependences(gram(panel), basis):
        raise RankDeficient(found, basis)
    literal = PaperBandwidth(basis, min(options.size, layout.subjects)) if options.literal else None
    solutions = []
    for k, tau in enumerate(options.tau):
        start = None if pilot.starts is None else np.linalg.solve(basis.to_raw, pilot.starts[k])
        solutions.append(solve(panel, tau, pilot.correlations[k], literal, start))
    if options.penalty is None or (options.refine and options.size < layout.subjects):
        return Estimates(basis, tuple(solutions))
    kept, paths = zip(*(select(panel, full, layout, options) for full in solutions), strict=True)
    return Estimates(basis, kept, paths)
