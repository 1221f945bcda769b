"""The rank of fixed effects that have too many levels for a dense factor."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from weakiv._arrays import Array, indicator
from weakiv._designs.effects.levels import LevelBasis, constants, linked_groups
from weakiv._designs.effects.solvers import (
    ZERO,
    NotConvergedError,
    Schur,
    Solver,
    count_zero_eigenvalues,
    lengths,
)

# The search for redundant columns gives up if there seem to be more than this.
MAX_REDUNDANT = 50


def count_rank(
    bases: Sequence[LevelBasis], cross: Any, schur: Schur, solver: Solver
) -> tuple[int, bool]:
    """Return the rank of effects sorted by size, and whether it is exact or an upper bound.

    ``cross`` holds the products of the second effect with the first.
    """
    columns = sum(int(basis.nonzero.sum()) for basis in bases)
    known = _linked_null_space(bases, cross)
    # Two effects without slopes have no redundancy but their linked groups.
    if sum(len(basis.values) for basis in bases) == 2:
        return columns - known.shape[0], True
    nonzero = np.concatenate([basis.nonzero.ravel() for basis in bases[1:]])
    further = _search_null_space(schur, solver, known, nonzero)
    if further is not None:
        return columns - known.shape[0] - further, True
    zeros = count_zero_eigenvalues(schur, solver)
    if zeros is not None:
        return int(bases[0].nonzero.sum()) + len(nonzero) - zeros, True
    return columns - _redundant_in_pairs(bases), False


def _linked_null_space(bases: Sequence[LevelBasis], cross: Any) -> sparse.csr_matrix:
    """Return a unit null vector, as a row, for each linked group of the two largest effects."""
    first, second = (basis.recipe[0, 0] for basis in bases[:2])
    links = sparse.csc_matrix(cross[: len(second), : len(first)], copy=True)
    links.eliminate_zeros()
    size = len(second) + len(first)
    pointers = np.pad(links.indptr, (len(second), 0))
    graph = sparse.csr_matrix((links.data, links.indices, pointers), (size, size))
    groups = connected_components(graph, directed=False)[1][: len(second)]
    roots = constants(bases[1:2])[: len(second), 0]
    totals = np.bincount(groups, roots**2)
    scaled = roots / np.sqrt(np.where(totals > 0, totals, 1))[groups]
    null = indicator(groups, scaled, len(totals)).tocsr()[totals > 0]
    null.resize(null.shape[0], sum(basis.n_columns for basis in bases[1:]))
    return null


def _search_null_space(
    schur: Schur, solver: Solver, known: sparse.csr_matrix, nonzero: Array
) -> int | None:
    """Return the dimension of the null space beyond ``known``, or None if it is too large.

    What a solve fails to recover of a random vector is a random null vector. They are
    drawn until two of them add nothing.
    """
    rng = np.random.default_rng(0)
    missed, found = np.empty((len(nonzero), 0)), 1
    while missed.shape[1] < found + 2:
        vectors = rng.standard_normal((len(nonzero), found + 2)) * nonzero[:, None]
        try:
            vectors -= solver.solve(schur.times(vectors), lengths(vectors), ZERO)
        except NotConvergedError:
            return None
        missed = np.hstack([missed, vectors - known.T @ (known @ vectors)])
        # Each column's squared length is chi-squared, and its mean is the dimension sought.
        if (missed**2).sum() >= MAX_REDUNDANT * missed.shape[1]:
            return None
        basis, sizes, _ = np.linalg.svd(missed, full_matrices=False)
        basis = basis[:, sizes > 1e-4]
        found = int((np.linalg.eigvalsh(basis.T @ schur.times(basis)) < ZERO).sum())
    return found


def _redundant_in_pairs(bases: Sequence[LevelBasis]) -> int:
    """Each effect loses a level for each group that it forms with a larger one."""
    used = bases[0].values[0] > 0
    codes = [np.unique(basis.codes[used], return_inverse=True)[1] for basis in bases]
    redundant = np.zeros(len(codes), dtype=int)
    for i, j in combinations(range(len(codes)), 2):
        groups = np.unique(linked_groups(codes[i], codes[j])[0])
        redundant[j] = max(redundant[j], len(groups))
    return int(redundant.sum())
