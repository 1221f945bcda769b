"""How far rounding in a slope variable, such as a float32 date, moves what the slopes absorb.

A column that the exact variable would span keeps a remainder: its slope in each level times the
variable's rounding error. That remainder must not pass for variation.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from weakiv._arrays import Array, indicator
from weakiv._designs.effects.levels import level_basis
from weakiv._inputs.arrays.shared_columns import unshared
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._inputs.data.weights_and_effects import Effect

# Doubles are covered by the tolerance that every absorbed effect has.
_DOUBLE = float(np.finfo(float).eps)
# A slope column whose error is above this share of its length is itself only rounding.
_MOST_ERROR = 0.25


def precision_after_slopes(
    columns: Array | SparseColumns,
    precision: tuple[float, ...],
    weights: Array | None,
    effects: Sequence[Effect],
) -> tuple[float, ...]:
    """Return each column's relative precision: its own, or what rounded slope variables leave."""
    rounded = [effect for effect in effects if max(effect.slope_precision, default=0) > _DOUBLE]
    if not rounded:
        return precision
    columns = SparseColumns.of(unshared(columns))
    weights = np.ones(columns.shape[1]) if weights is None else weights
    errors = sparse.vstack([_error_matrix(effect, weights) for effect in rounded], "csr")
    cells = indicator(columns.cells, np.ones(len(weights)), columns.table.shape[0])

    squared_errors, squares = np.zeros(len(columns)), np.zeros(len(columns))
    squared_errors[columns.is_dense] = ((errors @ columns.dense.T) ** 2).sum(axis=0)
    squares[columns.is_dense] = columns.dense**2 @ weights
    dummy_errors = errors @ cells.T @ columns.table
    squared_errors[~columns.is_dense] = np.ravel(dummy_errors.power(2).sum(axis=0))
    squares[~columns.is_dense] = columns.table.power(2).T @ (cells @ weights)
    relative = np.sqrt(squared_errors / np.where(squares > 0, squares, 1))
    return tuple(np.maximum(relative, precision or 0.0).tolist())


def _error_matrix(effect: Effect, weights: Array) -> sparse.csr_matrix:
    """Return the matrix that gives a variable's coordinates on the slopes, times their errors."""
    assert effect.slopes is not None
    root_weights = np.sqrt(weights)
    basis = level_basis(effect.codes, root_weights, effect.slopes)
    squared_errors = np.zeros(basis.nonzero.shape)
    for j, variable in enumerate(effect.slopes):
        squares = np.bincount(effect.codes, weights * variable**2)
        # The recipe's first entry belongs to the constant, which is exact.
        squared_errors += (basis.recipe[:, 1 + j] * effect.slope_precision[j]) ** 2 * squares
    errors = np.sqrt(squared_errors).ravel()
    errors[errors > _MOST_ERROR] = 0
    return sparse.diags(errors) @ basis.matrix @ sparse.diags(root_weights)
