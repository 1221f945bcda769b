"""Invert a test numerically, over the whole line.

The search runs in the angle arctan of the scaled beta0, in which infinity is a point
like any other. AR's turning points join the grid, because the pieces that are too
narrow for any grid lie around them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from weakiv._arrays import Array, blocks, entries
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.continuous import criterion
from weakiv._inference.sets import Intervals, pieces_between
from weakiv._inference.statistics import Statistics, at_null, is_costly

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Line:
    """Maps the angles from -pi/2 to pi/2 onto the values of beta0."""

    centre: float
    scale: float

    @classmethod
    def natural_to(cls, matrix: Array, offset: float) -> "Line":
        """Return the line on which the variance of y - beta0 x, by ``matrix``, turns evenly."""
        yy, xy, xx = entries(matrix)
        return cls(offset + float(xy / xx), float(np.sqrt(yy * xx - xy**2) / xx))

    def beta(self, angle: Array) -> Array:
        return self.centre + self.scale * np.tan(angle)

    def angle(self, beta: Array) -> Array:
        return np.arctan((beta - self.centre) / self.scale)

    def grid(self, size: int) -> Array:
        return self.beta(np.pi * ((np.arange(size) + 0.5) / size - 0.5))


def statistics_along(moments: Moments, scores: Scores | None, betas: Array) -> Statistics:
    """Compute `at_null` for many values, in blocks of bounded memory."""
    size = 2**21 // (1 if scores is None else scores.meat.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [at_null(moments, scores, betas[part]) for part in blocks(len(betas), size)]
    return Statistics(*map(np.concatenate, zip(*parts, strict=True)))


def ar_along(moments: Moments, scores: Scores | None, betas: Array) -> Array:
    """Compute AR alone, which under a robust covariance is a fraction of the work."""
    if scores is None:
        return statistics_along(moments, None, betas).ar
    return criterion(scores, np.column_stack([np.ones_like(betas), moments.offset[0] - betas]))


class Search:
    """The values of beta0 at which a test is tried, before the ends of its set are refined.

    The first of the ``lines`` turns angles into values. Each of the others adds an even grid of
    ``size`` points, and the ``landmarks`` are added too. If each value of AR is ``costly``, its
    turning points are sought with fewer.
    """

    def __init__(
        self, lines: list[Line], ar: Curve, landmarks: list[float], size: int, costly: bool = False
    ) -> None:
        self.line = lines[0]

        def grid(points: int) -> Array:
            angles = [self.line.angle(line.grid(points)) for line in lines[1:]]
            return np.unique(np.concatenate([*angles, [-np.pi / 2, np.pi / 2]]))

        coarse, points = (min(size, 64), 5) if costly else (max(size, 64), 9)
        turns = _turning_points(lambda angles: ar(self.line.beta(angles)), grid(coarse), points)
        self.angles = np.unique(
            np.concatenate([grid(size), turns, self.line.angle(np.array(landmarks))])
        )

    @classmethod
    def of_regressor(
        cls, moments: Moments, scores: Scores | None, estimate: float, se: float, size: int
    ) -> "Search":
        """Plan the search for the only regressor, given an estimate with its error."""
        offset = float(moments.offset[0])
        lines = [Line.natural_to(matrix, offset) for matrix in (moments.total, moments.residual)]
        if se > 0:
            lines.append(Line(estimate, 2 * se))
        costly = scores is not None and is_costly(moments.n_instruments)
        ar = partial(ar_along, moments, scores)
        return cls(lines, ar, [estimate], size, costly)

    @staticmethod
    def joining(searches: Iterable["Search"]) -> "Search":
        """Return the first search, with the points of the others, which must share its line."""
        first, *others = searches
        for other in others:
            first.angles = np.union1d(first.angles, other.angles)
        return first

    @property
    def betas(self) -> Array:
        return self.line.beta(self.angles)

    def invert(self, pvalue: Curve, alpha: float, step: float = 0.0) -> tuple[Intervals, bool]:
        """Return the set {p >= alpha}, and whether it holds values whose p is undefined.

        ``step`` is the jump of a bootstrap p-value. An end is settled once one jump
        separates the two sides, or else at the resolution of floating point.
        """
        angles, values = self.angles, pvalue(self.betas)
        if not step and (missed := self._missed_crossings(pvalue, alpha, values)):
            angles = np.union1d(angles, missed)
            values = pvalue(self.line.beta(angles))
        inside = ~(values < alpha)
        edges = np.flatnonzero(inside[:-1] != inside[1:])
        # An end of the set lies between each of these points and the next.
        within = np.where(inside[edges], edges, edges + 1)
        beyond = np.where(inside[edges], edges + 1, edges)
        near, far = angles[within], angles[beyond]
        if step:
            near = self._bisect(pvalue, alpha, step, near, far, values[within], values[beyond])
        else:
            near = np.array(
                [self._root(pvalue, alpha, *pair) for pair in zip(near, far, strict=True)]
            )
        return pieces_between(self.line.beta(near), inside), bool(np.isnan(values).any())

    def _missed_crossings(self, pvalue: Curve, alpha: float, values: Array) -> list[float]:
        """Find an angle wherever the p-value crosses alpha and comes back between two points.

        CLR's p-value can do so away from AR's turning points: in the adjusted form it has kinks.
        """
        margins = values - alpha
        before, here, after = margins[:-2], margins[1:-1], margins[2:]
        dips = (here > 0) & (here < np.minimum(before, after))
        peaks = (here < 0) & (here > np.maximum(before, after))

        def margin(angle: float, side: float) -> float:
            return side * (pvalue(self.line.beta(np.array([angle])))[0] - alpha)

        found = []
        for j in np.flatnonzero(dips | peaks) + 1:
            # A turn is close if the p-value moves further, among the points around it, than it
            # lacks to reach alpha.
            if abs(margins[j]) < np.ptp(margins[max(j - 2, 0) : j + 3]):
                between, side = self.angles[[j - 1, j + 1]], np.sign(margins[j])
                turn = optimize.minimize_scalar(
                    margin, bounds=between, args=(side,), options={"xatol": 1e-4 * np.ptp(between)}
                )
                if turn.fun < 0:
                    found.append(turn.x)
        return found

    def _root(self, pvalue: Curve, alpha: float, near: float, far: float) -> float:
        """Find the angle at which a continuous p-value crosses alpha, on the accepted side."""
        accepted = [near]

        def gap(angle: float) -> float:
            p = pvalue(self.line.beta(np.array([angle])))[0]
            inside = angle == near or (angle != far and not p < alpha)
            if inside:
                accepted.append(angle)
            distance = 1.0 if np.isnan(p) else max(abs(np.log(max(p, 1e-300) / alpha)), 1e-300)
            return distance if inside else -distance

        optimize.brentq(gap, near, far, xtol=1e-17, maxiter=200, disp=False)
        return accepted[-1]

    def _bisect(
        self,
        pvalue: Curve,
        alpha: float,
        step: float,
        near: Array,
        far: Array,
        p_near: Array,
        p_far: Array,
    ) -> Array:
        """Halve the gaps between accepted angles, ``near``, and rejected ones, ``far``."""
        for halving in range(52):
            unsettled = np.flatnonzero(~(p_near - p_far < 1.5 * step) | (halving < 12))
            if not len(unsettled):
                break
            middle = (near[unsettled] + far[unsettled]) / 2
            p = pvalue(self.line.beta(middle))
            out = p < alpha
            far[unsettled[out]], p_far[unsettled[out]] = middle[out], p[out]
            near[unsettled[~out]], p_near[unsettled[~out]] = middle[~out], p[~out]
        return near


def _turning_points(curve: Curve, angles: Array, points: int) -> Array:
    """Find the local extremes of a function whose period is pi.

    Each step lays ``points`` values around each extreme, and closes in on the best of them.
    """
    around = np.concatenate([[angles[-2] - np.pi], angles[:-1], [angles[0] + np.pi]])
    rises = np.diff(curve(around))
    turns = np.flatnonzero(rises[:-1] * rises[1:] < 0)
    if not len(turns):
        return np.empty(0)
    low, high, sign = around[turns], around[turns + 2], np.sign(rises[turns])
    each, heights = np.arange(len(turns)), np.empty((len(turns), points))
    for step in range(int(np.ceil(28 / np.log2((points - 1) / 2)))):
        inner = np.linspace(low, high, points, axis=1)
        # The middle is the best of the last step, and the ends cannot be the best.
        new = [j for j in range(1, points - 1) if not step or 2 * j != points - 1]
        found = sign[:, None] * curve(inner[:, new].ravel()).reshape(len(turns), -1)
        heights[:, new] = np.nan_to_num(found, nan=-np.inf)
        best = heights[:, 1:-1].argmax(axis=1) + 1
        low, high = inner[each, best - 1], inner[each, best + 1]
        heights[:, points // 2] = heights[each, best]
    return np.arctan(np.tan((low + high) / 2))
