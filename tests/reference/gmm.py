"""Two-step GMM, CUE and the C test, over all coefficients and all instruments, as in ivreg2."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve
from scipy import linalg, optimize

from tests.reference import textbook


class Fit(NamedTuple):
    """Estimates in the order [W, X], their covariance with no factor, and J."""

    params: np.ndarray
    cov: np.ndarray
    j: float


def absorb(d, effects):
    """Take the columns ``effects`` out of every variable, so that they add no moments."""
    off = np.eye(d.n) - textbook.projector(effects)
    W = off @ d.W
    kept = np.linalg.norm(W, axis=0) > 1e-8 * np.linalg.norm(d.W, axis=0)
    return replace(d, y=off @ d.y, X=off @ d.X, W=W[:, kept], Z=off @ d.Z)


def meat(d, Z, u):
    if d.cov == "nonrobust":
        return Z.T @ Z * (u @ u) / d.n
    scores = Z * u[:, None]
    return scores.T @ textbook.kernel(d) @ scores


def weighted_by(S, y, X, Z):
    cov = inv(X.T @ Z @ solve(S, Z.T @ X))
    params = cov @ X.T @ Z @ solve(S, Z.T @ y)
    moment = Z.T @ (y - X @ params)
    return Fit(params, cov, moment @ solve(S, moment))


def first_step_meat(d, X, Z):
    return meat(d, Z, d.y - X @ weighted_by(Z.T @ Z, d.y, X, Z).params)


def two_step(d):
    X, Z = np.hstack([d.W, d.X]), np.hstack([d.W, d.Z])
    return weighted_by(first_step_meat(d, X, Z), d.y, X, Z)


def cue(d, starts=()):
    """The lowest minimum from two-step GMM and from ``starts``, values of X's coefficients."""
    X, Z, first = np.hstack([d.W, d.X]), np.hstack([d.W, d.Z]), two_step(d)
    A, scale = textbook.kernel(d), linalg.cholesky(first.cov, lower=True)

    def criterion(step):
        u = d.y - X @ (first.params + scale @ step)
        tilt = Z @ solve(meat(d, Z, u), Z.T @ u)
        spread = u * (tilt @ tilt) / d.n if d.cov == "nonrobust" else tilt * (A @ (tilt * u))
        return u @ tilt, -2 * scale.T @ X.T @ (tilt - spread)

    points = [first.params]
    for slopes in map(np.atleast_1d, starts):
        points.append(np.append(np.linalg.pinv(d.W) @ (d.y - d.X @ slopes), slopes))
    found = [
        optimize.minimize(criterion, solve(scale, point - first.params), jac=True, tol=1e-9)
        for point in points
    ]
    best = min(found, key=lambda result: result.fun)
    params = first.params + scale @ best.x
    return Fit(params, weighted_by(meat(d, Z, d.y - X @ params), d.y, X, Z).cov, best.fun)


def c_statistic(d, suspects):
    """J less the J without the columns ``suspects`` of Z, both under the full model's meat."""
    X, Z = np.hstack([d.W, d.X]), np.hstack([d.W, d.Z])
    S, kept = first_step_meat(d, X, Z), np.delete(range(Z.shape[1]), d.W.shape[1] + np.r_[suspects])
    return weighted_by(S, d.y, X, Z).j - weighted_by(S[np.ix_(kept, kept)], d.y, X, Z[:, kept]).j


def endogeneity(d):
    """The C statistic of the regressors as instruments for themselves."""
    return c_statistic(replace(d, Z=np.hstack([d.X, d.Z])), np.arange(d.X.shape[1]))
