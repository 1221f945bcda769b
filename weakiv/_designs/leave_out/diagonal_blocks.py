"""The diagonal blocks of a design's hat matrices: what leaving out a row or a cluster takes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, transposed
from weakiv._designs.leave_out.hat import Hat, Matrix, dense

# A leverage this close to one counts as one.
TOLERANCE = 1e-8
# Groups up to this size are treated many at a time.
SMALL_GROUP = 128


class LeaveOutMoments(NamedTuple):
    """All that the jackknife test needs. Y is [y - offset x, x] after the controls."""

    scores: Array  # the products of Y with the left-out prediction of x
    variances: Array  # two estimates of their covariance: for one effect, and for many
    noise: float  # the variance of x's score if the instruments are irrelevant
    offset: float
    n_dropped: int = 0


def power(matrices: Array, exponent: float) -> Array:
    """The negative power of symmetric matrices on their range. Their eigenvalues are at most 1."""
    if matrices.shape[-1] == 1:
        return np.where(matrices > TOLERANCE, matrices, np.inf) ** exponent
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values > TOLERANCE, values, np.inf) ** exponent
    return (vectors * values[..., None, :]) @ transposed(vectors)


class GroupHats(NamedTuple):
    """The diagonal blocks of both hat matrices, for some groups of m rows each.

    The blocks of one large group are given on an orthonormal frame, ``columns @ to_frame``,
    outside which they are zero. So they are no larger than the number of columns that it touches.
    """

    members: Array  # the rows of each group, as (groups, m)
    controls: Array  # the blocks of HW, as (groups, m, m)
    exogenous: Array  # the blocks of HQ
    columns: Matrix = None
    to_frame: Matrix = None

    @property
    def identity(self) -> Array:
        return np.eye(self.controls.shape[-1])

    def times(self, matrices: Array, variables: Array, outside: float) -> Array:
        """Multiply (d, groups, m) variables by a function of the blocks.

        ``outside`` is that function's value where the blocks are zero.
        """
        if self.columns is None:
            return np.einsum("gij,dgj->dgi", matrices, variables)
        coordinates = self.to_frame.T @ (self.columns.T @ variables[:, 0].T)
        change = self.to_frame @ (matrices[0] @ coordinates - outside * coordinates)
        return outside * variables + (self.columns @ change).T[:, None]


class Hats(NamedTuple):
    """The projections on the controls with the absorbed effects, and on the instruments too."""

    controls: Hat
    exogenous: Hat
    copies: Array | None  # how many observations a row stands for

    def _batches(self, members: Array) -> Iterator[GroupHats]:
        for some in self.exogenous.batches(members):
            yield GroupHats(
                some, self.controls.diagonal_blocks(some), self.exogenous.diagonal_blocks(some)
            )

    def _large(self, rows: Array) -> Iterator[GroupHats]:
        columns = self.exogenous.columns(rows)
        if len(rows) <= 1.5 * columns.shape[1]:
            yield from self._batches(rows[None])
            return
        gram = dense(columns.T @ columns)
        # A column that is rounding error on these rows must not be scaled up.
        scale = np.sqrt(np.where(np.diag(gram) > 1e-24, np.diag(gram), np.inf))
        values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
        kept = values > 1e-11 * values[-1]
        to_frame = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        controls, exogenous = (
            (to_frame.T @ hat.between(rows, columns) @ to_frame)[None]
            for hat in (self.controls, self.exogenous)
        )
        yield GroupHats(rows[None], controls, exogenous, columns, to_frame)

    def by_row(self) -> GroupHats:
        """Return each observation's leverages, as the blocks of groups of one."""
        controls, exogenous = map(self._per_observation, (self.controls, self.exogenous))
        members = np.arange(len(controls))[:, None]
        return GroupHats(members, controls[:, None, None], exogenous[:, None, None])

    def by_group(self, members: Array) -> Iterator[GroupHats]:
        """Yield the blocks of groups of one size, a few groups at a time."""
        hats = Hats(self.controls.with_cheap_root, self.exogenous.with_cheap_root, self.copies)
        if members.shape[1] <= SMALL_GROUP:
            yield from hats._batches(members)
        else:
            for rows in members:
                yield from hats._large(rows)

    def _per_observation(self, hat: Hat) -> Array:
        return hat.leverage if self.copies is None else hat.leverage / np.maximum(self.copies, 1)

    @property
    def fitted_exactly(self) -> Array:
        """Marks the rows of leverage one."""
        return self._per_observation(self.exogenous) > 1 - TOLERANCE
