"""A design matrix that is never formed: a few dense columns beside banded blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyrdiag.numerics.least_squares import row_blocks
from pyrdiag.numerics.penalised import Reduced
from pyrdiag.numerics.types import Floats, Ints

# Below this many multiplications a dense product is quicker than loading compiled code.
MOST_DENSE_WORK = 2e7


@dataclass(frozen=True, eq=False)
class Band:
    """Row i holds `values[i]` from column `first[i]` on, of `width` columns in all."""

    first: Ints
    values: Floats
    width: int

    @classmethod
    def of_dense(cls, values: Floats) -> "Band":
        return cls(np.zeros(len(values), np.intp), values, values.shape[1])

    @property
    def is_dense(self) -> bool:
        return self.values.shape[1] == self.width

    def dense(self) -> Floats:
        if self.is_dense:
            return self.values
        matrix = np.zeros((len(self.first), self.width))
        places = self.first + self.width * np.arange(len(self.first))
        for place, column in enumerate(self.values.T):
            matrix.ravel()[places + place] = column
        return matrix

    def column_means(self) -> Floats:
        if self.is_dense:
            return self.values.mean(axis=0)
        sums = np.zeros(self.width)
        for place, column in enumerate(self.values.T):
            sums[place:] += np.bincount(self.first, column, self.width - place)
        return sums / len(self.first)


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """X = [dense, banded] @ transform. Without a banded part X is `dense` itself."""

    dense: Floats
    banded: Any = None
    transform: Floats | None = None

    @classmethod
    def of(cls, blocks: Sequence[tuple[Band, Floats]], width: int) -> "BlockDesign":
        """Each block comes with the matrix, (its width, `width`), that takes it into X."""
        n = len(blocks[0][0].first)
        blocks = sorted(blocks, key=lambda block: not block[0].is_dense)
        transform = np.vstack([matrix for _, matrix in blocks])
        bands = [band for band, _ in blocks if not band.is_dense]
        if not bands or n * width**2 <= MOST_DENSE_WORK:
            return cls(np.hstack([band.dense() for band, _ in blocks]) @ transform)
        from pyrdiag.numerics.block_kernels import place_band

        per_row = sum(band.values.shape[1] for band in bands)
        columns, values = np.empty((n, per_row), np.int32), np.empty((n, per_row))
        slot = start = 0
        for band in bands:
            place_band(band.first, np.ascontiguousarray(band.values), slot, start, columns, values)
            slot, start = slot + band.values.shape[1], start + band.width
        ends = np.arange(n + 1, dtype=np.int32 if n * per_row < 2**31 else np.int64) * per_row
        banded = sparse.csr_array((values.ravel(), columns.ravel(), ends), shape=(n, start))
        dense = [band.values for band, _ in blocks if band.is_dense]
        return cls(np.hstack([np.empty((n, 0)), *dense]), banded, transform)

    def keeping(self, columns: Ints) -> "BlockDesign":
        if self.transform is None:
            return BlockDesign(self.dense[:, columns])
        return BlockDesign(self.dense, self.banded, self.transform[:, columns])

    def times(self, coef: Floats) -> Floats:
        """X @ coef, for a vector or a matrix."""
        if self.transform is None:
            return self.dense @ coef
        raw, split = self.transform @ coef, self.dense.shape[1]
        return self.dense @ raw[:split] + self.banded @ raw[split:]

    def cross(self, values: Floats) -> Floats:
        """X' @ values."""
        if self.transform is None:
            return self.dense.T @ values
        return self.transform.T @ np.concatenate([self.dense.T @ values, self.banded.T @ values])

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        corner = np.zeros((self.dense.shape[1],) * 2)
        for rows in row_blocks(*self.dense.shape):
            corner += self.dense[rows].T @ (weights[rows, None] * self.dense[rows])
        if self.transform is None:
            return corner
        from pyrdiag.numerics.block_kernels import upper_gram

        upper = upper_gram(*self._slots(), np.array(weights), self.banded.shape[1])
        side = self.banded.T @ (weights[:, None] * self.dense)
        raw = np.block([[corner, side.T], [side, upper + np.triu(upper, 1).T]])
        return self.transform.T @ raw @ self.transform

    def reduce(self, z: Floats, weights: Floats) -> Reduced:
        return Reduced(self.gram(weights), self.cross(weights * z))

    def quadratic(self, matrix: Floats) -> Floats:
        """The diagonal of X @ matrix @ X', for a symmetric matrix."""
        if self.transform is None:
            return np.einsum("ij,ij->i", self.dense @ matrix, self.dense)
        from pyrdiag.numerics.block_kernels import row_quadratics

        raw, split = self.transform @ matrix @ self.transform.T, self.dense.shape[1]
        mixed = self.dense @ raw[:split, :split] + 2 * (self.banded @ raw[split:, :split])
        banded = row_quadratics(*self._slots(), np.ascontiguousarray(raw[split:, split:]))
        return banded + np.einsum("ij,ij->i", mixed, self.dense)

    def _slots(self) -> tuple[Any, Floats]:
        """The columns and values of the banded part, a row for each row."""
        n = len(self.dense)
        return self.banded.indices.reshape(n, -1), self.banded.data.reshape(n, -1)
