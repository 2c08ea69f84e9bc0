"""The penalty P(β) at one λ, and the linearised equations S - J d ∈ ∂P(β + d)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_TURNS = 40
_EXACT = 1e-9  # of a group's weight, or of the step


@dataclass(frozen=True)
class Group:
    """Columns that leave together. Their norm is ‖root β‖."""

    columns: np.ndarray
    root: np.ndarray

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def direction(self, score: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The unit vector along root β or, at zero, along which the score pulls."""
        along = self.root @ beta[self.columns]
        along = along if along.any() else score[self.columns] @ self.inverse
        return along / np.linalg.norm(along) if along.any() else np.eye(len(along))[0]


@dataclass(frozen=True)
class Penalty:
    """P(β) = Σ weight · norm, over the groups and, with the norm |β_k|, the other columns."""

    weights: np.ndarray  # (p,) equal within a group; 0 for a column that is not penalized
    groups: tuple[Group, ...] = ()

    def times(self, strength: float) -> Penalty:
        return (
            replace(self, weights=strength * self.weights)
            if strength
            else Penalty(0 * self.weights)
        )

    def norms(self, beta: np.ndarray) -> np.ndarray:
        """(p,): each column's, which is its group's if it has one."""
        norms = np.abs(beta)
        for group in self.groups:
            norms[group.columns] = np.linalg.norm(group.root @ beta[group.columns])
        return norms

    def pulls(self, score: np.ndarray) -> np.ndarray:
        """(p,): the score's dual norms. A column stays at zero while its weight is no less."""
        pulls = np.abs(score)
        for group in self.groups:
            pulls[group.columns] = np.linalg.norm(score[group.columns] @ group.inverse)
        return pulls

    @cached_property
    def sizes(self) -> np.ndarray:
        """(p,): how many columns leave with each, itself included."""
        sizes = np.ones(len(self.weights))
        for group in self.groups:
            sizes[group.columns] = len(group.columns)
        return sizes

    def rise(self, beta: np.ndarray, step: np.ndarray) -> float:
        """P(β + d) - P(β)."""
        return float(self.weights / self.sizes @ (self.norms(beta + step) - self.norms(beta)))

    def kept(self, beta: np.ndarray) -> np.ndarray:
        return (self.norms(beta) != 0) | (self.weights == 0)

    def unbalanced(self, score: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """What the subgradient leaves of the score; zero at a solution."""
        weights = self.weights
        taken = np.where(beta == 0, np.clip(score, -weights, weights), weights * np.sign(beta))
        for group in self.groups:
            own, length = group.columns, weights[group.columns[0]]
            if not beta[own].any():
                length = min(length, np.linalg.norm(score[own] @ group.inverse))
            taken[own] = length * group.direction(score, beta) @ group.root
        return score - taken

    def step(self, jacobian: np.ndarray, score: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The d that solves the linearised equations. Zeros come out exact."""
        if not self.groups:
            return _lasso_step(jacobian, score, beta, self.weights)
        step, left = np.zeros(len(beta)), score
        for _ in range(_TURNS):
            move, gone = self._turn(jacobian, left, beta + step)
            dropped = gone & (self.sizes > 1) & (beta + step != 0)
            step = np.where(gone, -beta, step + move)
            left = score - jacobian @ step
            excess = self.pulls(self.unbalanced(left, beta + step)) > _EXACT * self.weights
            rounding = np.abs(move).max() <= _EXACT * np.abs(step).max()
            if rounding or not (dropped | (excess & (self.sizes > 1))).any():
                break
        return step

    def _turn(
        self, jacobian: np.ndarray, score: np.ndarray, beta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step, and the columns that it takes to zero.

        To second order a norm r is a lasso along its direction and a ridge of 1 / r across it.
        So with each group turned to those axes, the lasso's solver serves.
        """
        axes, value, weights = np.eye(len(beta)), beta.copy(), self.weights.copy()
        ridge, moving, leader = np.zeros(len(beta)), np.ones(len(beta), bool), np.arange(len(beta))
        for group in self.groups:
            own, first, across = group.columns, group.columns[0], group.columns[1:]
            direction = group.direction(score, beta)
            turned = np.linalg.qr(direction[:, None], mode="complete")[0]
            turned[:, 0] = direction
            axes[np.ix_(own, own)] = group.inverse @ turned
            value[first] = length = np.linalg.norm(group.root @ beta[own])
            ridge[across] = weights[first] / length if length else 0
            value[across], weights[across], moving[across], leader[own] = 0, 0, length > 0, first
        axes = axes[:, moving]
        curvature = axes.T @ jacobian @ axes + np.diag(ridge[moving])
        move = np.zeros(len(beta))
        move[moving] = _lasso_step(curvature, score @ axes, value[moving], weights[moving])
        return axes @ move[moving], ((value + move == 0) & (weights > 0))[leader]


def _lasso_step(
    jacobian: np.ndarray, score: np.ndarray, beta: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """An active-set method: solve for the nonzero terms, drop one that would change sign, admit
    the one whose score most exceeds its penalty, and repeat."""
    step = np.zeros(len(beta))
    sign, free = np.sign(beta), penalty == 0
    for _ in range(10 * len(beta) + 10):
        active = free | (sign != 0)
        left = score - jacobian @ step - penalty * sign
        move = np.zeros(len(beta))
        move[active] = np.linalg.solve(jacobian[active][:, active], left[active])
        crossing = np.flatnonzero(~free & (sign * (beta + step + move) < 0))
        if len(crossing):
            shares = -(beta + step)[crossing] / move[crossing]
            first = crossing[np.argmin(shares)]
            step += shares.min() * move
            step[first], sign[first] = -beta[first], 0
            continue
        step += move
        left = score - jacobian @ step
        excess = np.where(active, 0, np.abs(left) / np.where(free, 1, penalty))
        worst = np.argmax(excess)
        if excess[worst] <= 1 + 1e-12:
            break
        sign[worst] = np.sign(left[worst])
    return step
