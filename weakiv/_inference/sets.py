"""Homoskedastic confidence sets in closed form.

Each test is a function of AR(beta0) alone, so each set is made of arcs {AR <= level}.
An arc is a pair (low, high): an interval if low <= high, two rays if low > high, and
empty if NaN.
"""

import numpy as np
from scipy import special

from weakiv._arrays import Array, entries
from weakiv._designs.moments import Moments
from weakiv._inference.clr import clr_critical_value

Arc = tuple[Array, Array]
Intervals = list[tuple[float, float]]


def _solve(matrix: Array, offset: float, discriminant: Array | None = None) -> Arc:
    """Find where the form of ``matrix`` at (1, offset - beta0) is not positive: DM11 (4)."""
    yy, xy, xx = entries(matrix)
    if discriminant is None:
        discriminant = xy * xy - xx * yy
    with np.errstate(divide="ignore", invalid="ignore"):
        larger = xy + np.copysign(np.sqrt(discriminant), xy)
        first, second = offset + larger / xx, offset + yy / larger
    low, high = np.fmin(first, second), np.fmax(first, second)
    low, high = np.where(xx >= 0, low, high), np.where(xx >= 0, high, low)
    everything = (xx < 0) & ~(discriminant > 0)
    return np.where(everything, -np.inf, low), np.where(everything, np.inf, high)


def _level_matrix(moments: Moments, level: Array | float) -> Array:
    """Return the matrix whose quadratic form is negative where AR is below ``level``."""
    ratio = np.asarray(level)[..., None, None] / moments.df_resid
    return moments.explained - ratio * moments.residual


def _sublevel(moments: Moments, level: Array | float, tested: int) -> Arc:
    """Find where chi-square AR, minimised over the other coefficients, is at most ``level``."""
    matrix = _level_matrix(moments, level)
    if moments.n_endogenous > 1:
        kept = [0, tested + 1]
        free = [j for j in range(1, len(matrix)) if j not in kept]
        try:
            cholesky = np.linalg.cholesky(matrix[np.ix_(free, free)])
        except np.linalg.LinAlgError:  # the free coefficients alone can bring AR that low
            return np.array(-np.inf), np.array(np.inf)
        cross = np.linalg.solve(cholesky, matrix[np.ix_(free, kept)])
        matrix = matrix[np.ix_(kept, kept)] - cross.T @ cross
    return _solve(matrix, moments.offset[tested])


def ar_arc(moments: Moments, alpha: float, tested: int = 0, n_tested: int = 1) -> Arc:
    """One coefficient's values in the joint AR region of ``n_tested`` coefficients."""
    df, df_resid = moments.n_restrictions + n_tested, moments.df_resid
    # The F quantile is taken from its upper tail, which stays exact at small alpha.
    share = special.betainccinv(df / 2, df_resid / 2, alpha)
    return _sublevel(moments, df_resid * share / (1 - share), tested)


def clr_arc(moments: Moments, alpha: float, tested: int = 0) -> Arc:
    """LR is AR less the smallest root, so the CLR set is a level set of AR."""
    smallest, second = moments.roots[..., 0], moments.roots[..., 1]
    critical = clr_critical_value(second, alpha, moments.n_restrictions + 1)
    everything = critical >= second - smallest
    low, high = _sublevel(moments, smallest + np.where(everything, 0, critical), tested)
    return np.where(everything, -np.inf, low), np.where(everything, np.inf, high)


def k_arcs(moments: Moments, alpha: float) -> list[Arc]:
    """Return the arc around the minimum of AR, and the narrow one around its maximum.

    With d = largest root - AR, K = d (span - d) / (smallest root + d): a quadratic in d.
    """
    critical = special.chdtri(1, alpha)
    if moments.n_instruments == 1:
        return [_sublevel(moments, critical, 0)]
    smallest, largest = moments.roots
    span = largest - smallest
    discriminant = (span - critical) ** 2 - 4 * critical * smallest
    if span <= critical or discriminant <= 0:
        return [(np.array(-np.inf), np.array(np.inf))]
    wide = (span - critical + np.sqrt(discriminant)) / 2
    narrow = critical * smallest / wide
    myy, mxy, mxx = entries(moments.residual / moments.df_resid)
    volume, offset = myy * mxx - mxy**2, moments.offset[0]
    # span - wide = critical + narrow. The factored discriminants keep narrow arcs exact.
    above_minimum = critical + narrow
    main = _level_matrix(moments, smallest + above_minimum)
    second = -_level_matrix(moments, largest - narrow)
    return [
        _solve(main, offset, volume * above_minimum * wide),
        _solve(second, offset, volume * narrow * (span - narrow)),
    ]


def to_intervals(arcs: list[Arc]) -> Intervals:
    intervals = []
    for low, high in arcs:
        if low <= high:
            intervals.append((float(low), float(high)))
        elif low > high:
            intervals += [(-np.inf, float(high)), (float(low), np.inf)]
    return sorted(intervals)


def pieces_between(
    crossings: Array, inside: Array, span: tuple[float, float] = (-np.inf, np.inf)
) -> Intervals:
    """Pair the points at which a set begins or ends. ``inside`` marks it along the ``span``."""
    ends = crossings.tolist()
    if inside[0]:
        ends.insert(0, span[0])
    if inside[-1]:
        ends.append(span[1])
    return list(zip(ends[::2], ends[1::2], strict=True))
