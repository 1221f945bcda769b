"""Trace the joint AR region of two coefficients, one slice at a time.

No grid alone would do, since the region can be thinner than any. But a slice that meets the region
holds a local minimum of AR, so those minima join the values that are tried.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import cast

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.moments import Moments, Scores
from weakiv._inference.readings import Readings
from weakiv._inference.sets import Intervals, pieces_between
from weakiv._inference.statistics import Statistics
from weakiv._inference.subvector import Profile

Span = tuple[float, float]
_HALVINGS = 14


class Region:
    """The pairs of values that AR accepts, for the coefficients at the positions ``tested``.

    Each of the ``readings`` must have scores. An ``axis`` is 0 for the first coefficient, and 1
    for the second. As a set does, the region keeps the values that cannot be tested.
    """

    def __init__(
        self, readings: Readings, moments: Moments, tested: Sequence[int], alpha: float
    ) -> None:
        self._readings = readings
        self._moments = moments
        self._tested = tested
        self._alpha = alpha
        self.met_undefined = False  # whether any pair that was tried could not be tested
        # With a coefficient left free, each pair costs a minimisation.
        self._grid_size = 201 if moments.n_endogenous == 2 else 25

    def slices(self, axis: int, positions: Array, span: Span) -> list[Intervals]:
        """With one coefficient at each of the positions, the other's values within the span."""
        tried = np.tile(np.linspace(*span, self._grid_size), (len(positions), 1))
        landmarks = np.nan_to_num(self._landmarks(axis, positions), nan=span[0])
        tried = np.sort(np.hstack([tried, np.clip(landmarks, *span)]), axis=1)
        inside = self._inside(axis, positions[:, None], tried)

        rows, before = np.nonzero(inside[:, :-1] != inside[:, 1:])
        low, high = tried[rows, before], tried[rows, before + 1]
        for _ in range(_HALVINGS if len(rows) else 0):
            middle = (low + high) / 2
            like_low = self._inside(axis, positions[rows], middle) == inside[rows, before]
            low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
        crossings = np.where(inside[rows, before], low, high)
        return [pieces_between(crossings[rows == j], marks, span) for j, marks in enumerate(inside)]

    def _inside(self, axis: int, fixed: Array, other: Array) -> Array:
        both = np.broadcast_arrays(fixed, other) if axis == 0 else np.broadcast_arrays(other, fixed)
        pairs = np.stack(both, axis=-1).reshape(-1, 2)

        def statistics_of(scores: Scores | None) -> Statistics:
            profile = Profile(self._moments, cast(Scores, scores), self._tested)
            return Statistics.of_ar(profile(pairs))

        pvalues = self._readings.pvalue("ar", statistics_of).reshape(other.shape)
        self.met_undefined |= bool(np.isnan(pvalues).any())
        return ~(pvalues < self._alpha)

    def _landmarks(self, axis: int, positions: Array) -> Array:
        """The other coefficient at AR's minima, and where a narrow gap in the region would be."""
        moments, fixed = self._moments, self._tested[axis]
        free = [j for j in range(moments.n_endogenous) if j != fixed]
        other = free.index(self._tested[1 - axis])
        found = []
        for reading in self._readings.present:
            profile = Profile(moments, cast(Scores, reading.scores), [fixed])
            minima = profile.minima(positions[:, None])
            found.append(profile.free_coefficients(minima.points)[..., other])
        # AR peaks where the variance in its denominator is least.
        variables = np.add(free, 1)
        sizes = np.sqrt(np.diag(moments.total))[variables]
        among_free = moments.residual[np.ix_(variables, variables)] / np.outer(sizes, sizes)
        with_others = moments.residual[variables][:, [0, fixed + 1]] / sizes[:, None]
        on_y, on_fixed = (np.linalg.pinv(among_free) @ with_others)[other] / sizes[other]
        peak = moments.offset[free[other]] + on_y + on_fixed * (moments.offset[fixed] - positions)
        return np.column_stack([*found, peak])

    def polygons(self, stretches: Intervals, across: Span, up: Span) -> list[Array]:
        """Polygons that make up the region within a window, each as rows of (first, second).

        ``stretches`` are ranges of the first coefficient that the slices must not step over.
        """
        # Points that crowd toward a stretch's ends follow the outline where it turns.
        shares = (1 - np.cos(np.linspace(0.003, np.pi - 0.003, 61))) / 2
        groups = [np.linspace(*across, min(self._grid_size * 2, 201))]
        for stretch in stretches:
            low, high = np.clip(stretch, *across)
            groups.append(low + (high - low) * shares)
        positions = np.unique(np.concatenate(groups))
        found = dict(zip(positions, self.slices(0, positions, up), strict=True))
        for _ in range(2):  # look closer wherever the region splits or meets the window's edge
            positions = np.array(sorted(found))
            shapes = [_shape(found[position], up) for position in positions]
            changes = np.flatnonzero([a != b for a, b in pairwise(shapes)])
            if len(changes):
                closer = np.linspace(positions[changes], positions[changes + 1], 10)[1:-1].ravel()
                found.update(zip(closer, self.slices(0, closer, up), strict=True))
        return _joined(found, up)


def _shape(pieces: Intervals, span: Span) -> list[tuple[bool, bool]]:
    """For each piece of a slice, whether it reaches the window's bottom and its top."""
    return [(low == span[0], high == span[1]) for low, high in pieces]


def _joined(slices: dict[float, Intervals], span: Span) -> list[Array]:
    """Join neighbouring slices of one shape, piece by piece."""
    polygons = []
    for _, run in groupby(sorted(slices), key=lambda position: _shape(slices[position], span)):
        positions = list(run)
        for piece in zip(*(slices[position] for position in positions), strict=True):
            lows, highs = np.transpose(piece)
            lower, upper = np.column_stack([positions, lows]), np.column_stack([positions, highs])
            polygons.append(np.vstack([lower, upper[::-1]]))
    return polygons
