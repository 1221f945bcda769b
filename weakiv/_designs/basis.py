"""Variables that multiply errors to give scores, and the sums of those scores.

``codes`` gives each row's group, whose scores are summed before anything is squared. If it is
None, each row is a group of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from weakiv._arrays import Array, blocks, groups_by_size, indicator, transposed

# Up to this many variables are summed by cluster one at a time.
_FEW_VARIABLES = 3


def cluster_sums(codes: Array, variables: Array, basis: Array) -> Array:
    """Sums of products by cluster: (..., d, n) and (k, n) give (..., d, k, clusters)."""
    levels = int(codes.max()) + 1
    flat = variables.reshape(-1, len(codes))
    out = np.empty((len(flat), len(basis), levels))
    # One product serves many variables, but for a few it does not repay transposing them.
    columns = np.ascontiguousarray(flat.T) if len(flat) > _FEW_VARIABLES else None
    summing = indicator(codes, np.empty(len(codes)), levels)
    for j, row in enumerate(basis):
        summing.data = np.ascontiguousarray(row, dtype=float)
        if columns is None:
            for i, variable in enumerate(flat):
                out[i, j] = summing @ variable
        else:
            out[:, j] = (summing @ columns).T
    return out.reshape(*variables.shape[:-1], len(basis), levels)


def outer_sum(scores: Array, others: Array | None = None) -> Array:
    """Sum outer products over the last axis: (..., d, k, n) gives (..., k, k, d, d)."""
    *batch, d, k, n = scores.shape
    left = scores.reshape(*batch, d * k, n)
    right = left if others is None else others.reshape(left.shape)
    product = (left @ transposed(right)).reshape(*batch, d, k, d, k)
    return np.moveaxis(product, (-4, -2), (-2, -1))


class Basis(ABC):
    """k variables, whose values in row i are the vector q_i. They need not be held as rows."""

    size: int

    @property
    @abstractmethod
    def values(self) -> Array:
        """The variables in full, as (k, n)."""

    @property
    @abstractmethod
    def squares(self) -> Array:
        """Each row's |q_i|**2, which is its leverage if the basis is orthonormal."""

    @abstractmethod
    def combine(self, weights: Array) -> Array:
        """Weighted sums of the variables: (d, k) gives (d, n)."""

    @abstractmethod
    def grams(self, groups: list[Array]) -> Iterator[Array]:
        """The k x k Gram matrix of each of some groups of rows."""

    def squared_grams(self, groups: list[Array]) -> Array:
        """The sum of the squares of the `grams`."""
        return sum((gram @ gram for gram in self.grams(groups)), np.zeros((self.size, self.size)))

    @abstractmethod
    def sums(self, variables: Array, codes: Array | None) -> Array:
        """Each group's scores: (..., d, n) gives (..., d, k, groups)."""

    @abstractmethod
    def meat(self, variables: Array, codes: Array | None) -> Array:
        """The sum over the groups of the outer products of their scores, as in `outer_sum`."""

    @abstractmethod
    def overlap(self, other: "Basis", codes: Array) -> float:
        """The sum of (q_i'q_j)(r_i'r_j) over pairs within a group, where r is ``other``."""

    def trace(self, left: Array, right: Array, codes: Array) -> float:
        """The sum of (l_i'r_j)(q_i'q_j) over pairs within a group, for (d, n) variables."""
        total = 0.0
        for part in blocks(len(left), 2**23 // (self.size * (int(codes.max()) + 1))):
            sums = self.sums(left[part], codes)
            total += float(np.vdot(sums, sums if right is left else self.sums(right[part], codes)))
        return total


class DenseBasis(Basis):
    """A basis that holds its variables in full."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self.size = len(values)

    @property
    def values(self) -> Array:
        return self._values

    @cached_property
    def squares(self) -> Array:
        return np.einsum("ij,ij->j", self._values, self._values)

    def combine(self, weights: Array) -> Array:
        return weights @ self._values

    def grams(self, groups: list[Array]) -> Iterator[Array]:
        by_row = self._values.T
        if 8 * sum(map(len, groups)) > len(by_row):  # then a copy is quicker than scattered reads
            by_row = np.empty(by_row.shape)
            for part in blocks(len(by_row), 2048):
                by_row[part] = self._values[:, part].T
        for rows in groups:
            q = by_row[rows]
            yield q.T @ q

    def trace(self, left: Array, right: Array, codes: Array) -> float:
        """Most rows may be groups of their own, as where ways cross. Those need no summing."""
        if codes.max() < 0.75 * len(codes):
            return super().trace(left, right, codes)
        shared = np.bincount(codes)[codes] > 1
        alone = float(np.einsum("ij,ij->j", left, right) @ np.where(shared, 0, self.squares))
        if not shared.any():
            return alone
        _, fewer = np.unique(codes[shared], return_inverse=True)
        basis = DenseBasis(self._values[:, shared])
        return alone + basis.trace(left[:, shared], right[:, shared], fewer)

    def sums(self, variables: Array, codes: Array | None) -> Array:
        if codes is None:
            return variables[..., None, :] * self._values
        return cluster_sums(codes, variables, self._values)

    def meat(self, variables: Array, codes: Array | None) -> Array:
        if codes is not None:
            return outer_sum(self.sums(variables, codes))
        per_row = variables[..., 0].size * self.size
        parts = blocks(variables.shape[-1], max(2**20 // per_row, 1024))
        return sum(outer_sum(variables[..., None, p] * self._values[:, p]) for p in parts)  # type: ignore[return-value]

    def overlap(self, other: Basis, codes: Array) -> float:
        if not isinstance(other, DenseBasis):
            return other.overlap(self, codes)
        if self.size * other.size <= 64:
            return self.trace(other.values, other.values, codes)
        # Groups of one size are multiplied together, in the order that gives the smaller matrices.
        total = 0.0
        for members in groups_by_size(codes):
            count = members.shape[1]
            for part in blocks(len(members), 2**21 // (count * (self.size + other.size))):
                q, r = (basis.values.T[members[part]] for basis in (self, other))
                if count**2 < self.size * other.size:
                    total += float(np.vdot(q @ transposed(q), r @ transposed(r)))
                else:
                    total += float(np.sum((transposed(q) @ r) ** 2))
        return total
