"""Critical values for first-stage F statistics and for tF, computed and not tabulated."""

from functools import cache

import numpy as np
from scipy import optimize, special

from weakiv._arrays import Array, entries, quadratic
from weakiv._inference.lattice import normal_and_chi2
from weakiv._inference.lewis_mertens import block_traces
from weakiv._inference.search import Line
from weakiv._inference.statistics import is_costly

# tF is defined at these levels. From the F given here, its critical value is constant.
TF_LEVELS = {0.05: 105.0, 0.01: 252.34}


def _f_quantile(df: float, concentration: float) -> float:
    """Return the 95% point of F when the concentration parameter is on the boundary."""
    return float(special.chndtrix(0.95, df, concentration) / df)


@cache
def stock_yogo_bias(n_instruments: int, bias: float) -> float:
    """Return the critical F for the bias of TSLS relative to OLS (Skeels and Windmeijer 2018).

    It is NaN with fewer than three instruments.
    """
    if n_instruments < 3:
        return np.nan
    half = n_instruments / 2
    concentration = optimize.brentq(
        lambda c: special.hyp1f1(1, half, -c / 2) - bias, 0, 2 * n_instruments / bias
    )
    return _f_quantile(n_instruments, concentration)


@cache
def stock_yogo_size(n_instruments: int, size: float) -> float:
    """Return the critical F for the 5% TSLS Wald test's worst size, at a correlation of one."""
    normal, chi2 = normal_and_chi2(n_instruments - 1)
    critical = special.chdtri(1, 0.05)

    def excess(mu: float) -> float:
        signal = mu + normal
        first, second = signal**2 + chi2, signal * normal + chi2
        return float(np.mean(second**2 * first > critical * (first - second) ** 2)) - size

    mu = optimize.brentq(excess, 0.1, 10 + 4 * n_instruments, xtol=1e-6)
    return _f_quantile(n_instruments, mu**2)


def worst_bias(meat: Array, residual: Array, liml: bool) -> float:
    """Return Montiel Olea and Pflueger's B: the largest Nagar bias over their benchmark."""
    traces = block_traces(meat)
    line = Line.natural_to(traces, 0.0)
    meat = (meat + meat.swapaxes(0, 1)) / 2  # the bias depends only on the symmetric part
    _, cross, wxx = entries(meat)

    def bias(angle: float) -> float:
        on_x = -float(line.beta(np.array(angle)))  # the structural error is y + on_x x
        structural = quadratic(meat, 1.0, on_x)
        covariance = cross + on_x * wxx
        endogeneity = 0.0
        if liml:
            endogeneity = (residual[1] @ [1.0, on_x]) / quadratic(residual, 1.0, on_x)
        extremes = np.linalg.eigvalsh(2 * covariance - endogeneity * structural)[[0, -1]]
        worst = abs(np.trace(covariance - endogeneity * structural) - extremes).max()
        return float(worst / np.sqrt(np.trace(structural) * traces[1, 1]))

    points = 17 if is_costly(len(meat)) else 49
    angles, step = np.linspace(-np.pi / 2, np.pi / 2, points, retstep=True)
    best = max(angles, key=bias)
    found = optimize.minimize_scalar(lambda a: -bias(a), bounds=(best - step, best + step))
    return max(bias(best), -float(found.fun))


def effective_f_critical(meat: Array, threshold: float) -> float:
    """Apply Patnaik's approximation. ``threshold`` is `worst_bias` over the bias tolerated."""
    values = np.linalg.eigvalsh(meat[:, :, 1, 1])
    total = values.sum()
    df = total**2 * (1 + 2 * threshold) / (values @ values + 2 * threshold * total * values[-1])
    return _f_quantile(df, df * threshold)


def homoskedastic_critical(n_instruments: int, liml: bool, bias: float) -> float:
    """`effective_f_critical` under homoskedastic errors, where `worst_bias` has a closed form."""
    worst = 1 if liml else abs(n_instruments - 2)
    return _f_quantile(n_instruments, worst / bias)


def _tf_near_pole(f: Array | float, q: float) -> Array:
    return np.sqrt(q**3 / (f - q) - (3 * q - q**2 / 2 + q**3 / 6))


@cache
def _tf_curve(alpha: float) -> tuple[Array, Array]:
    """Return points (F, c) of the tF function. Each point of it implies one further out."""
    q = special.chdtri(1, alpha)
    f = q + np.geomspace(1e-3, 1.06e-3, 4000)
    c = _tf_near_pole(f, q)
    points = []
    while len(f):
        points.append((f, c))
        f0 = f / (c - np.sqrt(f))
        h = f0 + special.ndtri(1 - alpha + special.ndtr(-np.sqrt(f) - f0))
        following = (f0 > 0) & (h**2 < 400)
        f, c = (h**2)[following], (h * (h - f0) / f0)[following]
    f, c = np.concatenate(points, axis=1)
    order = np.argsort(f)
    return f[order], np.maximum(c[order], np.sqrt(q))


def tf_critical(f: float, alpha: float) -> float:
    """Return the critical |t| at a first-stage F (Lee, McCrary, Moreira and Porter 2022)."""
    q = special.chdtri(1, alpha)
    if f <= q:
        return np.inf
    grid, values = _tf_curve(alpha)
    if f < grid[0]:
        return float(_tf_near_pole(f, q))
    return float(np.interp(min(f, TF_LEVELS[alpha]), grid, values))
