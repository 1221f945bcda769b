"""Array helpers that every layer shares. All of them allow leading batch axes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]

# Below this share of its scale, a pivot of a covariance matrix is rounding error.
_SINGULAR = 1e-11
# Matrices this small or this large have a quicker solver than numpy's.
_TINY, _LARGE = 4, 32


def blocks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of at most ``size``."""
    size = max(size, 1)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def intersection(first: Array, second: Array, ordered: bool = True) -> Array:
    """Return codes for the combinations of two codes that occur, sorted if ``ordered``."""
    width = int(second.max()) + 1
    size, bits = (int(first.max()) + 1) * width, len(first).bit_length()
    cells = np.multiply(first, width, dtype=np.int64)
    cells += second
    if size <= 8 * len(cells):
        present = np.zeros(size, dtype=bool)
        present[cells] = True
        return (np.cumsum(present) - 1)[cells]
    if size.bit_length() + bits > 63:
        return np.unique(cells, return_inverse=True)[1]
    # numpy sorts values several times faster than it finds their order, so each value carries
    # its row in its low bits.
    cells <<= bits
    cells |= np.arange(len(cells))
    cells.sort()
    rows = cells & (2**bits - 1)
    cells >>= bits
    is_new = np.append(True, cells[1:] != cells[:-1])
    if not ordered and np.count_nonzero(is_new) > 0.75 * len(rows):
        return _by_first_row(rows, is_new)
    codes = np.empty(len(rows), dtype=np.intp)
    codes[rows] = np.cumsum(is_new) - 1
    return codes


def _by_first_row(rows: Array, is_new: Array) -> Array:
    """Number runs of ``rows`` by their first row, so that later sums go through memory in order."""
    repeats = np.flatnonzero(~is_new)
    run_starts = np.maximum.accumulate(np.where(is_new[repeats - 1], repeats - 1, 0))
    codes = np.ones(len(rows), dtype=np.intp)
    codes[0] = codes[rows[repeats]] = 0
    np.cumsum(codes, out=codes)
    codes[rows[repeats]] = codes[rows[run_starts]]
    return codes


def rows_by_group(codes: Array) -> list[Array]:
    """Return the rows that have each code."""
    counts = np.bincount(codes)
    # Small integers are sorted in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(counts))), kind="stable")
    return np.split(order, np.cumsum(counts)[:-1])


def groups_by_size(codes: Array) -> Iterator[Array]:
    """Yield the rows of the groups of each size m, as (groups, m), from the smallest up."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 0]):
        yield order[starts[counts == count, None] + np.arange(count)]


def indicator(codes: Array, values: Array, levels: int) -> sparse.csc_matrix:
    """Return the levels x rows matrix that holds ``values`` at each row's level."""
    pointers = np.arange(len(codes) + 1, dtype=codes.dtype)
    return sparse.csc_matrix((values, codes, pointers), shape=(levels, len(codes)))


def row_products(left: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the Kronecker product of each row of ``left`` with the same row of ``right``."""
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    spread = right[rows]  # a row for each entry of left
    counts = np.diff(spread.indptr)
    columns = np.repeat(left.indices.astype(np.int64) * right.shape[1], counts) + spread.indices
    parts = np.repeat(left.data, counts) * spread.data, columns, spread.indptr[left.indptr]
    return sparse.csr_matrix(parts, shape=(left.shape[0], left.shape[1] * right.shape[1]))


def entries(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the three distinct entries of symmetric 2 x 2 matrices."""
    return matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]


def two_by_two(a: Any, b: Any, c: Any, d: Any) -> Array:
    """Build matrices [[a, b], [c, d]], stored so that each entry's batch is contiguous."""
    out = np.empty((2, 2, *np.broadcast(a, b, c, d).shape))
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = a, b, c, d
    return out.transpose(*range(2, out.ndim), 0, 1)


def quadratic(matrix: Array, first: Any, second: Any) -> Array:
    """Return the form w'Aw of 2 x 2 matrices at w = (first, second)."""
    a, b, c = entries(matrix)
    return first * (first * a + 2 * second * b) + second * second * c


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def congruent(matrix: Array, weights: Array) -> Array:
    """Return ``weights @ matrix @ weights.T``: the covariance of combined variables."""
    if weights.ndim == 2 and matrix.ndim > 2:
        return congruent_crossed(matrix, weights)
    return weights @ matrix @ transposed(weights)


def congruent_crossed(matrices: Array, weights: Array) -> Array:
    """Apply `congruent` to each set of weights with each matrix, the weights' batch axes first.

    One long product of their Kronecker squares is far quicker than thousands of tiny ones.
    """
    *weight_batch, rows, columns = weights.shape
    squares = weights[..., :, None, :, None] * weights[..., None, :, None, :]
    flat = squares.reshape(-1, columns**2) @ matrices.reshape(-1, columns**2).T
    by_entry = flat.reshape(*weight_batch, rows**2, flat.shape[1])
    return transposed(by_entry).reshape(*weight_batch, *matrices.shape[:-2], rows, rows)


def solve_covariance(cov: Array, rhs: Array, scale: Array | None = None) -> Array:
    """Return ``inv(cov) @ rhs``, with NaN wherever ``cov`` is not positive definite.

    ``scale`` is the variance against which singularity is judged, by default the
    largest on the diagonal. The variables must therefore share one unit.
    """
    if scale is None:
        scale = np.diagonal(cov, axis1=-2, axis2=-1).max(axis=-1)
    size = cov.shape[-1]
    if size >= _LARGE or (size <= _TINY and cov[..., 0, 0].size > 100):
        batch = np.broadcast_shapes(cov.shape[:-2], rhs.shape[:-2])
        cov, rhs = (np.broadcast_to(each, (*batch, *each.shape[-2:])) for each in (cov, rhs))
        solve = _solve_each if size >= _LARGE else _solve_together
        return solve(cov, rhs, np.broadcast_to(scale, batch))
    identity = np.eye(size)
    finite = np.asarray(np.isfinite(cov).all(axis=(-2, -1)))
    cov = np.where(finite[..., None, None], cov, identity)
    try:
        pivots = np.diagonal(np.linalg.cholesky(cov), axis1=-2, axis2=-1) ** 2
    except np.linalg.LinAlgError:
        pivots = np.linalg.eigvalsh(cov)
    usable = np.asarray(finite & (pivots.min(axis=-1) > _SINGULAR * abs(scale)))[..., None, None]
    return np.where(usable, np.linalg.solve(np.where(usable, cov, identity), rhs), np.nan)


def _solve_each(cov: Array, rhs: Array, scale: Array) -> Array:
    """Solve large systems in LAPACK, which checks and solves with a single factorisation."""
    out = np.full(rhs.shape, np.nan)
    for j in np.ndindex(scale.shape):
        cholesky, solution, failed = lapack.dposv(cov[j].T, rhs[j], lower=1)
        if not failed and cholesky.diagonal().min() ** 2 > _SINGULAR * abs(scale[j]):
            out[j] = solution
    return out


def eliminate(rows: Sequence[Array], scale: Array) -> Iterator[Array]:
    """Run Gaussian elimination on many symmetric systems at once, overwriting ``rows``.

    ``rows[j]`` holds row j of [matrix, right-hand sides] from the diagonal on, and the batch
    lies on its later axes. LAPACK would take the systems one by one. Each step yields the
    rest of a finished row divided by its pivot, or NaN where the matrix is singular.
    """
    floor = _SINGULAR * abs(scale)
    for j, row in enumerate(rows):
        ratios = row[1:] / np.where(row[0] > floor, row[0], np.nan)
        for step, later in enumerate(rows[j + 1 :]):
            later -= ratios[step] * row[step + 1 :]
        yield ratios


def _solve_together(cov: Array, rhs: Array, scale: Array) -> Array:
    """Solve many tiny systems by `eliminate`, and then substitute from the last row up."""
    size = cov.shape[-1]
    system = np.moveaxis(np.concatenate([cov, rhs], axis=-1), (-2, -1), (0, 1)).copy()
    solution = system[:, size:]
    ratios = list(eliminate([system[j, j:] for j in range(size)], scale))
    for j in reversed(range(size)):
        solution[j] = ratios[j][size - j - 1 :]
        for step, solved in enumerate(solution[j + 1 :]):
            solution[j] -= ratios[j][step] * solved
    return np.moveaxis(solution, (0, 1), (-2, -1))


def wald_form(vector: Array, cov: Array, scale: Array | None = None) -> Array:
    """Return ``vector' inv(cov) vector``, or NaN where ``cov`` is not positive definite."""
    return (vector * solve_covariance(cov, vector[..., None], scale)[..., 0]).sum(axis=-1)
