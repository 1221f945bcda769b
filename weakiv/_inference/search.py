"""Invert a test numerically, over the whole line.

The search runs in the angle arctan of the scaled beta0, in which infinity is a point
like any other. AR's turning points join the grid, because the pieces that are too
narrow for any grid lie around them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakiv._arrays import Array, blocks, entries
from weakiv._designs.moments import Moments, Scores
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import Statistics, at_null

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Line:
    """Maps the angles from -pi/2 to pi/2 onto the values of beta0."""

    centre: float
    scale: float

    @classmethod
    def natural_to(cls, matrix: Array, origin: float) -> "Line":
        """The line on which the variance of y - beta0 x, by ``matrix``, turns evenly."""
        yy, xy, xx = entries(matrix)
        return cls(origin + float(xy / xx), float(np.sqrt(yy * xx - xy**2) / xx))

    def beta(self, angle: Array) -> Array:
        return self.centre + self.scale * np.tan(angle)

    def angle(self, beta: Array) -> Array:
        return np.arctan((beta - self.centre) / self.scale)

    def grid(self, size: int) -> Array:
        return self.beta(np.pi * ((np.arange(size) + 0.5) / size - 0.5))


def statistics_along(moments: Moments, scores: Scores | None, betas: Array) -> Statistics:
    """`at_null` for many values, in blocks of bounded memory."""
    size = 2**21 // (1 if scores is None else scores.meat.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [at_null(moments, scores, betas[part]) for part in blocks(len(betas), size)]
    return Statistics(*map(np.concatenate, zip(*parts, strict=True)))


class Search:
    """The points at which to look, given a sample and an estimate with its error."""

    def __init__(
        self, moments: Moments, scores: Scores | None, estimate: float, se: float, size: int
    ) -> None:
        origin = float(moments.origin[0])
        self.line = Line.natural_to(moments.total, origin)
        lines = [Line.natural_to(moments.residual, origin)]
        if se > 0:
            lines.append(Line(estimate, 2 * se))

        def grid(points: int) -> Array:
            angles = [self.line.angle(line.grid(points)) for line in lines]
            return np.unique(np.concatenate([*angles, [-np.pi / 2, np.pi / 2]]))

        def ar(angles: Array) -> Array:
            return statistics_along(moments, scores, self.line.beta(angles)).ar

        extra = [_turning_points(ar, grid(max(size, 64))), [self.line.angle(np.array(estimate))]]
        self.angles = np.unique(np.concatenate([grid(size), *extra]))

    @property
    def betas(self) -> Array:
        return self.line.beta(self.angles)

    def invert(self, pvalue: Curve, alpha: float, step: float = 0.0) -> tuple[Intervals, bool]:
        """The set {p >= alpha}, and whether it holds values whose p is undefined.

        ``step`` is the jump of a bootstrap p-value. An end is settled once one jump
        separates the two sides, or else at the resolution of floating point.
        """
        values = pvalue(self.betas)
        inside = ~(values < alpha)
        edges = np.flatnonzero(inside[:-1] != inside[1:])
        within = edges + inside[edges + 1]
        beyond = edges + inside[edges]
        near, far = self.angles[within], self.angles[beyond]
        p_near, p_far = values[within], values[beyond]
        for halving in range(52):
            open_ = np.flatnonzero(~(p_near - p_far < 1.5 * step) | (halving < 12))
            if not len(open_):
                break
            middle = (near[open_] + far[open_]) / 2
            p = pvalue(self.line.beta(middle))
            out = p < alpha
            far[open_[out]], p_far[open_[out]] = middle[out], p[out]
            near[open_[~out]], p_near[open_[~out]] = middle[~out], p[~out]
        ends = [-np.inf] * int(inside[0]) + self.line.beta(near).tolist()
        ends += [np.inf] * int(inside[-1])
        return list(zip(ends[::2], ends[1::2], strict=True)), bool(np.isnan(values).any())


def _turning_points(curve: Curve, angles: Array) -> Array:
    """The local extremes of a function whose period is pi."""
    around = np.concatenate([[angles[-2] - np.pi], angles[:-1], [angles[0] + np.pi]])
    rises = np.diff(curve(around))
    turns = np.flatnonzero(rises[:-1] * rises[1:] < 0)
    if not len(turns):
        return np.empty(0)
    low, high, sign = around[turns], around[turns + 2], np.sign(rises[turns])
    each = np.arange(len(turns))
    for _ in range(14):
        points = np.linspace(low, high, 9, axis=1)
        heights = sign[:, None] * curve(points.ravel()).reshape(points.shape)
        best = np.nan_to_num(heights, nan=-np.inf).argmax(axis=1).clip(1, 7)
        low, high = points[each, best - 1], points[each, best + 1]
    return np.arctan(np.tan((low + high) / 2))
