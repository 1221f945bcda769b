"""Leave out each group by the groups' cross-products of all the columns.

An effect that is nested in the groups leaves with its group, so it need be removed only once.
The other effects become columns, ahead of the controls. One pass gives each group's
cross-products C_g, and the sample without g has their total less C_g. A variable is then named
by its weights on those columns. The cost grows with the cube of the number of columns, so this
route suits large clusters. It also gives the robust meats, which two-step GMM needs.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from weakiv._arrays import Array, blocks, rows_by_group, transposed
from weakiv._designs.basis import Basis, DenseBasis
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.effects.levels import level_basis, stack_columns
from weakiv._designs.omitted.base import (
    GONE,
    ROUNDING,
    Groups,
    LostRank,
    Omitted,
    moved_controls,
    outcome_loadings,
)

# A meat loses twice as many digits as the share has, since it is made of fourth powers.
_DELICATE = 1e-3
_MOST_PRODUCTS = 2**25
_MOST_CELLS = 2**27
# Up to this many columns, adding up each product is quicker than sorting the rows.
_NARROW = 8


def n_columns(groups: Groups) -> int:
    """A bound on the number of columns, which is known before any is made."""
    count = groups.design.layout.outcome_column + 1
    for j in groups.crossing:
        slopes = groups.slopes(j)
        n_levels = int(groups.design.variables.effects[j].max()) + 1
        count += n_levels if slopes is None else n_levels * (1 + len(slopes))
    return count


def fits_in_memory(groups: Groups) -> bool:
    width = n_columns(groups)
    written_out = bool(groups.crossing) or groups.are_rows
    if written_out and width * groups.design.n_rows > _MOST_CELLS:
        return False
    return groups.count * width**2 <= _MOST_PRODUCTS


def seconds_for_meat(groups: Groups) -> float:
    """About how long one group's meat of a single variable takes, with its share of the rest."""
    width = n_columns(groups)
    n_matrices = min(groups.count, width * (width + 1) // 2)
    return 1e-5 + 2e-9 * width**3 + 1e-9 * n_matrices * width**2


def _products_by_group(groups: Groups, basis: Basis) -> Array:
    if groups.are_rows:
        return basis.values.T[:, :, None] * basis.values.T[:, None, :]
    if basis.size > _NARROW:
        return np.array(list(basis.grams(rows_by_group(groups.codes))))
    values, codes = basis.values, groups.codes.astype(np.intp)
    products = np.empty((groups.count, basis.size, basis.size))
    by_row = np.empty(len(codes))
    for i, j in zip(*np.triu_indices(basis.size), strict=True):
        np.multiply(values[i], values[j], out=by_row)
        products[:, i, j] = products[:, j, i] = np.bincount(codes, by_row, groups.count)
    return products


def _crossing_effects(groups: Groups) -> Array:
    """An orthonormal basis of the effects that cross the groups, after those that are nested."""
    effects, root_weights = groups.design.variables.effects, groups.design.root_weights
    bases = [level_basis(effects[j], root_weights, groups.slopes(j)) for j in groups.crossing]
    dummies = stack_columns(bases).tocsr().toarray()
    if nested := groups.nested:
        slopes = [groups.slopes(j) for j in nested]
        dummies = Absorber([effects[j] for j in nested], root_weights, slopes).remove(dummies)
    values, vectors = np.linalg.eigh(dummies @ dummies.T)
    kept = values > ROUNDING
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ dummies


def nested_ranks(groups: Groups, root_weights: Array) -> Array:
    """The rank of the nested effects within each group, on the rows that have a weight."""
    effects = [groups.design.variables.effects[j] for j in groups.nested]
    slopes = [groups.slopes(j) for j in groups.nested]
    ranks = np.zeros(groups.count, dtype=np.int64)
    if len(effects) == 1:
        home = np.zeros(effects[0].max() + 1, dtype=np.intp)
        home[effects[0]] = groups.codes
        if slopes[0] is None:
            by_level = np.bincount(effects[0], root_weights) > 0
        else:
            by_level = level_basis(effects[0], root_weights, slopes[0]).nonzero.sum(axis=0)
        ranks[:] = np.bincount(home, by_level, groups.count)
    elif effects:
        for group, rows in enumerate(rows_by_group(groups.codes)):
            own_effects = [np.unique(codes[rows], return_inverse=True)[1] for codes in effects]
            own_slopes = [None if slope is None else slope[:, rows] for slope in slopes]
            ranks[group] = Absorber(own_effects, root_weights[rows], own_slopes).rank
    return ranks


class _Span(NamedTuple):
    """What some columns add to the earlier ones, without each group."""

    basis: Array  # it is orthonormal, but has a column of zeros for each dimension that is gone
    gone: Array  # those dimensions, as weights on these columns
    shares: Array  # how much of each dimension's variation is left

    @classmethod
    def of(cls, gram: Array, columns: Array, earlier: Array) -> "_Span":
        left = columns - earlier @ (transposed(earlier) @ (gram @ columns))
        shares, vectors = np.linalg.eigh(transposed(left) @ gram @ left)
        kept = (shares > GONE)[:, None]
        basis = left @ vectors / np.sqrt(np.where(kept, shares[:, None], np.inf))
        return cls(basis, np.where(kept, 0, vectors), shares)

    @property
    def n_gone(self) -> Array:
        return (self.shares <= GONE).sum(axis=1)


class Remainder(NamedTuple):
    """The samples that are left without each of some groups. Variables are in columns."""

    chosen: Array  # the groups
    omitted: Omitted
    effects: Array  # an orthonormal basis of the effects that cross the groups
    controls: Array  # one of the controls after them
    instruments: Array  # and Q
    outcomes: Array  # Y after the effects and the controls
    sums: Array  # Q'Y

    @property
    def residuals(self) -> Array:
        return self.outcomes - self.instruments @ self.sums

    def regular(self, meat: Array) -> Array:
        """Fill the diagonal of Q's meat where an instrument is gone, which changes no result."""
        gone = ~self.instruments.any(axis=1)
        largest = np.diagonal(meat, axis1=1, axis2=2).max(axis=1, keepdims=True)
        return meat + np.where(gone, largest, 0)[:, None] * np.eye(meat.shape[-1])


class CrossProducts:
    """Each group's cross-products of [crossing effects, controls, instruments, MY]."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        design = groups.design
        p, k, _ = design.layout
        exogenous = design.padded(design.orthonormal(0, p + k))
        loadings = np.vstack([exogenous, outcome_loadings(design, p + k)])
        basis: Basis
        if groups.crossing:
            basis = DenseBasis(np.vstack([_crossing_effects(groups), design.combine(loadings)]))
        else:
            basis = design.basis(loadings)
        self.products = _products_by_group(groups, basis)
        self.total = self.products.sum(axis=0)
        ends = np.cumsum([basis.size - len(loadings), p, k])
        self.effects, self.controls, self.instruments, residuals = np.hsplit(
            np.eye(basis.size), ends
        )
        sums = design.sums @ block_diag(1.0, design.to_beta)
        self.outcomes = residuals + self.instruments @ sums
        self.nested_ranks = nested_ranks(groups, design.root_weights)

    def without(self, chosen: Array) -> Remainder:
        """Redo the regressions without each of these groups."""
        gram = self.total - self.products[chosen]
        effects = _Span.of(gram, self.effects, np.zeros((*gram.shape[:2], 0)))
        controls = _Span.of(gram, self.controls, effects.basis)
        partialled = np.concatenate([effects.basis, controls.basis], axis=-1)
        instruments = _Span.of(gram, self.instruments, partialled)

        fitted = partialled @ (transposed(partialled) @ (gram @ self.outcomes))
        outcomes = self.outcomes - fitted
        sums = transposed(instruments.basis) @ gram @ outcomes
        residuals = outcomes - instruments.basis @ sums
        lost = LostRank(
            self.nested_ranks[chosen] + effects.n_gone + controls.n_gone, instruments.n_gone
        )
        moments = self.groups.moments(
            transposed(sums) @ sums, transposed(residuals) @ gram @ residuals, lost, chosen
        )
        shares = np.hstack([effects.shares, controls.shares, instruments.shares])
        whole = np.diag(self.groups.design.orthonormal_moments.residual)
        holds_residuals = (np.einsum("gii->gi", moments.residual) < _DELICATE * whole).any(axis=1)
        omitted = Omitted(
            moments,
            on_controls=self.controls.T @ fitted,
            lost_controls=moved_controls(self.groups.design, controls.gone),
            delicate=((shares > ROUNDING) & (shares < _DELICATE)).any(axis=1) | holds_residuals,
        )
        return Remainder(
            chosen, omitted, effects.basis, controls.basis, instruments.basis, outcomes, sums
        )

    def batches(self, chosen: Array, n_variables: int = 0) -> Iterator[Remainder]:
        """Yield `without` for a few groups at a time, with room for so many variables' scores."""
        width = len(self.total)
        per_group = width**2
        if n_variables:
            per_group += len(self._stand_ins) * width * n_variables
        return (self.without(chosen[part]) for part in blocks(len(chosen), 2**20 // per_group))

    def _per_observation(self, chosen: Array | slice) -> Array:
        """A row that stands for f independent observations holds f scores of 1/f its size."""
        if not self.groups.are_rows:
            return self.products[chosen]
        copies = np.maximum(self.groups.nobs[chosen], 1)
        return self.products[chosen] / np.sqrt(copies)[:, None, None]

    @cached_property
    def _stand_ins(self) -> Array:
        """As few matrices as give the same meats as the groups' own.

        A meat adds up products of two entries of C_g. A rotation of the groups keeps every such
        sum, and the QR decomposition is one that leaves no more groups than C_g has entries.
        """
        products = self._per_observation(slice(None))
        rows, columns = np.triu_indices(len(self.total))
        if len(products) <= len(rows):
            return products
        rotated = np.linalg.qr(products[:, rows, columns], mode="r")
        stand_ins = np.empty((len(rotated), *self.total.shape))
        stand_ins[:, rows, columns] = stand_ins[:, columns, rows] = rotated
        return stand_ins

    def scores(self, remainder: Remainder, few: Array, many: Array) -> "GroupScores":
        """Every group's products of two sets of variables, in each of the remaining samples."""
        count, width, size = few.shape
        stand_ins, own = self._stand_ins, self._per_observation(remainder.chosen)
        half = transposed(few).reshape(-1, width) @ stand_ins.reshape(-1, width).T
        of_all = half.reshape(count, size * len(stand_ins), width) @ many
        of_own = transposed(few) @ own @ many
        return GroupScores(of_all.reshape(count, size, len(stand_ins), -1), of_own[:, :, None])


class GroupScores(NamedTuple):
    """Scores as (sample, few, group, many). Each sum over the groups omits the sample's own."""

    of_all: Array
    of_own: Array

    def meats(self) -> Array:
        """The meat of the many variables with each of the few, as (sample, few, many, many)."""
        return transposed(self.of_all) @ self.of_all - transposed(self.of_own) @ self.of_own

    def squares(self) -> Array:
        """The sum of all the squared scores."""
        whole, own = (np.einsum("sfgm,sfgm->s", scores, scores) for scores in self)
        return whole - own

    def squared_traces(self) -> Array:
        """The sum of the squared traces, where both sets of variables are the same."""
        whole, own = ((np.einsum("sfgf->sg", scores) ** 2).sum(axis=1) for scores in self)
        return whole - own
