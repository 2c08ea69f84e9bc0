"""A pass in NumPy, over blocks of whole subjects. It serves every option."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spark_qrsub.stats.bandwidth import Bandwidth
from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.equations import Equations, check_losses
from spark_qrsub.stats.influence import Subjects
from spark_qrsub.stats.kernel import smoothed
from spark_qrsub.stats.panel import Panel
from spark_qrsub.stats.refine.condensed import Band, Condensed, NearRows
from spark_qrsub.stats.refine.request import InSql, Request

# Arrays by name. Those in `_SUMS` add up over blocks, and the others are joined end to end.
Piece = dict[str, np.ndarray]
_SUMS = ("checksum", "score", "score_by_alpha", "moments", "losses")
_ALPHA_STEP = 1e-4


class Blocks(ABC):
    """The whole table, with its terms in the basis of the estimates."""

    in_sql: InSql | None = None  # None if SQL cannot serve

    @abstractmethod
    def gather(self, of_block: Callable[[Panel, np.ndarray], Piece]) -> Piece:
        """One pass: `merged` over blocks, each given with a 64-bit key for each subject."""

    def condense(self, request: Request) -> Condensed:
        return _assembled(request, self.gather(partial(_condense, request)))

    def losses(self, betas: np.ndarray, tau: float, dither: float) -> np.ndarray:
        return self.gather(partial(_losses, betas, tau, dither))["losses"]


def merged(pieces: Sequence[Piece]) -> Piece:
    return {
        name: np.sum(parts, axis=0) if name in _SUMS else np.concatenate(parts)
        for name in pieces[0]
        for parts in [[piece[name] for piece in pieces]]
    }


def _losses(betas: np.ndarray, tau: float, dither: float, panel: Panel, keys: np.ndarray) -> Piece:
    return {"losses": check_losses(panel, betas, tau, dither)}


def _condense(request: Request, panel: Panel, keys: np.ndarray) -> Piece:
    distances, leverage = request.squared_distances(panel), request.leverage.rows(panel)
    under = request.under(panel)
    probability = request.probabilities(distances.min(axis=1), request.favour(leverage, under))
    rows = np.flatnonzero(probability)
    owner = panel.spread(np.arange(panel.subjects))
    values = np.column_stack([panel.y[rows], panel.x[rows], panel.wave[rows]])
    rows = rows[_uniforms(keys[owner[rows]], request.seed, values) < probability[rows]]
    inside = distances < request.reach**2

    piece = {"checksum": np.array([panel.rows, panel.y.sum()])}
    sums: dict[str, list[np.ndarray]] = {"score": [], "score_by_alpha": [], "moments": []}
    weighted = []
    for k, plane in enumerate(request.planes):
        correlation, near = plane.correlation, np.flatnonzero(inside[:, k])
        equations = Equations(panel, plane.tau, correlation, request.dither)
        residual = panel.residual(plane.beta)
        psi = equations.signs(residual)
        sums["moments"].append(correlation.moments(panel, psi))
        h = plane.narrowing * plane.bandwidth.rows(panel.x[near])
        psi[near] = smoothed(residual[near], h, request.dither)[0] - (1 - plane.tau)

        # X'R⁻¹(wψ) takes one column through R⁻¹ where (R⁻¹X)'wψ would take p.
        column = (panel.row_weight * psi)[:, None]
        weighted.append(correlation.solve(panel, column)[:, 0])
        change = _nudged(correlation).solve(panel, column)[:, 0] - weighted[-1]
        sums["score"].append(weighted[-1] @ panel.x)
        sums["score_by_alpha"].append(change @ panel.x)

        kept = rows[inside[rows, k]]
        own = {"x": panel.x[kept], "y": panel.y[kept], "psi": psi[kept], "key": keys[owner[kept]]}
        own |= {"weight": panel.row_weight[kept], "probability": probability[kept]}
        if correlation.structure != "independence":
            own["z"] = _decorrelated(panel, correlation, owner, kept)
        piece |= {f"{name} {k}": array for name, array in own.items()}
    piece |= {name: np.array(parts) for name, parts in sums.items()}

    if draw := request.subjects:
        chance = np.minimum(panel.total(draw.chances(leverage, under)), 1)
        uniforms = _uniforms(keys, request.seed + 1, np.empty((len(keys), 0)))
        whole = uniforms < draw.with_rows * chance
        scored = (uniforms < chance) & ~whole
        scores = [panel.total(panel.x, column)[scored] for column in weighted]
        piece["others"] = np.stack(scores, axis=1) / np.sqrt(chance[scored])[:, None, None]
        taken = panel.take(whole)
        piece |= {"x": taken.x, "y": taken.y, "visits": taken.visits, "wave": taken.wave}
        piece |= {"weight": taken.row_weight, "chance": chance[whole], "key": keys[whole]}
    return piece


def _nudged(correlation: Correlation) -> Correlation:
    """With α a little nearer zero, where it is surely valid."""
    step = _ALPHA_STEP if correlation.alpha <= 0 else -_ALPHA_STEP
    if correlation.structure == "independence":
        return correlation
    return Correlation(correlation.structure, correlation.longest, correlation.alpha + step)


def _decorrelated(
    panel: Panel, correlation: Correlation, owner: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """These rows of R⁻¹X, from their subjects alone."""
    subjects, which = np.unique(owner[rows], return_inverse=True)
    own = panel.take(subjects)
    return correlation.solve(own, own.x)[own.starts[which] + rows - panel.starts[owner[rows]]]


def _uniforms(keys: np.ndarray, seed: int, values: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each key and row of values, by SplitMix64's mixing function."""
    state = np.full(len(keys), seed % 2**64, dtype=np.uint64)
    words = [np.zeros_like(state), keys.view(np.uint64), *(values + 0.0).view(np.uint64).T]
    for word in words:
        state = (state ^ word) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) * 2.0**-53


def _assembled(request: Request, piece: Piece) -> Condensed:
    bands = []
    for k, plane in enumerate(request.planes):
        order = np.lexsort((piece[f"y {k}"], piece[f"key {k}"]))
        x, y, psi, weight, probability = (
            piece[f"{name} {k}"][order] for name in ("x", "y", "psi", "weight", "probability")
        )
        solved = piece[f"z {k}"][order] if f"z {k}" in piece else None
        score, correlation = piece["score"][k], plane.correlation
        if correlation.structure != "independence" and isinstance(plane.bandwidth, Bandwidth):
            # The table's own α is now known. S is nearly linear in α, so that needs no new pass.
            better = correlation.estimated(piece["moments"][k])
            steps = (better.alpha - correlation.alpha) / (
                _nudged(correlation).alpha - correlation.alpha
            )
            score, correlation = score + steps * piece["score_by_alpha"][k], better
        near = NearRows.of(x, y, weight / probability)
        bands.append(Band(score, near, solved, psi, probability, correlation))

    subjects = None
    if request.subjects is not None:
        starts, order = np.append(0, np.cumsum(piece["visits"])), np.argsort(piece["key"])
        panel = Panel(piece["x"], piece["y"], starts, piece["wave"], np.ones(len(order)))
        panel = panel.weighted(piece["weight"]).take(order)
        times = 1 / piece["chance"][order]
        others = piece["others"] if len(piece["others"]) else None
        subjects = Subjects(panel, times, times / request.subjects.with_rows, others)
    return Condensed(bands, subjects, piece["checksum"])
