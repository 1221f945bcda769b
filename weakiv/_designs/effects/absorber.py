"""Projection on fixed effects, without dummies.

The effect with most columns is removed level by level. The others are solved from
their Schur complement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from weakiv._arrays import Array, blocks
from weakiv._designs.effects.crossing import Crossing, gram_matrix
from weakiv._designs.effects.levels import constants, level_basis, stack_columns
from weakiv._designs.effects.rank import count_rank
from weakiv._designs.effects.solvers import DenseCholesky, Schur, Solver, large_solver, lengths
from weakiv._designs.leave_out.hat import Hat
from weakiv._refusals import Unavailable

DIRECT_LEVELS = 3000
# Up to this share of a variable, the largest effect leaves no rounding error that matters.
_MOST_EXPLAINED = 0.995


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
        if others:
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

    def _products(self, variables: Array) -> tuple[Array, Array, Array]:
        """Return (d, n) variables' products with the largest effect and with the others.

        The third result is their lengths. Rounding error is in proportion to those, so if the
        largest effect explains nearly all of the variables, it is first removed from them.
        """
        largest, *others = self._bases
        first, whole = largest.products(variables), lengths(variables.T)
        if (lengths(first) > _MOST_EXPLAINED * whole).any():
            largest.subtract(first, variables)
            first, whole = largest.products(variables), lengths(variables.T)
        return first, np.vstack([basis.products(variables) for basis in others]), whole

    def _by_effect(self, first: Array | float, rest: Array) -> list[Array]:
        """Return each effect's coefficients, given those on the others after the largest."""
        ends = np.cumsum([basis.n_columns for basis in self._bases[1:-1]], dtype=int)
        return [first - self._cross.transposed_times(rest), *np.split(rest, ends)]

    def _regress(self, variables: Array) -> list[Array]:
        """Return each effect's coefficients for (d, n) variables, as `_products` leaves them."""
        if not self.n_others:
            return [np.hstack([self._bases[0].products(variables[few]) for few in _few(variables)])]
        parts = [self._products(variables[few]) for few in _few(variables)]
        first, rest, sizes = map(np.hstack, zip(*parts, strict=True))
        solution = self._solver.solve(rest - self._cross.times(first), sizes, 1e-13)
        return self._by_effect(first, solution)

    def _subtract(self, coefficients: list[Array], variables: Array) -> Array:
        for few in _few(variables):
            for basis, own in zip(self._bases, coefficients, strict=True):
                basis.subtract(own[:, few], variables[few])
        return variables

    def remove(self, variables: Array) -> Array:
        """Return what the effects leave of the variables, whose last axis runs over the rows."""
        flat = np.array(variables.reshape(-1, variables.shape[-1]), dtype=float, order="C")
        if len(flat):
            self._subtract(self._regress(flat), flat)
        return flat.reshape(variables.shape)

    def coefficients(self, variable: Array) -> list[Array]:
        """Return one solution for each effect's levels. Only their sums are unique.

        An effect with slopes has a row of levels, and then a row for each slope variable.
        """
        left = np.array([variable], dtype=float)
        parts = self._regress(left)
        parts[0] += self._bases[0].products(variable - left)  # what was removed on the way
        raw = [self._bases[j].raw_coefficients(parts[j]) for j in np.argsort(self._order)]
        return [r[0] if s is None else r for r, s in zip(raw, self.slopes, strict=True)]

    def _combine_others(self, rest: Array) -> Array:
        """Combine the other effects' columns, from which the largest has been removed."""
        zeros = np.zeros((rest.shape[1], len(self.root_weights)))
        return self._subtract(self._by_effect(0, -rest), zeros)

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
        largest, *others = self._bases
        if not others:
            return replace(hat, largest=largest.matrix.T)
        inverse = self._solver.solve(np.eye(self.n_others), np.ones(self.n_others), 0)
        return Hat(largest.matrix.T, stack_columns(others).T, inverse, hat.rest)


def _few(variables: Array) -> Iterator[slice]:
    """Cut (d, n) variables into as many at a time as stay in the cache."""
    return blocks(len(variables), 2**20 // variables.shape[1])
