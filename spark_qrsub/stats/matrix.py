"""Products with a tall matrix, which skip the zeros in a factor's columns.

A row has one level of each factor, so with a hundred levels the dense x'Mx costs some fifty times
the products that matter. Products with a few columns are quickest when those are stored one by one,
so rows that are taken keep their layout. Sums over the rows use `np.dot`: with so small a result,
`@` would keep Python's lock, and the other threads would wait.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

LEAST_SPARSE = 16  # columns; fewer are quicker left dense
_SPARSE_SHARE = 0.1  # of a column's values that are not zero
_JUDGED_ROWS = 2000


@dataclass(frozen=True)
class Matrix:
    """An (N, p) matrix: `dense` fills the `columns`, and a row's `values` go to its `positions`."""

    terms: int  # p
    columns: np.ndarray  # (d,)
    dense: np.ndarray  # (N, d)
    positions: np.ndarray  # (N, m), where m is the most that any row needs
    values: np.ndarray  # (N, m), padded with zeros

    __array_ufunc__ = None  # so that `array @ matrix` comes to `__rmatmul__`

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sparse"}

    @classmethod
    def of(cls, x: Rows) -> Matrix:
        if isinstance(x, Matrix):
            return x
        rows, terms = x.shape
        if terms >= LEAST_SPARSE and rows:
            sparse = sparse_columns(x)
            if sparse.sum() >= LEAST_SPARSE and (split := cls._split(x, sparse)) is not None:
                return split
        return cls.dense_of(x)

    @classmethod
    def dense_of(cls, x: np.ndarray) -> Matrix:
        rows, terms = x.shape
        return cls(terms, np.arange(terms), x, np.empty((rows, 0), int), np.empty((rows, 0)))

    @classmethod
    def _split(cls, x: np.ndarray, sparse: np.ndarray) -> Matrix | None:
        """None if some row has so many of the sparse columns that nothing would be gained."""
        row, column = np.divmod(np.flatnonzero((x != 0) & sparse), x.shape[1])
        counts = np.bincount(row, minlength=len(x))
        most = counts.max()
        if 8 * most > sparse.sum():
            return None
        slot = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        positions, values = np.zeros((len(x), most), int), np.zeros((len(x), most))
        positions[row, slot], values[row, slot] = column, x[row, column]
        columns = np.flatnonzero(~sparse)
        return cls(x.shape[1], columns, x.take(columns, axis=1), positions, values)

    @classmethod
    def stacked(cls, parts: Sequence[Matrix]) -> Matrix:
        """One under the other. They must store their columns alike."""
        arrays = zip(*((part.dense, part.positions, part.values) for part in parts), strict=True)
        return cls(parts[0].terms, parts[0].columns, *map(np.concatenate, arrays))

    def storing(self, more: np.ndarray) -> Matrix:
        """With these columns among the dense ones."""
        columns = np.union1d(self.columns, more)
        values = self.values * ~np.isin(self.positions, columns)
        return Matrix(self.terms, columns, self.of_columns(columns), self.positions, values)

    def of_columns(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        """Those alone, written out."""
        return self @ (np.arange(self.terms)[:, None] == np.asarray(columns)).astype(float)

    def without(self, lost: Sequence[int]) -> Matrix:
        """With these columns left out."""
        kept = ~np.isin(np.arange(self.terms), lost)
        place, stays = np.maximum(np.cumsum(kept) - 1, 0), kept[self.columns]
        sparse = place[self.positions], self.values * kept[self.positions]
        return Matrix(int(kept.sum()), place[self.columns[stays]], self.dense[:, stays], *sparse)

    @property
    def absolute(self) -> Matrix:
        return replace(self, dense=np.abs(self.dense), values=np.abs(self.values))

    def like(self, x: np.ndarray) -> Matrix:
        """Stored as this one is. No row may have more than one value outside the dense columns."""
        rest = x.copy()
        rest[:, self.columns] = 0
        positions, values = np.zeros((len(x), self.values.shape[1]), int), rest.sum(axis=1)
        positions[:, :1] = np.abs(rest).argmax(axis=1)[:, None]
        first = np.arange(positions.shape[1]) == 0
        return Matrix(
            self.terms, self.columns, x[:, self.columns], positions, np.outer(values, first)
        )

    def __getitem__(self, rows: np.ndarray | slice) -> Matrix:
        return self.take(np.arange(len(self))[rows] if isinstance(rows, slice) else rows)

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.terms

    @property
    def array(self) -> np.ndarray:
        if self.plain:
            return self.dense
        x = self._sparse.toarray()
        x[:, self.columns] = self.dense
        return x

    def take(self, rows: np.ndarray) -> Matrix:
        sparse = _rows_of(self.positions, rows), _rows_of(self.values, rows)
        return Matrix(self.terms, self.columns, _rows_of(self.dense, rows), *sparse)

    def scaled(self, factor: np.ndarray) -> Matrix:
        """With each row multiplied by its own factor."""
        column = factor[:, None]
        values = self.values if self.plain else self.values * column
        return Matrix(self.terms, self.columns, self.dense * column, self.positions, values)

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        if self.plain:
            return self.dense @ right
        if right.ndim == 1:
            return self.along_each(right[None])[0]
        product = self._sparse @ right
        product += self.dense @ right[self.columns]
        return product

    def __rmatmul__(self, left: np.ndarray) -> np.ndarray:
        """`left` is (N,)."""
        if self.plain:
            return np.dot(left, self.dense)
        product = self._sparse.T @ left
        product[self.columns] = np.dot(left, self.dense)
        return product

    def combined(self, weights: csr_matrix) -> np.ndarray:
        """`weights @ self`."""
        if self.plain:
            return weights @ self.dense
        product = (weights @ self._sparse).toarray()
        product[:, self.columns] = weights @ self.dense
        return product

    def grouped(self, groups: np.ndarray, count: int, times: np.ndarray) -> np.ndarray:
        """The sum of each group's rows, each multiplied by `times`: (count, p)."""
        starts = np.arange(len(self) + 1, dtype=np.int32)
        weights = csc_matrix((times, groups.astype(np.int32), starts), (count, len(self)))
        if self.plain:
            return _times(weights, self.dense)
        total: np.ndarray = np.zeros(count * self.terms)
        for positions, values in self._slots:
            total += np.bincount(self.terms * groups + positions, values * times, len(total))
        total = total.reshape(count, self.terms)
        total[:, self.columns] = _times(weights, self.dense)
        return total

    def cross(self, other: Matrix, times: np.ndarray | None = None) -> np.ndarray:
        """self' diag(times) other, (p, p)."""
        mine = self.dense if times is None else self.dense * times[:, None]
        if self.plain and other.plain:
            return np.dot(mine.T, other.dense)
        product: np.ndarray = np.zeros((self.terms, self.terms))
        for k, (positions, values) in enumerate(self._slots):
            first, weighted = positions * self.terms, values if times is None else values * times
            for j, (places, others) in enumerate(other._slots):
                if other is not self or j >= k:
                    pairs = np.bincount(first + places, weighted * others, product.size)
                    pairs = pairs.reshape(product.shape)
                    product += pairs + pairs.T if other is self and j > k else pairs
        mixed = _times(other._sparse.T, mine)
        product[self.columns] = mixed.T
        if other is not self:
            theirs = other.dense if times is None else other.dense * times[:, None]
            mixed = _times(self._sparse.T, theirs)
        product[:, other.columns] += mixed
        product[np.ix_(self.columns, other.columns)] = np.dot(mine.T, other.dense)
        return product

    def crossed_sums(self, weights: csr_matrix) -> np.ndarray:
        """S'S for S = `weights @ self`, which is not written out if it is nearly all zeros."""
        if self.plain or self.values.size > _SPARSE_SHARE**2 * weights.shape[0] * self.terms:
            sums = self.combined(weights)
            return sums.T @ sums
        dense, sparse = weights @ self.dense, weights @ self._sparse
        product, mixed = (sparse.T @ sparse).toarray(), sparse.T @ dense
        product[:, self.columns], product[self.columns] = mixed, mixed.T
        product[np.ix_(self.columns, self.columns)] = dense.T @ dense
        return product

    def between(self, middle: np.ndarray, other: Matrix) -> np.ndarray:
        """x'Mz for each row x of this matrix and the same row z of the other, (N,)."""
        inner = middle if self.plain and other.plain else middle[self.columns][:, other.columns]
        if other.dense.flags.c_contiguous:
            total = row_dots(self.dense @ inner, other.dense)
        else:
            total = np.einsum("ij,ij->j", inner.T @ self.dense.T, other.dense.T)
        if self.plain and other.plain:
            return total
        if other is self:
            total += row_dots(self._sparse @ (middle + middle.T)[:, self.columns], self.dense)
        else:
            total += row_dots(self._sparse @ middle[:, other.columns], other.dense)
            total += row_dots(other._sparse @ middle[self.columns].T, self.dense)
        for positions, values in self._slots:
            first = positions * self.terms
            total += values * sum(own * middle.take(first + places) for places, own in other._slots)
        return total

    def along(self, directions: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Each row times its own one of the directions, (N,)."""
        dense = row_dots(self.dense, directions[:, self.columns].take(which, axis=0))
        return dense + row_dots(self.values, directions[which[:, None], self.positions])

    def along_each(self, directions: np.ndarray) -> np.ndarray:
        """`directions @ self.T`, (k, N)."""
        product = directions[:, self.columns] @ self.dense.T
        for positions, values in self._slots:
            taken = directions.take(positions, axis=1)
            product += np.multiply(taken, values, out=taken)
        return product

    def blend(self) -> np.ndarray:
        """One number that tells rows apart. A matrix product would round by the row's place."""
        total, factors = np.zeros(len(self)), np.sqrt(np.pi + np.arange(self.terms))
        for column, values in zip(self.columns, self.dense.T, strict=True):
            total += factors[column] * values
        for positions, values in self._slots:
            total += factors[positions] * values
        return total

    @property
    def plain(self) -> bool:
        return len(self.columns) == self.terms

    @property
    def _slots(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return zip(self.positions.T, self.values.T, strict=True)

    @cached_property
    def _sparse(self) -> csr_matrix:
        slots, index = self.values.shape[1], np.int32 if self.values.size < 2**31 else np.int64
        starts = slots * np.arange(len(self) + 1, dtype=index)
        parts = self.values.ravel(), self.positions.astype(index, order="C").ravel(), starts
        return csr_matrix(parts, shape=(len(self), self.terms))


Rows = np.ndarray | Matrix


def _times(sparse: csc_matrix, dense: np.ndarray) -> np.ndarray:
    """SciPy would first copy a matrix that is stored by column."""
    if dense.flags.c_contiguous:
        return sparse @ dense
    return np.transpose([sparse @ column for column in dense.T])


def _rows_of(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Stored as the array is, by row or by column."""
    if not array.shape[1]:  # NumPy would still visit each row
        return np.empty((len(rows), 0), array.dtype)
    return array.take(rows, axis=0) if array.flags.c_contiguous else array.T.take(rows, axis=1).T


def sparse_columns(x: np.ndarray) -> np.ndarray:
    """Whether each column is nearly all zeros, as a factor's are."""
    return np.mean(x[:: max(len(x) // _JUDGED_ROWS, 1)] != 0, axis=0) < _SPARSE_SHARE


def row_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each row of a with the same row of b."""
    return np.einsum("ij,ij->i", a, b)


def quadratic(x: Rows, matrix: np.ndarray) -> np.ndarray:
    """x'Mx for each row, of a positive semi-definite M."""
    values = x.between(matrix, x) if isinstance(x, Matrix) else row_dots(x @ matrix, x)
    return np.maximum(values, 0)
