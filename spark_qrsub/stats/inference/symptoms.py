"""Measures of how far a solution can be trusted."""

from __future__ import annotations

import numpy as np

from spark_qrsub.stats.inference.influence import Subjects, influence
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solver.equations import invert
from spark_qrsub.stats.solver.solve import Solution

FEW_SCORING = 4  # `scoring_subjects` below which a standard error is in doubt


def deciding_subjects(subjects: Subjects, solution: Solution, to_raw: np.ndarray) -> np.ndarray:
    """For each raw term, the effective number of subjects behind its estimate.

    The shares come from the covariates alone: a subject that decides a coefficient has no residual.
    """
    equations = subjects.equations(solution)
    shares = (equations.z @ (to_raw @ invert(equations.information)).T) ** 2
    return kish(subjects.panel.total(shares, subjects.kept))


def scoring_subjects(
    subjects: Subjects, solution: Solution, to_raw: np.ndarray, dither: float
) -> np.ndarray:
    """The same from the subjects' scores. In a tail, only those who reach it have much of one."""
    own, absorbed = influence(subjects, solution, to_raw, dither)
    shares, keys = own**2, subjects.keys
    places = np.arange(len(own)) if keys is None else keys & (len(own) - 1)
    np.add.at(shares, places, solution.tau * (1 - solution.tau) * subjects.panel.total(absorbed**2))
    return kish(shares)


def kish(shares: np.ndarray) -> np.ndarray:
    """(Σ v)² / Σ v² over the subjects' shares v of each term's variance; infinite without one.

    From buckets, or a sample that favours high leverage, it falls short only where it is large.
    """
    largest = shares.max(axis=0)
    shares = shares / np.where(largest > 0, largest, 1)
    counts = shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), 1)
    return np.where(largest > 0, counts, np.inf)


def refining_gain(
    subjects: Subjects,
    solution: Solution,
    probability: np.ndarray,
    to_raw: np.ndarray,
    dither: float,
) -> np.ndarray:
    """For each raw term in a subsample's fit, its standard error over the whole table's.

    A score weighted by 1/π has the square s²/π², and stands for 1/π subjects with s² each.
    """
    shares = influence(subjects, solution, to_raw, dither)[0][: len(probability)] ** 2
    shares = shares[:, shares.any(axis=0)]
    return np.sqrt(shares.sum(axis=0) / (probability @ shares))


def fits_exactly(panel: Panel, solution: Solution) -> bool:
    """Whether nine rows in ten lie on the fitted plane, to within rounding."""
    middle = np.median(panel.y)
    size = 1e-9 * np.median(np.abs(panel.y - middle)) + 1e-12 * abs(middle) or 1e-12
    residual = panel.residual(solution.beta)
    return bool(np.quantile(np.abs(residual - np.median(residual)), 0.9) < size)
