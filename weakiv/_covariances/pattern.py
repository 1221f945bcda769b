"""Which rows may be correlated: an n x n matrix A, which is never formed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array, blocks, intersection, rows_by_group
from weakiv._designs.basis import Basis, outer_sum
from weakiv._refusals import Unavailable


class Pattern(ABC):
    """Sums over pairs of rows, weighted by A. The q_i are the rows of ``basis``."""

    @abstractmethod
    def meat(self, variables: Array, basis: Basis) -> Array:
        """The sum of A_ij s_i s_j' for the scores s_i = v_i (x) q_i, laid out as in `Scores`."""

    @abstractmethod
    def trace(self, left: Array, right: Array, basis: Basis) -> float:
        """The sum of A_ij (l_i'r_j)(q_i'q_j), for (d, n) variables."""

    @abstractmethod
    def within(self, levels: Array) -> "Pattern":
        """A, with zeros where two rows differ in level."""

    @abstractmethod
    def largest_sum(self, values: Array) -> float:
        """The largest entry of A times ``values``."""

    def own_traces(self, basis: Basis, combinations: Array, squares: Array) -> Array:
        """`trace` of each combination of the basis with itself. ``squares`` are the |q_i|**2."""
        traces = []
        for weights in combinations:
            variable = basis.combine(weights[None])
            traces.append(self.trace(variable, variable, basis))
        return np.array(traces)

    def overlap(self, other: Basis, basis: Basis) -> float:
        """`trace` with another basis on both sides."""
        # The sum is symmetric in the two, and a wide basis of dummies is costly to write out.
        narrow, wide = (other, basis) if other.size <= basis.size else (basis, other)
        values = narrow.values
        return self.trace(values, values, wide)

    def squared(self) -> "Pattern":
        """A with each entry squared."""
        return self


class Term(NamedTuple):
    """A pattern in a sum of them, and the number of clusters in its small-sample correction."""

    pattern: Pattern
    weight: float = 1
    clusters: int = 0


class Dependence(NamedTuple):
    """A sum of patterns, and the sum that has the squares of its entries."""

    terms: Sequence[Term]
    squared: Sequence[Term]

    @classmethod
    def of(cls, pattern: Pattern) -> "Dependence":
        return cls([Term(pattern)], [Term(pattern.squared())])


def weighted_sums(sums: Sequence[Sequence[Term]], measure: Callable[[Pattern], Any]) -> Array:
    """Apply a linear ``measure`` to several sums of patterns. A shared pattern is measured once."""
    measured = cache(measure)
    return np.array([sum(term.weight * measured(term.pattern) for term in terms) for terms in sums])


@dataclass(frozen=True, eq=False)
class Diagonal(Pattern):
    """Independent observations. A row that stands for f of them holds f scores of 1/f its size."""

    copies: Array | None = None

    @property
    def _weights(self) -> Array | float:
        return 1.0 if self.copies is None else 1 / np.maximum(self.copies, 1)

    def meat(self, variables: Array, basis: Basis) -> Array:
        scaled = variables if self.copies is None else variables * np.sqrt(self._weights)
        return basis.meat(scaled, None)

    def trace(self, left: Array, right: Array, basis: Basis) -> float:
        return float(np.einsum("ij,ij->j", left, right) @ (basis.squares * self._weights))

    def overlap(self, other: Basis, basis: Basis) -> float:
        return float(other.squares @ (basis.squares * self._weights))

    def largest_sum(self, values: Array) -> float:
        return float((values if self.copies is None else values * self._weights).max())

    def own_traces(self, basis: Basis, combinations: Array, squares: Array) -> Array:
        meat = self.meat(np.sqrt(np.maximum(squares, 0))[None], basis)[:, :, 0, 0]
        return ((combinations @ meat) * combinations).sum(axis=1)

    def within(self, levels: Array) -> Pattern:
        return self


@dataclass(frozen=True, eq=False)
class SameCluster(Pattern):
    """Ones wherever two rows share a cluster."""

    codes: Array

    def meat(self, variables: Array, basis: Basis) -> Array:
        return basis.meat(variables, self.codes)

    def trace(self, left: Array, right: Array, basis: Basis) -> float:
        return basis.trace(left, right, self.codes)

    def overlap(self, other: Basis, basis: Basis) -> float:
        return basis.overlap(other, self.codes)

    def largest_sum(self, values: Array) -> float:
        return float(np.bincount(self.codes, values).max())

    def own_traces(self, basis: Basis, combinations: Array, squares: Array) -> Array:
        """Sum over the clusters that have most leverage.

        Those that are left out add no more, all together, than the largest leverage among them.
        """
        sums = np.bincount(self.codes, squares)
        heaviest = np.argsort(-sums)[: 200 + 10 * basis.size]
        wanted = np.zeros(len(sums), dtype=bool)
        wanted[heaviest[sums[heaviest] > 0.001]] = True
        rows = np.flatnonzero(wanted[self.codes])
        groups = rows_by_group((np.cumsum(wanted) - 1)[self.codes[rows]]) if len(rows) else []
        matrix = basis.squared_grams([rows[group] for group in groups])
        return ((combinations @ matrix) * combinations).sum(axis=1)

    def within(self, levels: Array) -> Pattern:
        return SameCluster(intersection(self.codes, levels, ordered=False))


class Smoothed(Pattern):
    """Rows are summed by date or place, and a kernel links those sums."""

    codes: Array | None

    @abstractmethod
    def smooth(self, sums: Array) -> Array:
        """Multiply (series, groups) by the kernel's matrix."""

    def smooth_for_squares(self, sums: Array) -> Array:
        """Multiply by any matrix whose mean with its transpose is the kernel's."""
        return self.smooth(sums)

    def largest_sum(self, values: Array) -> float:
        sums = values if self.codes is None else np.bincount(self.codes, values)
        return float(self.smooth(sums[None]).max())

    def own_traces(self, basis: Basis, combinations: Array, squares: Array) -> Array:
        """Few dates that hold many rows are quicker by their Gram matrices, in one pass."""
        n_groups = len(squares) if self.codes is None else int(self.codes.max()) + 1
        if self.codes is None or n_groups > 2000 or n_groups * basis.size**2 > 2**25:
            return super().own_traces(basis, combinations, squares)
        sums = np.empty((len(combinations), basis.size, n_groups))
        for group, gram in enumerate(basis.grams(rows_by_group(self.codes))):
            sums[:, :, group] = combinations @ gram
        return np.array([np.vdot(scores, self.smooth(scores)) for scores in sums])

    def _sums_and_smoothed(self, left: Array, right: Array, basis: Basis) -> tuple[Array, Array]:
        """Return each group's scores of ``left``, and those of ``right`` after the kernel."""
        groups = left.shape[-1] if self.codes is None else int(self.codes.max()) + 1
        if 8 * groups * basis.size * left[..., 0].size > _checks.memory_limit():
            raise Unavailable(
                "too large",
                f"This covariance needs scores of {basis.size:,} variables at {groups:,} dates or "
                "places, which do not fit in memory.",
                "Absorb the dummies, or cluster.",
            )
        sums = basis.sums(left, self.codes)
        others = sums if right is left else basis.sums(right, self.codes)
        others = others.reshape(-1, groups)
        smooth = self.smooth_for_squares if right is left else self.smooth
        smoothed = np.empty_like(others)
        for part in blocks(len(others), max(2**21 // groups, 1)):
            smoothed[part] = smooth(others[part])
        return sums, smoothed.reshape(sums.shape)

    def meat(self, variables: Array, basis: Basis) -> Array:
        meat = outer_sum(*self._sums_and_smoothed(variables, variables, basis))
        # Rounding and `smooth_for_squares` leave the product asymmetric.
        return (meat + meat.swapaxes(-1, -2).swapaxes(-3, -4)) / 2

    def trace(self, left: Array, right: Array, basis: Basis) -> float:
        total = 0.0
        for part in blocks(len(left), 2**22 // (basis.size * left.shape[-1])):
            some = left[part]
            others = some if right is left else right[part]
            total += float(np.vdot(*self._sums_and_smoothed(some, others, basis)))
        return total
