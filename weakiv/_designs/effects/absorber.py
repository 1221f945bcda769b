"""Projection on fixed effects, without dummies.

The effect with most columns is removed level by level. The others are solved from
their Schur complement.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, blocks
from weakiv._designs.effects.crossing import Crossing, gram_matrix
from weakiv._designs.effects.levels import constants, level_basis, stack_columns
from weakiv._designs.effects.rank import count_rank
from weakiv._designs.effects.solvers import DenseCholesky, Schur, Solver, large_solver, lengths
from weakiv._designs.leave_out.hat import Hat
from weakiv._refusals import Unavailable

DIRECT_LEVELS = 3000
# Means up to this many times the variation around them leave no rounding error that matters.
_MODEST_MEAN = 10


class _Demeaned(NamedTuple):
    """What removing the largest effect found of some variables, each in a column."""

    first: Array  # their coefficients on that effect
    sizes: Array  # the residuals' lengths
    products: Array  # the residuals' products with the other effects
    error: Array | float  # the residuals' rounding error in the largest effect's span


class Absorber:
    """Removes fixed effects from variables that are multiplied by ``root_weights``.

    ``slopes`` holds None or an (s, n) array for each effect, which then absorbs a level
    and s slopes in each of its levels.
    """

    def __init__(
        self, effects: Sequence[Array], root_weights: Array, slopes: Sequence[Array | None] = ()
    ) -> None:
        self.effects, self.root_weights = tuple(effects), root_weights
        self.slopes = tuple(slopes) or (None,) * len(effects)
        bases = [
            level_basis(codes, root_weights, variables)
            for codes, variables in zip(effects, self.slopes, strict=True)
        ]
        self._order = sorted(range(len(bases)), key=lambda j: -bases[j].n_columns)
        self._bases = [bases[j] for j in self._order]
        largest, *others = self._bases  # "first" below is the largest, and "rest" the others
        # The columns values[j] * (codes == level) are orthonormal, or zero.
        self.largest = largest.codes, largest.values
        self.n_others = sum(basis.n_columns for basis in others)
        self.direct = self.n_others <= DIRECT_LEVELS
        self._first = largest.matrix
        if others:
            self._rest = others[0].matrix if len(others) == 1 else stack_columns(others)
            self._cross = Crossing(others, largest)
            self._schur = Schur.of(gram_matrix(others), self._cross)
            if self.direct:
                self._solver: Solver = DenseCholesky(self._schur)
            else:
                self._solver = large_solver(self._schur, constants(others))

    @cached_property
    def _counted_rank(self) -> tuple[int, bool]:
        largest = int(self._bases[0].nonzero.sum())
        if not self.n_others:
            return largest, True
        if self._solver.rank is not None:
            return largest + self._solver.rank, True
        return count_rank(self._bases, self._cross.of_second, self._schur, self._solver)

    @property
    def rank(self) -> int:
        return self._counted_rank[0]

    @property
    def exact_rank(self) -> bool:
        """Whether ``rank`` is exact. If it is not, it is an upper bound."""
        return self._counted_rank[1]

    def _demean(self, variables: Array, out: Array) -> _Demeaned:
        """Write to ``out`` what the largest effect leaves of some (d, n) variables."""
        columns = np.ascontiguousarray(variables.T)
        first = self._first @ columns
        np.subtract(variables, (self._first.T @ first).T, out=out)
        sizes = lengths(out.T)
        if not self.n_others:
            return _Demeaned(first, sizes, first[:0], 0.0)
        residuals = np.ascontiguousarray(out.T)
        products = self._rest @ residuals
        if (lengths(first) <= _MODEST_MEAN * sizes).all():
            return _Demeaned(first, sizes, products, 0.0)
        # A large mean leaves rounding error in the largest effect's span, which is taken out again.
        error = self._first @ residuals
        return _Demeaned(first, sizes, products - self._cross.times(error), error)

    def _solve(self, parts: Sequence[_Demeaned]) -> Array:
        """Return the variables' coefficients on the other effects."""
        products = np.hstack([part.products for part in parts])
        return self._solver.solve(products, np.concatenate([part.sizes for part in parts]), 1e-13)

    def remove(self, variables: Array) -> Array:
        """Return what the effects leave of the variables, whose last axis runs over the rows."""
        flat = variables.reshape(-1, variables.shape[-1])
        out = np.empty(flat.shape)
        # A few variables at a time stay in the cache, but the solver is quicker on all at once.
        slices = list(blocks(len(flat), 2**20 // flat.shape[1]))
        parts = [self._demean(flat[chosen], out[chosen]) for chosen in slices]
        if self.n_others and parts:
            solution = self._solve(parts)
            on_first = self._cross.transposed_times(solution)
            for chosen, part in zip(slices, parts, strict=True):
                fitted = self._rest.T @ solution[:, chosen]
                fitted -= self._first.T @ (on_first[:, chosen] - part.error)
                out[chosen] -= fitted.T
        return out.reshape(variables.shape)

    def coefficients(self, variable: Array) -> list[Array]:
        """Return one solution for each effect's levels. Only their sums are unique.

        An effect with slopes has a row of levels, and then a row for each slope variable.
        """
        demeaned = self._demean(variable[None], np.empty((1, len(variable))))
        stacked = demeaned.first[:, 0]
        if self.n_others:
            rest = self._solve([demeaned])
            first = demeaned.first + demeaned.error - self._cross.transposed_times(rest)
            stacked = np.vstack([first, rest])[:, 0]
        parts = np.split(stacked, np.cumsum([basis.n_columns for basis in self._bases[:-1]]))
        raw = [self._bases[j].raw_coefficients(parts[j]) for j in np.argsort(self._order)]
        return [r[0] if s is None else r for r, s in zip(raw, self.slopes, strict=True)]

    def _combine_others(self, coefficients: Array) -> Array:
        """Combine the other effects' columns, from which the largest has been removed."""
        combined = self._rest.T @ coefficients
        combined -= self._first.T @ self._cross.transposed_times(coefficients)
        return combined.T

    def probe(self, signs: Array) -> tuple[Array, Array]:
        """Return variables a and b, shaped (r, n), with which to estimate the hat matrix.

        ``signs`` is shaped (r, n_others). If they are random, the mean of a b' is the hat matrix
        of all the effects less that of the largest. If they are the identity, the sum of a b' is
        exactly that. The two may be one array.
        """
        if not self.n_others:
            zeros = np.zeros((len(signs), len(self.root_weights)))
            return zeros, zeros
        left, right = self._solver.split(np.asarray(signs, dtype=float).T)
        a = self._combine_others(left)
        if right is left:
            return a, a
        return a, self._combine_others(right)

    def hat(
        self,
        who_needs: str = "The jackknife needs",
        instead: str = "fewer effects, or method='liml'",
    ) -> Hat:
        """Return the projection on the effects. The arguments word the refusal of a large one."""
        if not self.direct:
            raise Unavailable(
                "too large",
                f"{who_needs} leverages, which are limited to {DIRECT_LEVELS:,} absorbed levels "
                "beside the largest effect.",
                f"Use {instead}.",
            )
        hat = Hat.empty(len(self.root_weights))
        if not self.n_others:
            return replace(hat, largest=self._first.T)
        inverse = self._solver.solve(np.eye(self.n_others), np.ones(self.n_others), 0)
        return Hat(self._first.T, self._rest.T, inverse, hat.rest)
