"""Leave out each group by the diagonal blocks of the hat matrices.

With E the residuals of a projection H, leaving out group g takes E_g'(I - H_gg)^+ E_g from E'E,
and the rank falls by the number of zero eigenvalues of I - H_gg. The cost grows with the size of
a group, and hardly with the number of columns, so this route suits rows and many small clusters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, groups_by_size, transposed
from weakiv._designs.leave_out.diagonal_blocks import GroupHats
from weakiv._designs.omitted.base import (
    GONE,
    ROUNDING,
    Groups,
    LostRank,
    Omitted,
    moved_controls,
    outcome_loadings,
)
from weakiv._parallel import Runner

_DELICATE = 1e-6


class _Room(NamedTuple):
    """The eigenvalues and eigenvectors of I - H_gg, for some groups."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, hats: GroupHats, blocks: Array) -> "_Room":
        room = hats.identity - blocks
        if room.shape[-1] == 1:
            return cls(room[:, 0], np.ones_like(room))
        return cls(*np.linalg.eigh(room))

    def _with_values(self, values: Array) -> Array:
        return (self.vectors * values[:, None]) @ transposed(self.vectors)

    @property
    def inverse(self) -> Array:
        return self._with_values(1 / np.where(self.values > GONE, self.values, np.inf))

    @property
    def null_projection(self) -> Array:
        return self._with_values((self.values <= GONE).astype(float))

    @property
    def n_gone(self) -> Array:
        return (self.values <= GONE).sum(axis=1)

    @property
    def delicate(self) -> Array:
        return np.asarray(((self.values > ROUNDING) & (self.values < _DELICATE)).any(axis=1))


def _cross_products(groups: Groups, left: Array, right: Array) -> Array:
    return np.array([[groups.sums(a * b) for a in left] for b in right]).T


def _diagonal_blocks(groups: Groups) -> Iterator[GroupHats]:
    hats = groups.design.hats
    if groups.are_rows:
        # A row leaves with all the observations that it stands for.
        yield hats._replace(copies=None).by_row()
        return
    with Runner().bar(groups.count, " clusters", "Leaving out clusters") as bar:
        for members in groups_by_size(groups.codes):
            for some in hats.by_group(members):
                yield some
                bar.update(len(some.members))


def omit_by_hats(groups: Groups) -> Omitted:
    design, codes = groups.design, groups.codes
    outcomes = design.combine(outcome_loadings(design, design.layout.controls))
    residuals = design.combine(outcome_loadings(design, design.n_exogenous))
    # Each is (I - H_gg)^+ E_g: how far the fit without a group misses that group's rows.
    outcome_misses, residual_misses = np.zeros_like(outcomes), np.zeros_like(residuals)
    # A random mix of the directions that a group alone holds moves each coefficient that any does.
    probe = np.random.default_rng(0).standard_normal((2, design.n_rows))
    lost_controls, lost_exogenous = np.zeros((2, groups.count), dtype=np.int64)
    delicate = np.zeros(groups.count, dtype=bool)

    for hats in _diagonal_blocks(groups):
        rows = hats.members
        which = codes[rows[:, 0]]
        controls, exogenous = _Room.of(hats, hats.controls), _Room.of(hats, hats.exogenous)
        outcome_misses[:, rows] = hats.times(controls.inverse, outcomes[:, rows], outside=1)
        residual_misses[:, rows] = hats.times(exogenous.inverse, residuals[:, rows], outside=1)
        probe[:, rows] = hats.times(controls.null_projection, probe[:, rows], outside=0)
        lost_controls[which], lost_exogenous[which] = controls.n_gone, exogenous.n_gone
        delicate[which] = controls.delicate | exogenous.delicate

    def on_controls(variables: Array) -> Array:
        if not design.layout.controls:
            return np.zeros((groups.count, 0, len(variables)))
        return design.controls.sums(variables, codes).T

    whole = design.orthonormal_moments
    from_total = _cross_products(groups, outcomes, outcome_misses)
    from_residual = _cross_products(groups, residuals, residual_misses)
    moments = groups.moments(
        whole.explained - (from_total - from_residual),
        whole.residual - from_residual,
        LostRank(lost_controls, lost_exogenous - lost_controls),
        slice(None),
    )
    unidentified = moved_controls(design, on_controls(probe))
    return Omitted(moments, -on_controls(outcome_misses), unidentified, delicate)
