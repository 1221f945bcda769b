"""Projection on fixed effects, without dummies.

The effect with most levels is removed by group means. The others are solved from
their Schur complement: directly while it is small, else by conjugate gradients.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from weakiv._arrays import Array, blocks

DIRECT_LEVELS = 3000
_MAX_ITERATIONS = 20_000


def indicator(codes: Array, values: Array, levels: int) -> sparse.csc_matrix:
    """The levels x rows matrix that holds ``values`` at each row's level."""
    pointers = np.arange(len(codes) + 1, dtype=codes.dtype)
    return sparse.csc_matrix((values, codes, pointers), shape=(levels, len(codes)))


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each level of ``inner`` lies within one level of ``outer``."""
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def linked_groups(first: Array, second: Array) -> tuple[Array, Array]:
    """Label the levels of two effects, alike wherever a chain of rows links them."""
    offset = int(first.max()) + 1
    size = offset + int(second.max()) + 1
    graph = sparse.coo_matrix((np.ones(len(first)), (first, second + offset)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:offset], labels[offset:]


def find_singletons(effects: Sequence[Array]) -> Array:
    """Mark the rows that are alone in a level, or left alone when those are gone."""
    alone = np.zeros(len(effects[0]), dtype=bool)
    while True:
        before = alone.sum()
        for codes in effects:
            alone |= (np.bincount(codes, weights=~alone) == 1)[codes]
        if alone.sum() == before:
            return alone


class Absorber:
    """Removes fixed effects from variables that are multiplied by ``root_weights``."""

    def __init__(self, effects: Sequence[Array], root_weights: Array) -> None:
        self.effects, self.root_weights = tuple(effects), root_weights
        totals = [np.bincount(codes, weights=root_weights**2) for codes in effects]
        self._scales = [(total > 0) / np.sqrt(total + (total == 0)) for total in totals]
        self._order = sorted(range(len(effects)), key=lambda j: -len(totals[j]))
        self._first, *others = (
            indicator(effects[j], root_weights * self._scales[j][effects[j]], len(totals[j]))
            for j in self._order
        )
        self.rank = int(np.count_nonzero(totals[self._order[0]]))
        self.direct = sum(other.shape[0] for other in others) <= DIRECT_LEVELS
        self._rest = None
        if others:
            self._rest = others[0] if len(others) == 1 else sparse.vstack(others, format="csc")
            self._within = (self._rest @ self._rest.T).tocsr()
            # rest @ first.T, which is quicker by hand: each row has one level of each effect.
            levels = self._rest.indices, self._first.indices.repeat(len(others))
            products = self._rest.data * self._first.data.repeat(len(others))
            shape = self._rest.shape[0], self._first.shape[0]
            self._cross = sparse.csr_matrix((products, levels), shape=shape)
            self.rank += self._factorise() if self.direct else self._count_free_levels()

    @property
    def exact_rank(self) -> bool:
        return self.direct or len(self.effects) == 2

    def _factorise(self) -> int:
        schur = self._within.toarray() - (self._cross @ self._cross.T).toarray()
        factor, pivots, rank, _ = lapack.dpstrf(schur, tol=1e-10)
        rank = rank if schur.diagonal().max() > 1e-10 else 0
        self._factor, self._pivots = np.triu(factor[:rank, :rank]), pivots[:rank] - 1
        return int(rank)

    def _count_free_levels(self) -> int:
        """Levels less connected groups: exact for two effects, else an upper bound."""
        used = self.root_weights > 0
        codes = [np.unique(self.effects[j][used], return_inverse=True)[1] for j in self._order]
        redundant = np.zeros(len(codes), dtype=int)
        for i, j in combinations(range(len(codes)), 2):
            groups = np.unique(linked_groups(codes[i], codes[j])[0])
            redundant[j] = max(redundant[j], len(groups))
        return int(sum(level.max() + 1 for level in codes[1:]) - redundant.sum())

    def _solve_rest(self, rhs: Array, sizes: Array) -> Array:
        solution = np.zeros_like(rhs)
        if self.direct:
            if len(self._pivots):
                solution[self._pivots] = cho_solve((self._factor, False), rhs[self._pivots])
            return solution
        within, cross = self._within, self._cross
        schur = LinearOperator(within.shape, lambda v: within @ v - cross @ (cross.T @ v))
        diagonal = 1 - np.asarray(cross.power(2).sum(axis=1)).ravel()
        jacobi = sparse.diags(1 / np.where(diagonal > 1e-8, diagonal, 1))
        for j in np.flatnonzero(sizes):
            solution[:, j], failed = cg(
                schur, rhs[:, j], rtol=0, atol=1e-13 * sizes[j], M=jacobi, maxiter=_MAX_ITERATIONS
            )
            if failed:
                raise ValueError(
                    "The absorbed effects did not converge, because few rows link their levels. "
                    "Absorb fewer effects, or keep a well-connected part of the sample."
                )
        return solution

    def _regress(self, columns: Array) -> tuple[Array, Array]:
        """Residuals and stacked coefficients, for a variable in each column."""
        first = self._first @ columns
        residuals = columns - self._first.T @ first
        if self._rest is None:
            return residuals, first
        # Twice, so that a large mean leaves no rounding error in the first effect's span.
        residuals -= self._first.T @ (self._first @ residuals)
        sizes = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
        rest = self._solve_rest(self._rest @ residuals, sizes)
        overlap = self._cross.T @ rest
        residuals -= self._rest.T @ rest
        residuals += self._first.T @ overlap
        return residuals, np.vstack([first - overlap, rest])

    def remove(self, variables: Array) -> Array:
        flat = variables.reshape(-1, variables.shape[-1])
        out = np.empty_like(flat)
        for part in blocks(len(flat), 2**20 // flat.shape[1]):
            out[part] = self._regress(np.ascontiguousarray(flat[part].T))[0].T
        return out.reshape(variables.shape)

    def coefficients(self, variable: Array) -> list[Array]:
        """One solution for each effect's levels. Only their sums are unique."""
        stacked = self._regress(variable[:, None])[1][:, 0]
        ends = np.cumsum([len(self._scales[j]) for j in self._order])
        parts = dict(zip(self._order, np.split(stacked, ends[:-1]), strict=True))
        return [parts[j] * scale for j, scale in enumerate(self._scales)]

    def leverage(self) -> Array:
        if not self.direct:
            raise ValueError(
                f"HC2 and HC3 need leverages, which are limited to {DIRECT_LEVELS:,} absorbed "
                "levels beside the largest effect. Use HC1 or clusters."
            )
        leverage = self._first.data**2
        if self._rest is not None and len(self._pivots):
            rest, cross = self._rest[self._pivots], self._cross[self._pivots].tocsc()
            for rows in blocks(len(leverage), 2**22 // len(self._pivots)):
                demeaned = (rest[:, rows] - cross @ self._first[:, rows]).toarray()
                leverage[rows] += (solve_triangular(self._factor, demeaned, trans="T") ** 2).sum(0)
        return leverage
