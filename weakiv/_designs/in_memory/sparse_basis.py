"""Sums of scores whose cost is the number of rows, however many dummies there are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array, blocks, indicator, row_products
from weakiv._designs.basis import Basis, DenseBasis, outer_sum

# Up to this size, a cluster is quicker by its pairs of rows than by its cross-products.
_SMALL_CLUSTER = 24


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix S whose row i is ``[scale[i] * table[cells[i]], *dense[:, i]]``.

    Within each cell the squares of ``scale`` add up to one, so the table has the Gram matrix
    of the rows that it stands for.
    """

    table: sparse.csr_matrix
    cells: Array
    scale: Array
    dense: Array

    @property
    def width(self) -> int:
        return self.table.shape[1] + len(self.dense)

    @cached_property
    def _by_column(self) -> sparse.csr_matrix:
        return self.table.T.tocsr()

    @property
    def spreading(self) -> sparse.csr_matrix:
        """The matrix that gives each row its multiple of a row of the table."""
        return indicator(self.cells, self.scale, self.table.shape[0]).T

    def by_cell(self, variables: Array) -> Array:
        """The variables' products with each cell's scale: (d, n) gives (cells, d)."""
        summing = self.spreading.T
        sums = [summing @ variable for variable in variables]
        return np.array(sums).reshape(len(variables), self.table.shape[0]).T

    def spread(self, by_cell: Array) -> Array:
        """The transpose of `by_cell`."""
        out = np.ascontiguousarray(by_cell.T).take(self.cells, axis=1)
        out *= self.scale
        return out

    def times(self, weights: Array) -> Array:
        """``weights @ S.T``."""
        size = self.table.shape[1]
        out = self.spread(self.table @ weights[:, :size].T)
        if weights[:, size:].any():
            out += weights[:, size:] @ self.dense
        return out

    def products(self, variables: Array) -> Array:
        """``variables @ S``."""
        return np.hstack([(self._by_column @ self.by_cell(variables)).T, variables @ self.dense.T])

    def gram(self, weights: Array) -> sparse.csr_matrix:
        """S' diag(weights) S."""
        by_cell = self.by_cell((weights * self.scale)[None])[:, 0]
        weighted = self._by_column.copy()
        weighted.data *= by_cell[weighted.indices]
        own = weighted @ self.table
        if not len(self.dense):
            return own
        edge = sparse.csr_matrix(self.products(self.dense * weights))
        top = sparse.hstack([own, edge[:, : own.shape[1]].T.tocsr()], format="csr")
        return sparse.vstack([top, edge], format="csr")

    def sums(self, variable: Array, codes: Array) -> sparse.csr_matrix:
        """The rows times ``variable``, summed by group."""
        shape = int(codes.max()) + 1, self.table.shape[0]
        spread = sparse.coo_matrix((variable * self.scale, (codes, self.cells)), shape=shape)
        if shape[0] * shape[1] <= len(codes):  # adding up in a table saves a sort
            spread = sparse.coo_matrix(spread.toarray())
        dense = sparse.csr_matrix(indicator(codes, variable, shape[0]) @ self.dense.T)
        return sparse.hstack([spread.tocsr() @ self.table, dense], format="csr")

    def _between_cells(self, matrix: Array, first: Array, second: Array) -> Array:
        """The table's part of `forms`, for pairs of cells."""
        size = self.table.shape[1]
        out = np.empty(len(first))
        flat = matrix[:size, :size].ravel()
        per_row = 1 + int(np.mean(np.diff(self.table.indptr).astype(float) ** 2))
        for part in blocks(len(first), 2**21 // per_row):
            out[part] = row_products(self.table[first[part]], self.table[second[part]]) @ flat
        return out

    def forms(self, matrix: Array, first: Any = None, second: Any = None) -> Array:
        """s_i' matrix s_j for pairs of rows, by default each with itself. It must be symmetric."""
        size, n_cells = self.table.shape[1], self.table.shape[0]
        if first is None:
            first = second = slice(None)
            every_cell = np.arange(n_cells)
            out = self._between_cells(matrix, every_cell, every_cell)[self.cells]
        else:
            out = self._between_cells(matrix, self.cells[first], self.cells[second])
        out *= self.scale[first] * self.scale[second]
        edges = (self.table @ matrix[:size, size:]).T
        left, right = self.dense[:, first], self.dense[:, second]
        for one, other in ((first, right), (second, left)):
            out += self.scale[one] * np.einsum("ji,ji->i", edges[:, self.cells[one]], other)
        return out + np.einsum("ji,ji->i", matrix[size:, size:] @ left, right)

    def tocsr(self, chosen: Any = slice(None)) -> sparse.csr_matrix:
        """Some rows of S."""
        tabled = self.table[self.cells[chosen]]
        tabled.data *= np.repeat(self.scale[chosen], np.diff(tabled.indptr))
        return sparse.hstack([tabled, sparse.csr_matrix(self.dense[:, chosen].T)], format="csr")

    def first(self, n_dense: int) -> "SparseRows":
        """S without its later dense columns."""
        return replace(self, dense=self.dense[:n_dense])


class SparseBasis(Basis):
    """q_i = ``weights`` s_i, for the rows s_i of ``rows``."""

    def __init__(self, rows: SparseRows, weights: Array) -> None:
        used = np.flatnonzero(weights[:, rows.table.shape[1] :].any(axis=0))
        self.rows = rows.first(int(used.max(initial=-1)) + 1)
        self.size = len(weights)
        self.weights = np.ascontiguousarray(weights[:, : self.rows.width])

    @property
    def values(self) -> Array:
        cause = " This needs each dummy as a full column."
        _checks.design_size(len(self.rows.cells), self.size, cause)
        return self.rows.times(self.weights)

    @cached_property
    def inner(self) -> Array:
        """The matrix H for which q_i'q_j = s_i' H s_j."""
        return self.weights.T @ self.weights

    @cached_property
    def squares(self) -> Array:
        return self.rows.forms(self.inner)

    def combine(self, weights: Array) -> Array:
        return self.rows.times(weights @ self.weights)

    def _raw_grams(self, groups: list[Array]) -> Iterator[tuple[Array, Any]]:
        """The few columns that each group touches, and the group's Gram matrix on those."""
        if not groups:
            return
        every_row, start = self.rows.tocsr(np.concatenate(groups)), 0
        for group in groups:
            rows = every_row[start : start + len(group)]
            start += len(group)
            is_touched = np.bincount(rows.indices, minlength=self.rows.width) > 0
            touched, places = np.flatnonzero(is_touched), np.cumsum(is_touched) - 1
            parts = rows.data, places[rows.indices], rows.indptr
            narrow = sparse.csr_matrix(parts, shape=(len(group), len(touched)))
            yield touched, _cross(narrow, narrow)

    def grams(self, groups: list[Array]) -> Iterator[Array]:
        for touched, gram in self._raw_grams(groups):
            weights = self.weights[:, touched]
            yield weights @ (gram @ weights.T)

    def squared_grams(self, groups: list[Array]) -> Array:
        total = np.zeros_like(self.inner)
        for touched, gram in self._raw_grams(groups):
            corner = np.ix_(touched, touched)
            total[corner] += gram @ (gram @ self.inner[corner]).T
        return self.weights @ total @ self.weights.T

    def sums(self, variables: Array, codes: Array | None) -> Array:
        if codes is None:
            return variables[..., None, :] * self.values
        flat = variables.reshape(-1, len(codes))
        sums = np.array([(self.rows.sums(one, codes) @ self.weights.T).T for one in flat])
        return sums.reshape(*variables.shape[:-1], *sums.shape[1:])

    def meat(self, variables: Array, codes: Array | None) -> Array:
        if codes is not None and codes.max() < 4 * self.size:
            return outer_sum(self.sums(variables, codes))
        *batch, d, _ = variables.shape
        out = np.empty((*batch, self.size, self.size, d, d))
        turned = self.weights.T.copy()
        for draw in np.ndindex(*batch):
            own, meat = variables[draw], out[draw]
            sums = [] if codes is None else [self.rows.sums(one, codes) for one in own]
            for a, b in combinations_with_replacement(range(d), 2):
                gram = _cross(sums[a], sums[b]) if sums else self.rows.gram(own[a] * own[b])
                meat[..., a, b] = self.weights @ (gram @ turned)
                meat[..., b, a] = meat[..., a, b].T
        return out

    def trace(self, left: Array, right: Array, codes: Array) -> float:
        total = 0.0
        for j, variable in enumerate(left):
            sums = self.rows.sums(variable, codes)
            gram = _cross(sums, sums if right is left else self.rows.sums(right[j], codes))
            total += float(sparse.csr_matrix(gram).multiply(self.inner).sum())
        return total

    def overlap(self, other: Basis, codes: Array) -> float:
        if not isinstance(other, SparseBasis):
            return self.trace(other.values, other.values, codes)
        if other.rows.table is not self.rows.table:  # a wide source's controls have their own
            smaller, larger = sorted((self, other), key=lambda basis: basis.size)
            return larger.overlap(DenseBasis(smaller.values), codes)
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
        # In small clusters, each row is paired with itself and then with those that follow it.
        small = order[counts[codes[order]] <= _SMALL_CLUSTER]
        total = float(self.squares[small] @ other.squares[small])
        for gap in range(1, int(counts[counts <= _SMALL_CLUSTER].max(initial=0))):
            paired = np.flatnonzero(codes[small[gap:]] == codes[small[:-gap]])
            pairs = small[paired], small[paired + gap]
            own = self.rows.forms(self.inner, *pairs)
            total += 2 * own @ (own if other is self else other.rows.forms(other.inner, *pairs))
        # Each large cluster is summed through its own Gram matrix.
        wide, narrow = sorted((self, other), key=lambda basis: -basis.rows.width)
        inners = wide.inner, np.pad(narrow.inner, (0, wide.rows.width - narrow.rows.width))
        rows = wide.rows.tocsr(order[counts[codes[order]] > _SMALL_CLUSTER])
        stops = np.cumsum(counts[counts > _SMALL_CLUSTER])
        for start, stop in zip([0, *stops], stops, strict=False):
            total += _cluster_overlap(rows[start:stop], *inners)
        return total


def _cross(left: sparse.csr_matrix, right: sparse.csr_matrix) -> Any:
    """``left.T @ right``, by BLAS where the two are well filled."""
    if left.nnz < 0.05 * left.shape[0] * left.shape[1]:
        return left.T.tocsr() @ right
    parts = blocks(left.shape[0], 2**22 // left.shape[1])
    return sum(left[part].toarray().T @ right[part].toarray() for part in parts)


def _cluster_overlap(rows: sparse.csr_matrix, first: Array, second: Array) -> float:
    """tr(K first K second) for the rows' Gram matrix K, on the columns that they touch."""
    touched = np.flatnonzero(np.bincount(rows.indices))
    rows, corner = rows[:, touched], np.ix_(touched, touched)
    gram = _cross(rows, rows)
    return float(np.vdot(gram @ first[corner], (gram @ second[corner]).T))
