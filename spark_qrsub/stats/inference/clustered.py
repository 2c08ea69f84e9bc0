"""The covariance that allows for clusters, and how many clusters it effectively rests on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from spark_qrsub.stats.inference.cluster_sums import Grouping, Sums
from spark_qrsub.stats.inference.influence import Subjects
from spark_qrsub.stats.inference.symptoms import kish
from spark_qrsub.stats.matrix import row_dots
from spark_qrsub.stats.solver.equations import invert
from spark_qrsub.stats.solver.solve import Solution

_MOST_LEVERAGE = 0.95  # a cluster with a term of its own has no score there to scale up
_BETWEEN = 0.5  # of a term's variance, from which it counts as given by cluster


@dataclass(frozen=True)
class Clustered:
    """What is added to the covariance by subject: Σ sign · Σ_g u_g u_g', in raw terms."""

    influences: tuple[tuple[int, np.ndarray], ...]  # a sign, and u: (quantiles, G, p)
    covariances: np.ndarray  # (quantiles, p, p), in all
    effective: float  # clusters
    deciding: np.ndarray  # (p,) the clusters that decide each term; infinite if it varies in them

    @classmethod
    def of(
        cls,
        sums: Sequence[tuple[Grouping, Sums]],
        nested: bool,
        subjects: Subjects,
        solutions: Sequence[Solution],
        to_raw: np.ndarray,
        dither: float,
    ) -> Clustered:
        """If the subjects are `nested`, their own scores are taken off again."""
        hat = invert(subjects.gram)
        scores = [(grouping.sign, _corrected(own, hat)) for grouping, own in sums]
        if nested:
            scores.append((-1, np.array([subjects.parts(s, dither)[0] for s in solutions])))
        inverses = np.array([solution.inverse.T for solution in solutions])
        moves = [(sign, own @ inverses) for sign, own in scores]
        plain = np.array([solution.cov for solution in solutions])
        total = plain + sum(sign * own.transpose(0, 2, 1) @ own for sign, own in moves)
        total = np.array([_clipped(*pair) for pair in zip(total, plain, strict=True)])
        plain, total = (to_raw @ cov @ to_raw.T for cov in (plain, total))

        before, after = (np.einsum("tkk->tk", cov) for cov in (plain, total))
        shared = np.max(1 - before[after > 0] / after[after > 0], initial=0)
        single = [own for grouping, own in sums if len(grouping.dimensions) == 1]
        return cls(
            tuple((sign, own @ to_raw.T) for sign, own in moves),
            total,
            min(_effective(own.weights, shared) for own in single),
            np.min([_deciding(own, hat, to_raw) for own in single], axis=0),
        )

    def joint(self, by_subject: np.ndarray, group: Sequence[int]) -> np.ndarray:
        """Over (τ, term) for these terms, from the same by subject.

        Where negative eigenvalues are set to zero, each τ's block is then brought back to its own.
        """
        total, terms = by_subject.copy(), list(group)
        for sign, own in self.influences:
            flat = own[:, :, terms].transpose(1, 0, 2).reshape(own.shape[1], -1)
            total += sign * flat.T @ flat
        total, size, backs = _clipped(total, by_subject), len(terms), []
        scale = _errors(total)
        total /= np.outer(scale, scale)
        for k, cov in enumerate(self.covariances):
            at = slice(k * size, (k + 1) * size)
            wanted = cov[np.ix_(terms, terms)] / np.outer(scale[at], scale[at])
            backs.append(_power(wanted, 0.5) @ _power(total[at, at], -0.5))
        back = scale[:, None] * block_diag(*backs)
        return back @ total @ back.T


def _corrected(sums: Sums, hat: np.ndarray) -> np.ndarray:
    """Bell and McCaffrey's correction: the scores over the root of what the fit leaves of them.

    Along a cluster's mean row it absorbs h = m'A⁻¹m / W, and in other directions the cluster's
    share of the rows. For G equal clusters the second is the usual G / (G - 1).
    """
    there = sums.weights > 0
    weights, terms, scores = sums.weights[there], sums.terms[there], sums.scores[:, there]
    solved = terms @ hat
    length = np.maximum(row_dots(solved, terms), 1e-300)
    along = (np.einsum("tgp,gp->tg", scores, solved) / length)[..., None] * terms
    mean, other = (
        (1 - np.minimum(h, _MOST_LEVERAGE))[:, None] ** -0.5
        for h in (length / weights, weights / weights.sum())
    )
    return other * (scores - along) + mean * along


def _effective(weights: np.ndarray, shared: float) -> float:
    """Satterthwaite's count. A cluster's variance grows with its size for the part that its
    subjects have alone, and with the square of that for the part that they share."""
    sizes = weights / weights.sum()
    return float(kish(((1 - shared) * sizes + shared * sizes**2 / (sizes @ sizes))[:, None])[0])


def _deciding(sums: Sums, hat: np.ndarray, to_raw: np.ndarray) -> np.ndarray:
    there = sums.weights > 0
    shares = (sums.terms[there] @ hat @ to_raw.T) ** 2 / sums.weights[there, None]
    between = shares.sum(axis=0) > _BETWEEN * np.diag(to_raw @ hat @ to_raw.T)
    return np.where(between, kish(shares), np.inf)


def _clipped(cov: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """With negative eigenvalues at zero. They are taken against `plain`, free of units."""
    scale = np.outer(*[_errors(plain)] * 2)
    root, inverse = (_power(plain / scale, power) for power in (0.5, -0.5))
    values, vectors = np.linalg.eigh(inverse @ (cov / scale) @ inverse)
    lacking = root @ vectors * np.sqrt(np.maximum(-values, 0))
    return cov + lacking @ lacking.T * scale * np.outer(*[np.diag(plain) > 0] * 2)


def _errors(cov: np.ndarray) -> np.ndarray:
    variances = np.diag(cov)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Over the directions in which it is not zero."""
    values, vectors = np.linalg.eigh(matrix)
    real = values > 1e-12 * values[-1]
    return vectors[:, real] * values[real] ** power @ vectors[:, real].T
