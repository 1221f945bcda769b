"""The levels of fixed effects: how they nest and link, and a basis within each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from weakiv._arrays import Array, blocks, indicator

# A slope variable is constant in a level if it varies by less than this share of its size.
_CONSTANT = 1e-12
_FIRST_ROWS = 10_000
_ROWS_AT_ONCE = 2**15  # they stay in the processor's cache


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each level of ``inner`` lies within one level of ``outer``."""
    if np.array_equal(inner, outer):
        return True
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    # Effects that cross nearly always show it in their first rows.
    for rows in (slice(_FIRST_ROWS), slice(None)):
        home[inner[rows]] = outer[rows]
        if not (home[inner[rows]] == outer[rows]).all():
            return False
    return True


def linked_groups(first: Array, second: Array) -> tuple[Array, Array]:
    """Label the levels of two effects, alike wherever a chain of rows links them."""
    offset = int(first.max()) + 1
    size = offset + int(second.max()) + 1
    graph = sparse.coo_matrix((np.ones(len(first)), (first, second + offset)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:offset], labels[offset:]


def find_singletons(effects: Sequence[Array], counts: Array | None = None) -> Array:
    """Mark the rows that are alone in a level, or left alone when those are gone.

    ``counts`` are frequency weights: a row that stands for several is never alone.
    """
    alone = np.zeros(len(effects[0]), dtype=bool)
    pairs = [(codes, np.bincount(codes, weights=counts)) for codes in effects]
    while marks := [(size == 1).take(codes) for codes, size in pairs if (size == 1).any()]:
        found = reduce(np.logical_or, marks) & ~alone
        rows = np.flatnonzero(found if counts is None else found & (counts > 0))
        alone[rows] = True
        for codes, size in pairs:
            size -= np.bincount(codes[rows], minlength=len(size))
    return alone


@dataclass(frozen=True, eq=False)
class LevelBasis:
    """One effect's columns, ``values[j] * (codes == level)``: orthonormal, or zero.

    Column j of a level is ``recipe[j, :, level]`` times the constant and the slope variables.
    """

    codes: Array
    values: Array
    recipe: Array
    is_plain: bool  # whether it has no weights or slopes, so that a level's rows have one value

    @property
    def n_columns(self) -> int:
        return self.recipe[0].size

    @property
    def nonzero(self) -> Array:
        """Which columns are not zero, shaped (1 + slopes, levels)."""
        return np.einsum("jjl->jl", self.recipe) != 0

    @cached_property
    def matrix(self) -> sparse.csc_matrix:
        """The columns, each in a row of a sparse matrix."""
        return stack_columns([self])

    def products(self, variables: Array) -> Array:
        """Return the columns' products with (d, n) variables, as (columns, d)."""
        return self.matrix @ variables.T

    def subtract(self, coefficients: Array, variables: Array) -> None:
        """Take the columns times (columns, d) coefficients from (d, n) variables, in place."""
        by_slope = coefficients.reshape(len(self.values), -1, len(variables))
        for values, by_level in zip(self.values, by_slope, strict=True):
            table = np.ascontiguousarray(by_level.T)
            for rows in blocks(len(values), _ROWS_AT_ONCE):
                fitted = table.take(self.codes[rows], axis=1, mode="clip")
                fitted *= values[rows]
                variables[:, rows] -= fitted

    def raw_coefficients(self, coefficients: Array) -> Array:
        """Turn coefficients on the columns into a row of levels, and a row for each slope."""
        return np.einsum("jkl,jl->kl", self.recipe, coefficients.reshape(len(self.values), -1))


def level_basis(codes: Array, root_weights: Array, slopes: Array | None) -> LevelBasis:
    """Make the constant and the slope variables orthonormal in each level, by Gram-Schmidt."""
    variables = () if slopes is None else np.asarray(slopes, dtype=float)
    weighted = bool((root_weights != 1).any())
    weights = root_weights**2 if weighted else root_weights
    totals = np.bincount(codes, weights if weighted else None)
    values = np.empty((1 + len(variables), len(codes)))
    recipe = np.zeros((len(values), len(values), len(totals)))
    recipe[0, 0] = _inverse_root(totals, 0)
    recipe[0, 0].take(codes, out=values[0], mode="clip")  # this mode writes without a buffer
    if weighted:
        values[0] *= root_weights
    for j, variable in enumerate(variables, start=1):
        # The variable is centred before it is weighted, so that a year loses no digits.
        means = np.bincount(codes, weights * variable) * recipe[0, 0] ** 2
        values[j] = root_weights * (variable - means[codes])
        recipe[j, 0], recipe[j, j] = -means, 1
        # The second sweep removes the rounding error of the first.
        for i in chain(range(j), range(j)):
            overlap = np.bincount(codes, values[i] * values[j])
            values[j] -= overlap[codes] * values[i]
            recipe[j] -= overlap * recipe[i]
        noise = _CONSTANT**2 * np.bincount(codes, weights * variable**2)
        scale = _inverse_root(np.bincount(codes, values[j] ** 2), noise)
        values[j] *= scale[codes]
        recipe[j] *= scale
    return LevelBasis(codes, values, recipe, is_plain=not weighted and slopes is None)


def constants(bases: Sequence[LevelBasis]) -> Array:
    """Return a column for each effect: its coefficients that give the constant, of length one."""
    columns = []
    for basis in bases:
        scales = basis.recipe[0, 0]
        roots = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
        on_slopes = np.zeros(basis.n_columns - len(roots))
        columns.append(np.append(roots / np.linalg.norm(roots), on_slopes)[:, None])
    return block_diag(*columns)


def _inverse_root(squares: Array, noise: Array | float) -> Array:
    """Return one over the root of each sum of squares, or zero where it is only noise."""
    return 1 / np.sqrt(np.where(squares > noise, squares, np.inf))


def stack_columns(bases: Sequence[LevelBasis]) -> sparse.csc_matrix:
    """Stack the effects' columns as rows, with equally many entries for each observation."""
    nobs, width = len(bases[0].codes), sum(len(basis.values) for basis in bases)
    dtype = np.int32 if nobs * width < 2**31 else np.int64
    if width == 1:  # the usual case needs no copy of the values
        (basis,) = bases
        return indicator(basis.codes.astype(dtype, copy=False), basis.values[0], basis.n_columns)
    indices, data = np.empty((nobs, width), dtype=dtype), np.empty((nobs, width))
    parts = ((basis, values) for basis in bases for values in basis.values)
    size = 0
    for j, (basis, values) in enumerate(parts):
        np.add(basis.codes, size, out=indices[:, j], casting="unsafe")
        data[:, j] = values
        size += basis.recipe.shape[-1]
    pointers = np.arange(0, nobs * width + 1, width, dtype=dtype)
    return sparse.csc_matrix((data.ravel(), indices.ravel(), pointers), shape=(size, nobs))
