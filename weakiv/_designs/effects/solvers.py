"""Three ways to solve for the other fixed effects once the largest is removed.

With D their columns after the largest effect, the matrix S = D'D is a Schur complement.
It is singular, and any solution will do. Vectors are the columns of their arrays.
"""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_solve, cholesky, lapack, solve_triangular

from weakiv._arrays import Array
from weakiv._designs.effects.crossing import Crossing
from weakiv._designs.leave_out.sparse_inverse import factor_work, factorise

# The columns had unit length, so a pivot or eigenvalue below this is rounding error.
ZERO = 1e-10
_RIDGE = 1e-9
# A random vector's part in one more null direction is this short once in 100,000 designs.
_RECOVERED = 1e-5
# Rounding in the sums over rows leaves a part of the residual that no solution can remove.
# So iterations that stop gaining are accepted too, if the residual is below this share.
_FLOOR = 1e-9
_MAX_ITERATIONS = 20_000
_MAX_REFINEMENTS = 500
# `Schur.dense` loops over the entries of a column, which pays only if they are this few, and
# this many in all.
_MOST_LINKS, FEWEST_ENTRIES = 100, 50_000
# Multiplications that forming S and factoring it may cost, which bound their memory too.
_MAX_PRODUCT_WORK, _MAX_FACTOR_WORK = 3e8, 1e12
_QUICK_FACTOR_WORK = 2e10


class NotConvergedError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The absorbed effects did not converge, because few rows link their levels. "
            "Absorb fewer effects, or keep a well-connected part of the sample."
        )


class Schur(NamedTuple):
    """The matrix S = within - cross cross', held as its two sparse parts."""

    within: sparse.csr_matrix
    cross: sparse.csc_matrix

    @classmethod
    def of(cls, gram: sparse.csr_matrix, crossing: Crossing) -> "Schur":
        """Return gram - C C'. The full rows of C are multiplied out once and for all."""
        thin, full, is_full = crossing.thin, crossing.full, crossing.is_full
        if not len(full):
            return cls(gram, thin)
        products = thin @ full.T
        products[is_full] = full @ full.T / 2
        half = sparse.csr_matrix(products) @ sparse.identity(len(is_full), format="csr")[is_full]
        return cls(gram - half - half.T, thin)

    def times(self, vectors: Array) -> Array:
        return self.within @ vectors - self.cross @ (self.cross.T @ vectors)

    @property
    def product_work(self) -> float:
        """The multiplications in forming S."""
        return float(np.square(np.diff(self.cross.indptr), dtype=float).sum())

    def matrix(self) -> sparse.csr_matrix:
        return self.within - self.cross.tocsr() @ self.cross.T

    def dense(self) -> Array:
        """S in full. Adding up pairs of entries is quicker than a product of sparse matrices."""
        cross, size = self.cross, self.cross.shape[0]
        counts = np.diff(cross.indptr)
        if cross.nnz < FEWEST_ENTRIES or counts.max() > _MOST_LINKS:
            return self.matrix().toarray()
        # The longest columns come first, so those that have a j-th entry are a leading part.
        starts = cross.indptr[np.argsort(-counts)].astype(np.intp)
        entries = [starts[: np.count_nonzero(counts > j)] + j for j in range(counts.max())]
        levels = [cross.indices[each].astype(np.intp) for each in entries]
        values = [cross.data[each] for each in entries]
        pairs = np.zeros(size * size)
        for i, j in combinations(range(len(entries)), 2):
            both = slice(len(entries[j]))
            np.add.at(pairs, levels[i][both] * size + levels[j], values[i][both] * values[j])
        half = pairs.reshape(size, size)
        half[np.diag_indices(size)] = cross.power(2) @ np.ones(cross.shape[1]) / 2
        matrix = half + half.T
        np.subtract(self.within.toarray(out=half), matrix, out=matrix)
        return matrix


class Solver(Protocol):
    @property
    def rank(self) -> int | None:
        """The rank of S, if the solver has found it."""

    def solve(self, rhs: Array, sizes: Array, share: float) -> Array:
        """Solve S x = rhs, so that the residuals are at most a share of ``sizes`` long."""

    def split(self, signs: Array) -> tuple[Array, Array]:
        """Return F signs and G signs, where F G' is a generalised inverse of S."""


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


class DenseCholesky:
    """The solver for few levels. Its pivots give the exact rank."""

    def __init__(self, schur: Schur) -> None:
        self._matrix = matrix = schur.dense()
        factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=ZERO)
        self.rank = int(rank) if matrix.diagonal().max() > ZERO else 0
        self._factor = np.asfortranarray(factor[: self.rank, : self.rank])  # its upper triangle
        self._pivots, self._redundant = pivots[: self.rank] - 1, pivots[self.rank :] - 1

    def solve(self, rhs: Array, sizes: Array | None = None, share: float = 0) -> Array:
        solution = np.zeros_like(rhs)
        if self.rank:
            factor = self._factor, False
            solution[self._pivots] = cho_solve(factor, rhs[self._pivots], check_finite=False)
        return solution

    @cached_property
    def _unpivoted(self) -> Array:
        """The factor of S plus the projection on its null space.

        Rounding breaks ties between pivots, so the pivoted factor depends on the order of rows.
        """
        matrix = self._matrix
        null = -self.solve(matrix[:, self._redundant])
        null[self._redundant, np.arange(len(self._redundant))] = 1
        null = np.linalg.qr(null)[0]
        return cholesky(blas.dsyrk(1, null, 1, matrix.T), overwrite_a=True, check_finite=False)

    def split(self, signs: Array) -> tuple[Array, Array]:
        root = solve_triangular(self._unpivoted, signs, check_finite=False)
        return root, root


class ConjugateGradients:
    """The solver for many levels that are well linked. It never forms S."""

    def __init__(self, schur: Schur) -> None:
        self._schur = schur
        diagonal = schur.within.diagonal() - schur.cross.power(2) @ np.ones(schur.cross.shape[1])
        self._diagonal = np.where(diagonal > 1e-8, diagonal, 1)[:, None]
        self._null: Array | None = None  # a basis of the null space of S, if it is known

    @property
    def rank(self) -> int | None:
        return None if self._null is None else len(self._null) - self._null.shape[1]

    def passes_trial(self, iterations: int, constants: Array) -> bool:
        """Return whether so many iterations recover a random vector from its product with S.

        They cannot recover its part in the null space. If they miss nothing but its part in
        the `constants`, then those span that space, and the rank needs no search of its own.
        """
        vector = np.random.default_rng(0).standard_normal(self._diagonal.shape)
        rhs = self._schur.times(vector)
        try:
            missed = vector - self.solve(rhs, 1 + lengths(rhs), 1e-8, iterations)
        except NotConvergedError:
            return False
        if lengths(missed - constants @ (constants.T @ missed)) < _RECOVERED:
            self._null = constants
        return True

    def solve(
        self, rhs: Array, sizes: Array, share: float, iterations: int = _MAX_ITERATIONS
    ) -> Array:
        # scipy's cg takes one vector at a time, and cannot stop when it no longer gains.
        best, least = np.zeros_like(rhs), lengths(rhs)
        active, previous = np.arange(len(least)), np.ones(len(least))
        solution, residual, direction = np.zeros_like(rhs), rhs, np.zeros_like(rhs)
        for _ in range(iterations):
            left = lengths(residual)
            gained = left < least[active]
            best[:, active[gained]], least[active[gained]] = solution[:, gained], left[gained]
            goal = np.where(left > 100 * least[active], _FLOOR, share) * sizes[active]
            going = ~(least[active] <= goal)
            if not going.any():
                return best
            if not going.all():  # the vectors that are solved take no further steps
                active, previous = active[going], previous[going]
                solution = solution[:, going]
                residual = residual[:, going]
                direction = direction[:, going]
            scaled = residual / self._diagonal
            size = np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + size / previous * direction
            previous = size
            image = self._schur.times(direction)
            step = size / np.einsum("ij,ij->j", direction, image)
            solution = solution + step * direction
            residual = residual - step * image
        raise NotConvergedError

    def split(self, signs: Array) -> tuple[Array, Array]:
        # The signs are not in the range of S, so they are first projected on it.
        scaled, sizes = signs / np.sqrt(self._diagonal), lengths(signs)
        if self._null is None:
            projected = self.solve(self._schur.times(scaled), sizes, ZERO)
        else:
            weighted = (self._diagonal * self._null).T
            in_null = np.linalg.solve(weighted @ self._null, weighted @ scaled)
            projected = scaled - self._null @ in_null
        return self.solve(self._diagonal * projected, sizes, ZERO), scaled


class SparseFactor:
    """The solver for many poorly linked levels. It factors S plus a ridge, and then refines."""

    rank: int | None = None

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._matrix = matrix
        self._factor = factorise(matrix, _RIDGE)

    def solve(self, rhs: Array, sizes: Array, share: float) -> Array:
        solution, residual = np.zeros_like(rhs), rhs
        for _ in range(_MAX_REFINEMENTS):
            step, before = self._factor.solve(residual), lengths(residual)
            solution += step
            residual = residual - self._matrix @ step
            left = lengths(residual)
            # Weak links magnify the residual in the fit, and further steps cost little.
            if (left <= np.where(left > 0.99 * before, _FLOOR, share / 100) * sizes).all():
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


def large_solver(schur: Schur, constants: Array) -> Solver:
    """Choose conjugate gradients, unless a trial shows that a sparse factor would cost less."""
    iterative = ConjugateGradients(schur)
    # A fit costs about as much as a dozen trials.
    per_iteration = 12 * (schur.within.nnz + 2 * schur.cross.nnz + 10 * len(constants))

    def converges(work: float) -> bool:
        iterations = min(25 + int(work / per_iteration), _MAX_ITERATIONS // 4)
        return iterative.passes_trial(iterations, constants)

    if schur.product_work > _MAX_PRODUCT_WORK or converges(schur.product_work):
        return iterative
    matrix = schur.matrix()
    work = factor_work(matrix)
    return iterative if work > _MAX_FACTOR_WORK or converges(work) else SparseFactor(matrix)


def count_zero_eigenvalues(schur: Schur, solver: Solver) -> int | None:
    """Count by Sylvester's law of inertia. Return None if that would take many seconds."""
    if schur.product_work > _MAX_PRODUCT_WORK:
        return None
    matrix = schur.matrix()
    if not isinstance(solver, SparseFactor) and factor_work(matrix) > _QUICK_FACTOR_WORK:
        return None
    return int((factorise(matrix, -ZERO).U.diagonal() < 0).sum())
