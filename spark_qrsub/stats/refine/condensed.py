"""What a pass returns, and the whole table's equations in those terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_qrsub.stats.correlation import Correlation
from spark_qrsub.stats.equations import Equations, Point, Widths, sandwich
from spark_qrsub.stats.influence import Subjects
from spark_qrsub.stats.matrix import Matrix, Rows
from spark_qrsub.stats.panel import Panel

_CHUNK_VALUES = 200_000


@dataclass(frozen=True)
class NearRows(Panel):
    """Each a subject of its own. A factor's zeros are not stored, so many more fit the driver."""

    x: Matrix  # type: ignore[assignment]

    @classmethod
    def of(cls, x: Rows, y: np.ndarray, weight: np.ndarray) -> NearRows:
        return cls(Matrix.of(x), y, np.arange(len(y) + 1), np.zeros(len(y), dtype=int), weight)


@dataclass(frozen=True)
class Band:
    """One quantile's share of a pass."""

    score: np.ndarray  # Σ z ψ over every row of the table, at the plane
    near: NearRows  # the rows returned, weighted by w / probability
    solved: np.ndarray | None  # their rows of R⁻¹X; None under independence
    psi: np.ndarray  # what each of them had in `score`
    probability: np.ndarray
    correlation: Correlation  # for which `score` holds


@dataclass(frozen=True)
class Condensed:
    bands: list[Band]
    subjects: Subjects | None  # for the covariance, once they are found
    checksum: np.ndarray  # the table's rows and Σ y, to see whether it changes between passes


class CondensedEquations(Equations):
    """S(β) = S(plane) + Σ_near z (ψ(β) - ψ(plane)) / probability.

    That is the table's own S if every near row was returned and no other has changed sides. The
    middle of the sandwich is a sum over subjects, which a sample of them estimates.
    """

    def __init__(
        self, band: Band, tau: float, dither: float, subjects: Subjects, others: np.ndarray | None
    ) -> None:
        """`others` are this quantile's share of `subjects.others`."""
        super().__init__(band.near, tau, band.correlation, dither)
        self.band, self.sample = band, subjects
        self._others = 0.0 if others is None else others.T @ others
        self._own = Equations(subjects.panel, tau, band.correlation, dither)
        self._far = band.score - band.psi @ self.z
        self._middle: np.ndarray | None = None
        self._own_point: Point | None = None  # of the subjects, for that middle

    @cached_property
    def z(self) -> Matrix:
        solved = self.panel.matrix if self.band.solved is None else Matrix.of(self.band.solved)
        return solved.scaled(self.panel.row_weight)

    @property
    def subjects(self) -> Panel:
        return self.sample.population

    @cached_property
    def information(self) -> np.ndarray:
        return self._expanded.cross(self._own.panel.matrix)

    @cached_property
    def unit_meat(self) -> np.ndarray:
        return self.tau * (1 - self.tau) * self._expanded.cross(self._own.z)

    @property
    def _expanded(self) -> Matrix:
        return self._own.z.scaled(self._own.panel.spread(self.sample.stands_for))

    def at(self, beta: np.ndarray, h: np.ndarray, residual: np.ndarray | None = None) -> Point:
        point = super().at(beta, h, residual)
        return replace(point, score=point.score + self._far)

    def middle(
        self, point: Point, bandwidth: Widths, narrowing: float, inverse: np.ndarray | None
    ) -> np.ndarray:
        # Until the bandwidth has settled and the root is narrowed, one rough middle will do.
        rough = narrowing == 1 and inverse is not None and np.diag(inverse).all()
        if self._middle is None or not rough:
            own = self._own
            point = own.narrowed(point.beta, own.widths(bandwidth), narrowing)
            self._own_point = point
            self._middle = own.meat(point, inverse, self.sample.times) + self._others
        return self._middle

    def sampling_of_variances(self, inverse: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """The deviation of each c'Σc about the one that every subject would give."""
        assert self._own_point is not None
        shares = (self._own.scores(self._own_point) @ (contrasts @ inverse).T) ** 2
        return np.sqrt((self.sample.times * (self.sample.times - 1)) @ shares**2)

    def thinning_cov(self, point: Point, inverse: np.ndarray) -> np.ndarray:
        """The root's covariance about the one that all the near rows would give."""
        changed = (point.psi - self.band.psi) * np.sqrt(1 - self.band.probability)
        root = self.z.scaled(changed)
        return sandwich(inverse, root.cross(root))

    def thinning_of_variances(
        self, point: Point, inverse: np.ndarray, cov: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """The deviation of each c'Σc likewise, which a change D in J moves by -2 c'J⁻¹DΣc."""
        variances = point.density**2 * (1 - self.band.probability[point.near])
        left, right, total = (contrasts @ inverse).T, cov @ contrasts.T, np.zeros(len(contrasts))
        telling = np.flatnonzero(variances)
        for chunk in np.array_split(telling, len(telling) * len(cov) // _CHUNK_VALUES + 1):
            product = self.z.take(point.near[chunk]) @ left
            product *= self.panel.matrix.take(point.near[chunk]) @ right
            total += variances[chunk] @ np.square(product, out=product)
        return 2 * np.sqrt(total)
