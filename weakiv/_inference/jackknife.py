"""The jackknife score test, its confidence set in closed form, and the jackknife F."""

import numpy as np

from weakiv._arrays import Array, entries, quadratic
from weakiv._designs.leave_out.diagonal_blocks import LeaveOutMoments
from weakiv._inference.sets import Intervals, pieces_between

# Mikusheva and Sun's (2022) cut-off, which they derive for a model with no controls.
WEAK_BELOW = 4.14


def statistic(moments: LeaveOutMoments, beta0: Array | float) -> Array:
    """Return the squared score over the larger of two variances, or NaN if none is positive."""
    shift = moments.offset - np.asarray(beta0)
    variance = np.maximum(*(quadratic(matrix, 1, shift) for matrix in moments.variances))
    score = moments.scores[0] + shift * moments.scores[1]
    return score**2 / np.where(variance > 0, variance, np.nan)


def _roots(matrix: Array) -> list[float]:
    """Find the real b at which the form of ``matrix`` at (1, -b) changes sign."""
    yy, xy, xx = map(float, entries(matrix))
    if (discriminant := xy * xy - xx * yy) <= 0:
        return []
    larger = xy + np.copysign(np.sqrt(discriminant), xy)
    return [yy / larger, larger / xx] if xx else [yy / larger]


def invert(moments: LeaveOutMoments, critical: float) -> tuple[Intervals, bool]:
    """Return the values that are not rejected, and whether some of them cannot be tested."""
    squared = np.outer(moments.scores, moments.scores)
    forms = [*(squared - critical * moments.variances), *moments.variances]
    roots = sorted({float(moments.offset + root) for form in forms for root in _roots(form)})
    # The verdict is the same throughout the stretch between two roots.
    reach = 2 * max(map(abs, roots), default=0.0) or 1.0
    edges = np.array([-2 * reach, *roots, 2 * reach])
    values = statistic(moments, (edges[1:] + edges[:-1]) / 2)
    inside = ~(values > critical)
    crossings = np.array(roots)[inside[:-1] != inside[1:]]
    return pieces_between(crossings, inside), bool(np.isnan(values).any())


def strength(moments: LeaveOutMoments) -> float:
    """Return the left-out first stage's fit over its error under irrelevant instruments."""
    return float(moments.scores[1] / np.sqrt(moments.noise)) if moments.noise > 0 else np.nan
