"""The rows as a sparse table of cells, with a few dense columns beside it.

The table is factored from its Gram matrix, which squares its condition number. That suits
dummies. The dense columns are regressed on it row by row, and keep their accuracy.
"""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, sparse

from weakiv import _checks
from weakiv._arrays import Array, intersection
from weakiv._designs.basis import Basis, DenseBasis
from weakiv._designs.decomposition import Decomposition, Layout, decompose
from weakiv._designs.effects.absorber import DIRECT_LEVELS
from weakiv._designs.effects.levels import LevelBasis, level_basis, stack_columns
from weakiv._designs.in_memory.base import InMemory, Variables
from weakiv._designs.in_memory.dense import DenseSource
from weakiv._designs.in_memory.sparse_basis import SparseBasis, SparseRows
from weakiv._designs.leave_out.diagonal_blocks import Hats
from weakiv._designs.leave_out.hat import Hat
from weakiv._designs.leave_out.swept import SweptTable, unit_columns
from weakiv._designs.triangle import invert_triangle, ordered_cholesky, triangular_factor
from weakiv._inputs.arrays.sparse_columns import SparseColumns, representatives

# The least eigenvalue of the scaled Gram matrix that leaves results eight digits, and that
# which leaves six, for data that the dense design cannot hold.
_EIGHT_DIGITS, _SIX_DIGITS = 2e-7, 2e-9
# A basis of up to this many variables is quicker to use in full.
_NARROW = 4
# A product of sparse matrices takes about this many times as long for each multiplication.
_SPARSE_COST = 300


class UnsuitedError(ValueError):
    """The variables need the dense design."""


class SparseSource(InMemory):
    """A source for columns that are mostly dummies.

    ``rows`` holds [absorbed effects, dummies, dense columns], without the redundant dummies.
    Its dense columns are orthogonal to its table, whose factor is ``triangle``. The first
    ``n_effect_columns`` are the effects'. Where it is cheaper, the largest effect is not
    among them, and has been taken out of every column instead.
    """

    rows: SparseRows
    triangle: Array
    n_effect_columns: int
    _whole: sparse.csr_matrix

    def _factorise(self) -> tuple[Decomposition, int, bool]:
        columns = SparseColumns.of(self.variables.columns)
        table, largest, table_norms = self._tabulate(columns)
        keep = self._factor_table(table, table_norms)
        self._largest = largest
        self._whole = self._whole[:, keep]
        n_effects = table.shape[1] - columns.table.shape[1]
        self.n_effect_columns = start = int(keep[:n_effects].sum())
        n_absorbed = start + int(np.count_nonzero(largest.power(2).sum(axis=1) > 0))
        coefficients, corner, dense_norms = self._factor_dense(columns.dense, largest)

        # The table has dropped its redundant dummies. The others go back in the user's order.
        norms = np.empty(len(columns))
        norms[columns.is_dense] = dense_norms
        norms[~columns.is_dense] = table_norms[n_effects:]
        present = columns.is_dense.copy()
        present[~columns.is_dense] = keep[n_effects:]
        is_dense = columns.is_dense[present]
        factor = _interleaved(self.triangle[start:, start:], coefficients[start:], corner, is_dense)
        p, k, m = self.variables.layout
        layout = Layout(int(present[:p].sum()), int(present[p : p + k].sum()), m)
        decomposition = decompose(factor, self._noise(norms)[present], layout)

        # That factor may show further columns to be redundant, now that the dense ones are in it.
        kept = decomposition.kept
        loadings = np.vstack([coefficients[start:], _regular(corner, dense_norms)])
        self._dense_loadings = loadings.T[kept[is_dense]]
        self._is_dense = is_dense[kept]
        self._dummy_of = np.flatnonzero(kept[~is_dense])
        # The table's columns up to the last control, and up to the last instrument.
        self._n_tabled = start + int((~is_dense[: layout.controls]).sum()), len(self.triangle)
        present[present] = kept
        return replace(decomposition, kept=present), n_absorbed, True

    def _factor_dense(self, dense: Array, largest: sparse.csr_matrix) -> tuple[Array, Array, Array]:
        """Return the dense columns' coefficients on the table, residuals' factor, and norms."""
        dense = dense if self.variables.weights is None else dense * self.root_weights
        by_cell = self.rows.by_cell(dense)
        within = by_cell - largest.T @ (largest @ by_cell)
        coefficients, left = self._regress(within - largest.T @ (largest @ within))
        residuals = self.rows.spread(left - by_cell)
        residuals += dense
        corner = triangular_factor(residuals)
        norms = np.sqrt([column @ column for column in dense])
        # Orthonormal columns lose no digits when their weighted squares are summed.
        self.rows = replace(self.rows, dense=np.linalg.inv(_regular(corner, norms)).T @ residuals)
        return coefficients, corner, norms

    def _tabulate(
        self, columns: SparseColumns
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array]:
        """Return the weighted table, the orthonormal columns taken out of it, and its old norms."""
        self.rows, bases = tabulate(self.variables, columns)
        totals = np.bincount(self.rows.cells, self.variables.weights)
        table = beside(bases[1:], self.rows.table)
        largest = beside(bases[:1], table[:, :0]).T.tocsr()
        means = largest @ table
        if not (bases and _demeaning_is_cheaper(largest, means)):
            # The largest effect joins the table, and nothing is taken out.
            table = beside(bases[:1], table)
            largest = largest[:0]
            means = None
        if table.shape[1] > _checks.MAX_COLUMNS:
            raise UnsuitedError(
                f"Dummies and absorbed effects take {table.shape[1]:,} columns, and the sparse "
                f"design is limited to {_checks.MAX_COLUMNS:,}."
            )
        if (
            means is not None
            and 16 * (np.diff(largest.indptr) @ np.diff(means.indptr)) > _checks.memory_limit()
        ):
            raise UnsuitedError(
                "The dummies, once the largest effect is removed, do not fit in memory."
            )
        self._whole = table  # not demeaned, and so far sparser
        norms = np.sqrt(np.bincount(table.indices, table.data**2, table.shape[1]))
        # Rounding error in a rare dummy's pivot comes from the large columns that explain it.
        self._shares = totals @ (table != 0) / totals.sum()
        if means is not None:
            table = table - largest.T.tocsr() @ means
        return table, largest, norms

    def _factor_table(self, table: sparse.csr_matrix, norms: Array) -> Array:
        """Set the triangle and the table, and mark the columns that are not redundant."""
        tolerance = norms**2 * np.clip(1e-13 / np.maximum(self._shares, 1e-13), 1e-11, 1e-5)
        self.triangle, keep = ordered_cholesky((table.T.tocsr() @ table).toarray(), tolerance)
        self.rows = replace(self.rows, table=table[:, keep])
        # Random combinations show whether the factor is accurate, and the others truly redundant.
        mix = np.random.default_rng(0).standard_normal(len(keep))
        of_dropped = np.where(keep, 0, mix) / np.where(norms, norms, 1)
        coefficients, left = self._regress(table @ of_dropped[:, None])
        size = np.linalg.norm([*mix[~keep], *coefficients[:, 0] * norms[keep]])
        once = self._solve(mix[keep] * norms[keep])
        twice = self._solve(once * norms[keep] ** 2)
        # Two steps of inverse iteration estimate the least eigenvalue, as the ratio of their sizes.
        first_size, second_size = (np.linalg.norm(step * norms[keep]) for step in (once, twice))
        inexact = least_eigenvalue_allowed(self.variables) * second_size > first_size
        if inexact or np.linalg.norm(left) > 1e-12 * size:
            raise UnsuitedError(
                "Some sparse columns are so nearly collinear that only the dense design is "
                "accurate. Centring a variable that multiplies dummies mends that."
            )
        return keep

    def _solve(self, products: Array) -> Array:
        if not len(products):
            return products
        return linalg.cho_solve((self.triangle.T, True), products, check_finite=False)

    def _regress(self, by_cell: Array) -> tuple[Array, Array]:
        """Return the coefficients on the table and the residuals, refined once."""
        table = self.rows.table
        coefficients = self._solve(table.T @ by_cell)
        left = by_cell - table @ coefficients
        step = self._solve(table.T @ left)
        return coefficients + step, left - table @ step

    @cached_property
    def _on_effects(self) -> Array:
        """The dummies' coefficients on the effects' columns."""
        top = self.triangle[: self.n_effect_columns]
        if not len(top):
            return top
        return linalg.solve_triangular(top[:, : len(top)], top[:, len(top) :], check_finite=False)

    def on_rows(self, loadings: Array) -> Array:
        """The weights on the columns of ``rows`` that give the variables with these loadings."""
        start, stop = self.n_effect_columns, len(self.triangle)
        is_dense = self._is_dense[: loadings.shape[1]]
        out = np.zeros((len(loadings), self.rows.width))
        dummies = loadings[:, ~is_dense]
        out[:, start + self._dummy_of[: dummies.shape[1]]] = dummies
        out[:, start:] += loadings[:, is_dense] @ self._dense_loadings[: is_dense.sum()]
        if start:
            out[:, :start] = -out[:, start:stop] @ self._on_effects.T
        return out

    def combine(self, loadings: Array) -> Array:
        return self.rows.times(self.on_rows(loadings))

    def products(self, variables: Array, size: int) -> Array:
        start, is_dense = self.n_effect_columns, self._is_dense[:size]
        on_effects, products = np.hsplit(self.rows.products(variables), [start])
        out = np.empty((len(variables), size))
        if start:
            products[:, : len(self.triangle) - start] -= on_effects @ self._on_effects
        out[:, ~is_dense] = products[:, self._dummy_of[: size - is_dense.sum()]]
        out[:, is_dense] = products @ self._dense_loadings[: is_dense.sum()].T
        return out

    def _hat_of_table(self, size: int) -> Hat:
        """The projection on the effects and the dummies, up to this column of the table."""
        table, spread = self._whole[:, :size], self.rows.spreading
        largest = self._largest.T.tocsr()
        if np.diff(largest.indptr).max() <= 1:  # with slopes, only its levels could be swept out
            both = sparse.hstack([largest[:, np.unique(largest.nonzero()[1])], table], format="csr")
            return SweptTable(unit_columns(both)[0]).hat(spread)
        root = invert_triangle(self.triangle[:size, :size])
        return Hat(largest, table, root @ root.T, self.rows.dense[:0].T, spread)

    def hats(self) -> Hats:
        layout = self.decomposition.layout
        hats = []
        for tabled, size in zip(self._n_tabled, (layout.controls, layout.exogenous), strict=True):
            hat = self._hat_of_table(tabled)
            dense = np.eye(size)[self._is_dense[:size]]
            rank = self.n_effect_columns + size - tabled
            hats.append(hat.with_rest(self.combine(dense), rank) if rank else hat)
        return Hats(hats[0], hats[1], self.copies)

    def basis(self, loadings: Array) -> Basis:
        if len(loadings) <= _NARROW:
            return DenseBasis(self.combine(loadings))
        return SparseBasis(self.rows, self.on_rows(loadings))

    def basis_with(self, loadings: Array, weights: Array, extra: Array) -> Basis:
        rows = replace(self.rows, dense=np.vstack([self.rows.dense, extra]))
        return SparseBasis(rows, np.hstack([self.on_rows(loadings), weights]))


def sparse_or_dense(variables: Variables) -> InMemory:
    """The sparse source for sparse columns, unless the dense one is quicker or more accurate."""
    width, nobs = variables.columns.shape
    reason = ""
    if variables.n_other_levels <= DIRECT_LEVELS or 8 * nobs * width > _checks.memory_limit():
        try:
            return SparseSource(variables)
        except UnsuitedError as error:
            reason = f" {error}"
    _checks.design_size(nobs, width, reason)
    return DenseSource(variables._replace(columns=np.asarray(variables.columns)))


def least_eigenvalue_allowed(variables: Variables) -> float:
    """The bound on the scaled Gram matrix, which is lower if the dense source would not fit."""
    fits = 8 * variables.columns.size <= _checks.memory_limit()
    return _EIGHT_DIGITS if fits else _SIX_DIGITS


def tabulate(variables: Variables, columns: SparseColumns) -> tuple[SparseRows, list[LevelBasis]]:
    """Return the weighted dummies, and the effects from the largest down, by cell of equal rows."""
    effects, weights, n_rows = variables.effects, variables.weights, len(columns.cells)
    slopes = variables.slopes or (None,) * len(effects)
    cells = np.arange(n_rows)
    if not variables.has_slopes:
        cells = reduce(intersection, effects, columns.cells)
    rows, roots = representatives(cells), np.sqrt(np.bincount(cells, weights))
    scale = (1 / np.where(roots > 0, roots, 1))[cells]
    if weights is not None:
        scale *= np.sqrt(weights)
    table = sparse.diags(roots, format="csr") @ columns.table[columns.cells[rows]]
    bases = [
        level_basis(codes[rows], roots, None if slope is None else slope[:, rows])
        for codes, slope in zip(effects, slopes, strict=True)
    ]
    bases.sort(key=lambda basis: -basis.n_columns)
    return SparseRows(table, cells, scale, np.empty((0, n_rows))), bases


def _regular(triangle: Array, norms: Array) -> Array:
    """The triangle, with any pivot that is only rounding error raised so that it has an inverse."""
    lost = abs(np.diag(triangle)) <= 1e-9 * norms
    return triangle + np.diag(np.where(lost, np.where(norms > 0, norms, 1), 0))


def beside(bases: list[LevelBasis], table: sparse.csr_matrix) -> sparse.csr_matrix:
    """The effects' columns, then the table's."""
    return sparse.hstack([stack_columns(bases).T, table], format="csr") if bases else table


def _demeaning_is_cheaper(largest: sparse.csr_matrix, means: sparse.csr_matrix) -> bool:
    """Demeaning fills each cell with all its level's dummies, but makes the factor smaller."""
    levels, width = means.shape
    filled = np.diff(largest.indptr) @ np.diff(means.indptr).astype(float) ** 2
    too_wide = levels + width > _checks.MAX_COLUMNS
    return too_wide or _SPARSE_COST * filled < float(levels + width) ** 3 - float(width) ** 3


def _interleaved(triangle: Array, coefficients: Array, corner: Array, is_dense: Array) -> Array:
    """The factor in the user's order, from the dummies' and the dense columns' after them."""
    size = len(triangle)
    factor = np.zeros((len(is_dense), len(is_dense)), order="F")
    factor[:size, :size] = triangle
    factor[size:, size:] = corner
    factor[:size, size:] = triangle @ coefficients
    if not is_dense[:size].any():
        return factor
    # Each run of neighbouring dense columns is inserted among the dummies, by rotations.
    dense, factor = factor[:, size:], factor[:, :size]
    rotation = np.eye(len(factor), order="F")
    positions = np.flatnonzero(is_dense)
    for run in np.split(np.arange(len(positions)), np.flatnonzero(np.diff(positions) > 1) + 1):
        rotation, factor = linalg.qr_insert(
            rotation,
            factor,
            dense[:, run],
            positions[run[0]],
            which="col",
            overwrite_qru=True,
            check_finite=False,
        )
    return factor
