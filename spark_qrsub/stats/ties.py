"""Tied responses: which standard errors they spoil, and the grid that they lie on."""

from __future__ import annotations

import numpy as np

from spark_qrsub.stats.basis import gram
from spark_qrsub.stats.equations import Equations, sandwich
from spark_qrsub.stats.kernel import smoothed
from spark_qrsub.stats.matrix import Rows, quadratic
from spark_qrsub.stats.norms import Penalty
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.solve import Solution, invert_kept

_LEAST_PILE = 5  # rows
_WIDER, _WIDEST = 2.5, 3.5  # times the bandwidth
_UNSTABLE = 1.5  # the factor by which that may change a standard error
_LEANING = 0.2  # share of a term's information


def near_rows(panel: Panel, beta: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows near the plane, and whether each shares its response with several others."""
    near = np.flatnonzero(np.abs(panel.residual(beta)) < 3 * _WIDEST * h)
    _, which, counts = np.unique(panel.y[near], return_inverse=True, return_counts=True)
    return near, counts[which] >= _LEAST_PILE


def piled_terms(
    equations: Equations,
    solution: Solution,
    rows: np.ndarray,
    repeated: np.ndarray,
    h: np.ndarray,
    to_raw: np.ndarray,
    penalty: Penalty | None,
) -> np.ndarray:
    """Whether each raw term's standard error is set by the bandwidth rather than by the data.

    A density does not depend on the bandwidth, but what a point mass passes for one does. So the
    near `rows`, whose bandwidths are h, are smoothed more, with and without the `repeated` ones.
    The others show what a skewed density alone would do.
    """
    x, z = equations.panel.matrix.take(rows), equations.z.take(rows)
    residual = equations.panel.y[rows] - x @ solution.beta
    usual = smoothed(residual, h, equations.dither)[1]

    def covs_at(times: float) -> list[np.ndarray]:
        gained = smoothed(residual, times * h, equations.dither)[1] - usual
        jacobian, covs = solution.jacobian, []
        for chosen in (~repeated, repeated):
            jacobian = jacobian + z.scaled(gained * chosen).cross(x)
            change = invert_kept(jacobian, solution.beta, penalty) @ solution.jacobian
            covs.append(sandwich(change, solution.cov))
        return covs

    covs = [*covs_at(_WIDER), *covs_at(_WIDEST)]

    def unstable(contrasts: Rows) -> np.ndarray:
        before, after, far_before, far_after = (quadratic(contrasts, cov) for cov in covs)
        # At the widest any density falls, so only a rise counts: a pile just off the plane.
        fell = (before > _UNSTABLE**2 * after) | (far_before > _UNSTABLE**2 * far_after)
        return fell | (after > _UNSTABLE**2 * before)

    # A pile's rows add almost nothing to a variance, whether or not they should. So a term that
    # leans on them is in doubt too, though its other rows keep its standard error steady.
    subjects = equations.subjects
    piled = unstable(subjects.matrix)
    if not piled.any():
        return unstable(to_raw)
    bread = to_raw @ invert_kept(gram(subjects), solution.beta, penalty)
    influence = subjects.matrix @ bread.T
    shares = influence**2 * subjects.row_weight[:, None]
    return unstable(to_raw) | (piled @ shares > _LEANING * shares.sum(axis=0))


def commonest_on_plane(panel: Panel, beta: np.ndarray, h: np.ndarray) -> tuple[float, float]:
    """The response value that has most weight near the plane, and its share of all rows."""
    distance = np.abs(panel.residual(beta)) / h
    near = distance <= max(3 * _WIDER, np.quantile(distance, 0.01))
    values, which = np.unique(panel.y[near], return_inverse=True)
    value = values[np.argmax(np.bincount(which, panel.row_weight[near]))]
    return float(value), float(np.average(panel.y == value, weights=panel.row_weight))


def grid_step(y: np.ndarray) -> float | None:
    """The step of the grid that nearly all responses lie on, if they repeat and there is one."""
    values, counts = np.unique(y, return_counts=True)
    if not 2 <= len(values) <= len(y) / 3:
        return None
    # A few imputed or averaged values must not hide the grid, so the commonest values choose it.
    falling = np.argsort(-counts, kind="stable")
    enough = np.searchsorted(np.cumsum(counts[falling]), 0.95 * len(y)) + 1
    common = np.sort(values[falling[: max(enough, 2)]])
    step = float(f"{np.diff(common).min():.5g}")
    steps = np.diff(common) / step
    on_grid = np.abs(steps - np.round(steps)) < 0.01
    return step if on_grid.all() and np.median(steps) < 10 else None
