"""What is left of a design without each group, where a group is a row or a cluster.

Y is [y - X offset, X] after the controls, with X made orthonormal so that its own collinearity
costs no digits. The first axis of every array runs over the groups.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from weakiv._arrays import Array
from weakiv._designs.design import Design
from weakiv._designs.effects.levels import is_nested
from weakiv._designs.identification import make_design
from weakiv._designs.moments import Moments
from weakiv._designs.source import is_crowded

# A direction that keeps less than this share of its variation has left with the group.
GONE = 1e-9
# A share below this is rounding error, and no sign that the group is an outlier.
ROUNDING = 1e-11
# These fields of `Moments` have an entry for each group.
_BY_GROUP = ("explained", "residual", "nobs", "n_instruments", "n_controls")


class Groups:
    """The rows of a design, divided into groups. With no ``codes`` each row is a group."""

    def __init__(self, design: Design, codes: Array | None) -> None:
        self.design = design
        self.are_rows = codes is None
        self.codes = np.arange(design.n_rows) if codes is None else codes
        self.count = int(self.codes.max()) + 1

    def sums(self, values: Array | None = None) -> Array:
        """Add up a value of each row by group, or count the rows."""
        return np.bincount(self.codes, values, self.count)

    @cached_property
    def nobs(self) -> Array:
        """The observations in each group. A singleton is none."""
        return self.sums(self.design.copies).astype(np.int64)

    @cached_property
    def n_singletons(self) -> Array:
        if self.design.copies is None:
            return np.zeros(self.count, dtype=np.int64)
        return self.sums(self.design.copies == 0).astype(np.int64)

    @cached_property
    def nested(self) -> list[int]:
        """The positions of the absorbed effects whose every level lies within one group."""
        effects = self.design.variables.effects
        return [j for j, effect in enumerate(effects) if is_nested(effect, self.codes)]

    @property
    def crossing(self) -> list[int]:
        """The positions of the other absorbed effects."""
        return [j for j in range(len(self.design.variables.effects)) if j not in self.nested]

    def slopes(self, effect: int) -> Array | None:
        slopes = self.design.variables.slopes
        return slopes[effect] if slopes else None

    @cached_property
    def may_leave_singletons(self) -> Array:
        """Mark the groups without which some other row may be fitted exactly."""
        design = self.design
        if is_crowded(design.layout.controls, design.nobs - int(self.nobs.max())):
            return np.ones(self.count, dtype=bool)
        marks = np.zeros(self.count, dtype=bool)
        for j in self.crossing:
            levels, slopes = design.variables.effects[j], self.slopes(j)
            pairs = np.unique(levels.astype(np.int64) * self.count + self.codes)
            level, group = np.divmod(pairs, self.count)
            spread = np.bincount(level)[level]  # how many groups the level touches
            n_columns = 1 if slopes is None else 1 + len(slopes)
            marks[group[(spread > 1) & (spread <= 1 + n_columns)]] = True
        return marks

    def design_without(self, group: int) -> tuple[Design, Array] | None:
        """Factor the other rows afresh. Return their design and their positions, if enough."""
        rows = np.flatnonzero(self.codes != group)
        if len(rows) <= self.design.layout.outcome_column:
            return None
        return make_design(self.design.variables.take(rows)), rows

    def moments(
        self, explained: Array, residual: Array, lost: "LostRank", chosen: Array | slice
    ) -> Moments:
        """The moments without each of the ``chosen`` groups, with their counts."""
        whole = self.design.moments
        return Moments(
            explained,
            residual,
            whole.nobs - self.nobs[chosen],  # type: ignore[arg-type]
            whole.n_instruments - lost.instruments,  # type: ignore[arg-type]
            # A singleton's level was never counted among the controls.
            whole.n_controls - lost.controls + self.n_singletons[chosen],
            np.zeros(whole.n_endogenous),
        )


class LostRank(NamedTuple):
    """How many dimensions leave with each group."""

    controls: Array  # with the absorbed levels
    instruments: Array


class Omitted(NamedTuple):
    """The regressions of Y on the controls, and on the instruments, without each group."""

    moments: Moments  # its counts are arrays
    # Y's coefficients on the whole sample's orthonormal controls, as (groups, controls, Y).
    on_controls: Array
    lost_controls: Array  # marks the controls whose coefficients are not identified
    # Marks the groups that hold so much of some variable that subtracting them costs digits.
    delicate: Array


def outcome_loadings(design: Design, size: int) -> Array:
    """The loadings of Y's residuals on the first ``size`` columns."""
    return block_diag(1.0, design.to_beta.T) @ design.after(size)


def as_given(design: Design) -> Array:
    """The weights on Y that give y and the user's X, a row for each."""
    regressors = np.linalg.inv(design.to_beta).T
    weights = block_diag(1.0, regressors)
    weights[0, 1:] = design.moments.offset @ regressors
    return weights


def moved_controls(design: Design, directions: Array) -> Array:
    """Mark the controls whose coefficients move along (groups, controls, any) directions."""
    to_controls = design.orthonormal(0, design.layout.controls).T
    to_controls = to_controls / abs(to_controls).max(axis=1, keepdims=True, initial=0)
    return (abs(to_controls @ directions) > 1e-6).any(axis=-1)


def take_moments(moments: Moments, chosen: Array) -> Moments:
    """The moments of some of the groups."""
    return replace(moments, **{name: getattr(moments, name)[chosen] for name in _BY_GROUP})


def joined(parts: list[Omitted]) -> Omitted:
    """Put the groups of several batches one after another."""
    moments, *arrays = zip(*parts, strict=True)
    fields = {name: np.concatenate([getattr(m, name) for m in moments]) for name in _BY_GROUP}
    return Omitted(replace(moments[0], **fields), *map(np.concatenate, arrays))
