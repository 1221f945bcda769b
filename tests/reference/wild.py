"""The wild restricted efficient cluster bootstrap, with any number of regressors and ways."""

from copy import copy
from dataclasses import replace
from itertools import product

import numpy as np

from tests.reference import textbook

RADEMACHER = (1, -1)
WEBB = tuple(sign * np.sqrt(square) for square in (1, 0.5, 1.5) for sign in (1, -1))


def restricted(d, fixed):
    """Every coefficient of X under the null, the free ones by LIML, and the residuals."""
    beta, free = np.zeros(d.X.shape[1]), [j for j in range(d.X.shape[1]) if j not in fixed]
    beta[list(fixed)] = list(fixed.values())
    if free:
        rest = replace(d, y=d.y - d.X @ beta, X=d.X[:, free])
        beta[free] = textbook.kclass(rest, "liml")[0][-len(free) :]
    return beta, d.off_controls @ (d.y - d.X @ beta)


def samples(d, fixed, labels, weights=RADEMACHER):
    """A sample for every pattern of weights on the clusters ``labels``. The first is the data."""
    beta, u = restricted(d, fixed)
    exogenous = np.hstack([d.W, d.Z])
    fitted = exogenous @ np.linalg.lstsq(np.column_stack([exogenous, u]), d.X, rcond=None)[0][:-1]
    controls, codes = d.y - d.X @ beta - u, np.unique(labels, return_inverse=True)[1]
    for pattern in product(weights, repeat=codes.max() + 1):
        drawn, star = np.array(pattern)[codes], copy(d)  # keeps the cached projections
        star.X = fitted + (d.X - fitted) * drawn[:, None]
        star.y = star.X @ beta + controls + u * drawn
        yield star


def wald(d, method, fixed):
    """The t statistic of one coefficient, or the chi-square of several. NaN without a variance."""
    params, cov, _ = textbook.kclass(d, method)
    places = d.W.shape[1] + np.array(list(fixed))
    gap, cov = params[places] - list(fixed.values()), cov[np.ix_(places, places)]
    if np.linalg.eigvalsh(cov)[0] <= 0:
        return np.nan
    return gap[0] / np.sqrt(cov[0, 0]) if len(gap) == 1 else gap @ np.linalg.solve(cov, gap)


def share_above(draws):
    """Of the draws that have a statistic, those strictly above the first, which is the data's."""
    draws = np.asarray(draws)
    return np.mean(draws[np.isfinite(draws)] > draws[0] + 1e-9 * abs(draws[0]))
