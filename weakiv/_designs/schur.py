"""Three ways to solve for the other fixed effects once the largest is removed.

With D their columns after the largest effect, the matrix S = D'D is a Schur complement.
It is singular, and any solution will do. Vectors are the columns of their arrays.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from weakiv._arrays import Array

# The columns had unit length, so a pivot or eigenvalue below this is rounding error.
ZERO = 1e-10
_RIDGE = 1e-9
_MAX_ITERATIONS = 20_000
_MAX_REFINEMENTS = 500
# Well-linked effects cut a residual to this share within so many iterations.
_TRIAL_SHARE, _TRIAL_ITERATIONS = 1e-4, 15
# Multiplications that a sparse factor may cost, which is about half a minute.
_MAX_FACTOR_WORK = 1e11


class NotConvergedError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The absorbed effects did not converge, because few rows link their levels. "
            "Absorb fewer effects, or keep a well-connected part of the sample."
        )


class Schur(NamedTuple):
    """S = within - cross cross', where cross holds the products with the largest effect."""

    within: sparse.csr_matrix
    cross: sparse.csc_matrix

    def times(self, vectors: Array) -> Array:
        return self.within @ vectors - self.cross @ (self.cross.T @ vectors)

    def matrix(self) -> sparse.csr_matrix:
        return self.within - self.cross.tocsr() @ self.cross.T


class Solver(Protocol):
    def solve(self, rhs: Array, tolerance: Array) -> Array:
        """A solution of S x = rhs, each of whose residuals is no longer than its tolerance."""

    def split(self, signs: Array) -> tuple[Array, Array]:
        """F signs and G signs, where F G' is a generalised inverse of S."""


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


class DenseCholesky:
    """For few levels. Its pivots give the exact rank."""

    def __init__(self, schur: Schur) -> None:
        self._schur = schur
        matrix = schur.matrix().toarray()
        factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=ZERO)
        self.rank = int(rank) if matrix.diagonal().max() > ZERO else 0
        self._factor = np.triu(factor[: self.rank, : self.rank])
        self._pivots, self._redundant = pivots[: self.rank] - 1, pivots[self.rank :] - 1

    def solve(self, rhs: Array, tolerance: Array | None = None) -> Array:
        solution = np.zeros_like(rhs)
        if self.rank:
            solution[self._pivots] = cho_solve((self._factor, False), rhs[self._pivots])
        return solution

    @cached_property
    def _unpivoted(self) -> Array:
        """The factor of S plus the projection on its null space.

        Rounding breaks ties between pivots, so the pivoted factor depends on the order of rows.
        """
        matrix = self._schur.matrix().toarray()
        null = -self.solve(matrix[:, self._redundant])
        null[self._redundant, np.arange(len(self._redundant))] = 1
        null = np.linalg.qr(null)[0]
        return cholesky(matrix + null @ null.T)

    def split(self, signs: Array) -> tuple[Array, Array]:
        root = solve_triangular(self._unpivoted, signs, check_finite=False)
        return root, root


class ConjugateGradients:
    """For many levels that are well linked. It never forms S."""

    def __init__(self, schur: Schur) -> None:
        self._schur = schur
        diagonal = schur.within.diagonal() - schur.cross.power(2) @ np.ones(schur.cross.shape[1])
        self._diagonal = np.where(diagonal > 1e-8, diagonal, 1)[:, None]

    def solve(self, rhs: Array, tolerance: Array, iterations: int = _MAX_ITERATIONS) -> Array:
        # scipy's cg takes one vector at a time, and so reads the matrices once for each.
        solution, active = np.zeros_like(rhs), np.arange(rhs.shape[1])
        residual, direction, previous = rhs, np.zeros_like(rhs), np.ones(len(active))
        for _ in range(iterations):
            going = ~(lengths(residual) <= tolerance[active])
            if not going.any():
                return solution
            if not going.all():
                active, previous = active[going], previous[going]
                residual, direction = residual[:, going], direction[:, going]
            scaled = residual / self._diagonal
            size = np.einsum("ij,ij->j", residual, scaled)
            direction, previous = scaled + size / previous * direction, size
            image = self._schur.times(direction)
            step = size / np.einsum("ij,ij->j", direction, image)
            solution[:, active] += step * direction
            residual = residual - step * image
        raise NotConvergedError

    def split(self, signs: Array) -> tuple[Array, Array]:
        # The signs are not in the range of S. The first solve projects them on it.
        scaled, tolerance = signs / np.sqrt(self._diagonal), ZERO * lengths(signs)
        projected = self._diagonal * self.solve(self._schur.times(scaled), tolerance)
        return self.solve(projected, tolerance), scaled


class SparseFactor:
    """For many levels that are poorly linked: factor S plus a ridge, and refine the ridge away."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._matrix = matrix
        self._factor = splu(
            (matrix + _RIDGE * sparse.identity(matrix.shape[0])).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, rhs: Array, tolerance: Array) -> Array:
        solution, residual = np.zeros_like(rhs), rhs
        for _ in range(_MAX_REFINEMENTS):
            step = self._factor.solve(residual)
            solution += step
            residual = residual - self._matrix @ step
            if (lengths(residual) <= tolerance).all():
                return solution
        raise NotConvergedError

    @cached_property
    def _root(self) -> sparse.csr_matrix:
        """C, where C C' is S plus the ridge."""
        root = self._factor.L @ sparse.diags(np.sqrt(self._factor.U.diagonal()))
        return root.tocsr()[self._factor.perm_r][:, self._factor.perm_r]

    def split(self, signs: Array) -> tuple[Array, Array]:
        root = refined = self._factor.solve(self._root @ signs)
        for _ in range(2):
            refined = root + _RIDGE * self._factor.solve(refined)
        return refined, root


def large_solver(schur: Schur) -> Solver:
    """Conjugate gradients, unless they start slowly and a sparse factor is affordable."""
    iterative = ConjugateGradients(schur)
    trial = schur.times(np.random.default_rng(0).standard_normal((schur.within.shape[0], 1)))
    try:
        iterative.solve(trial, _TRIAL_SHARE * lengths(trial) + ZERO, _TRIAL_ITERATIONS)
    except NotConvergedError:
        matrix = schur.matrix()
        if _factor_work(matrix) <= _MAX_FACTOR_WORK:
            return SparseFactor(matrix)
    return iterative


def _factor_work(matrix: sparse.csr_matrix) -> float:
    """The multiplications in a banded factor. The minimum-degree order seldom needs more."""
    size = matrix.shape[0]
    # Levels that meet most others, such as years, go last, where they widen the band least.
    crowded = np.diff(matrix.indptr) > 10 * np.sqrt(size)
    band = (matrix + sparse.identity(size)).tocsr()[~crowded][:, ~crowded]
    widths = np.arange(crowded.sum(), dtype=float)
    if not band.shape[0]:
        return float(widths @ widths)
    position = np.argsort(reverse_cuthill_mckee(band, symmetric_mode=True))
    starts = np.minimum.reduceat(position[band.indices], band.indptr[:-1])
    heights = np.cumsum(np.bincount(starts, minlength=len(starts)) - 1.0) + len(widths)
    return float(heights @ heights + widths @ widths)
