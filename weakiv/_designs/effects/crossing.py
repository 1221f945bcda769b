"""The products of one absorbed effect's columns with another's."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from weakiv._arrays import Array, indicator
from weakiv._designs.effects.levels import LevelBasis

# A table in which this share of the entries is not zero is quicker to use in full.
_NEARLY_FULL = 0.25


def cross_products(left: LevelBasis, right: LevelBasis) -> Any:
    """Return a row for each column of ``left``: an array if it is nearly full, or else sparse."""
    nobs, shape = len(left.codes), (left.n_columns, right.n_columns)
    n_products = nobs * len(left.values) * len(right.values)
    is_thin = n_products < _NEARLY_FULL * shape[0] * shape[1]
    if is_thin and left.is_plain and right.is_plain:
        return _plain_cross_products(left, right)
    first, second = left.matrix, right.matrix
    data = first.data.reshape(nobs, -1, 1) * second.data.reshape(nobs, 1, -1)
    rows = np.broadcast_to(first.indices.reshape(nobs, -1, 1), data.shape).ravel()
    columns = np.broadcast_to(second.indices.reshape(nobs, 1, -1), data.shape).ravel()
    products = sparse.coo_matrix((data.ravel(), (rows, columns)), shape=shape)
    if is_thin:
        return products.tocsc()
    table = products.toarray()
    is_full = np.count_nonzero(table) >= _NEARLY_FULL * table.size
    return table if is_full else sparse.csc_matrix(table)


def _plain_cross_products(left: LevelBasis, right: LevelBasis) -> sparse.csc_matrix:
    """The levels fix the values, so only they need sorting. That takes half as long as scipy."""
    bits = left.n_columns.bit_length()
    pairs = right.codes.astype(np.min_scalar_type(-right.n_columns << bits)) << bits
    pairs |= left.codes.astype(pairs.dtype, copy=False)
    pairs.sort()
    rows, columns = pairs & (2**bits - 1), pairs >> bits
    pointers = np.append(0, np.cumsum(np.bincount(columns)))
    data = left.recipe[0, 0].take(rows) * right.recipe[0, 0].take(columns)
    products = sparse.csc_matrix((data, rows, pointers), (left.n_columns, right.n_columns))
    products.sum_duplicates()
    return products


def gram_matrix(bases: Sequence[LevelBasis]) -> sparse.csr_matrix:
    """Return the products of the effects' columns with each other."""
    blocks = np.empty((len(bases), len(bases)), dtype=object)
    for j, basis in enumerate(bases):
        size = basis.n_columns
        blocks[j, j] = indicator(np.arange(size), basis.nonzero.ravel().astype(float), size).T
    for i, j in combinations(range(len(bases)), 2):
        blocks[i, j] = sparse.csr_matrix(cross_products(bases[i], bases[j]))
        blocks[j, i] = blocks[i, j].T
    return sparse.bmat(blocks, format="csr")


class Crossing:
    """The matrix C, which holds the other effects' products with the largest.

    It has a row for each of their columns. An effect such as the year meets nearly every level of
    the largest, so its rows are in the array ``full``, and are empty in the sparse ``thin``.
    """

    def __init__(self, others: Sequence[LevelBasis], largest: LevelBasis) -> None:
        parts = [cross_products(basis, largest) for basis in others]
        are_full = [not sparse.issparse(part) for part in parts]
        self.is_full = np.repeat(are_full, [basis.n_columns for basis in others])
        tables = [part for part in parts if not sparse.issparse(part)]
        self.full = np.vstack(tables) if tables else np.empty((0, largest.n_columns))
        thin = [part if sparse.issparse(part) else sparse.csc_matrix(part.shape) for part in parts]
        self.thin = thin[0] if len(thin) == 1 else sparse.vstack(thin, format="csc")
        self.of_second = parts[0]  # the rows of the second largest effect

    def times(self, first: Array) -> Array:
        """C times coefficients on the largest effect, a variable's in each column."""
        products = self.thin @ first
        products[self.is_full] = self.full @ first
        return products

    def transposed_times(self, rest: Array) -> Array:
        """C' times coefficients on the other effects."""
        products = self.thin.T @ rest
        if len(self.full):
            products += self.full.T @ rest[self.is_full]
        return products
