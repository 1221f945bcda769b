"""Absorbed effects whose rows are elsewhere.

A cell is a combination of levels that occurs. One row for each cell, with the cell's total
weight, gives the effects the cross-products that all the rows do.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.effects.levels import find_singletons


class Fitted(NamedTuple):
    """Variables in the span of the effects, as (variable, level) values for each effect."""

    values: tuple[Array, ...]

    def at(self, effects: Sequence[Array], part: slice = slice(None)) -> Array:
        """Return a ``part`` of the variables, in the rows that have these levels."""
        first, *others = (
            v[part].take(c, axis=1) for v, c in zip(self.values, effects, strict=True)
        )
        for other in others:
            first += other
        return first


class Share(NamedTuple):
    """What some rows know of the absorber."""

    effects: tuple[Array, ...]
    root_weights: Array
    which: int  # the largest effect
    scales: Array  # and one over the root of each of its levels' weights

    @property
    def largest(self) -> tuple[Array, Array]:
        codes = self.effects[self.which]
        return codes, (self.root_weights * self.scales[codes])[None]


class CellAbsorber(Absorber):
    """The absorber on a row for each cell. ``counts`` holds the observations in each."""

    def __init__(self, cells: Sequence[Array], weights: Array, counts: Array) -> None:
        super().__init__(cells, np.sqrt(weights))
        self.alone = find_singletons(cells, counts)
        # Every singleton is in a level that holds no other row.
        self.singleton_levels = tuple(np.bincount(codes, ~self.alone) == 0 for codes in cells)
        self.share = partial(Share, which=self._order[0], scales=self._bases[0].recipe[0, 0])

    def _fitted(self, parts: list[Array]) -> Fitted:
        """Turn each effect's coefficients into values by level."""
        values = (parts[j].T * self._bases[j].recipe[0, 0] for j in np.argsort(self._order))
        return Fitted(tuple(map(np.ascontiguousarray, values)))

    def regress(self, sums: Sequence[Array], squares: Array) -> Fitted:
        """Fit variables, given weighted sums by (level, variable) and weighted sums of squares."""
        pairs = zip(self._order, self._bases, strict=True)
        first, *others = (sums[j] * basis.recipe[0, 0][:, None] for j, basis in pairs)
        if not others:
            return self._fitted([first])
        # Sums of the raw variables carry rounding error, however well the largest effect fits.
        sizes = np.sqrt(np.maximum(squares - (first**2).sum(axis=0), 1e-6 * squares))
        rest = self._solver.solve(np.vstack(others) - self._cross.times(first), sizes, 1e-13)
        return self._fitted(self._by_effect(first, rest))

    def probe_levels(self, signs: Array) -> tuple[Fitted, Fitted]:
        """Return the variables of `probe` as values by level, from which any rows get theirs."""
        left, right = self._solver.split(np.asarray(signs, dtype=float).T)
        a = self._fitted(self._by_effect(0, left))
        return a, a if right is left else self._fitted(self._by_effect(0, right))

    def rank_of(self, chosen: Sequence[int]) -> int:
        """The rank of some of the effects, without the singletons."""
        if not chosen:
            return 0
        return Absorber([self.effects[j] for j in chosen], np.where(self.alone, 0.0, 1.0)).rank
