"""Bootstrap samples, built in full from the papers' regressions so that they can be refitted."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import stats

from tests.reference.textbook import Data


def least_squares(regressors, outcome):
    return np.linalg.lstsq(regressors, outcome, rcond=None)[0]


def process(d, beta, efficient, corrected):
    """The fitted parts and residuals of both equations: DM08 (52) to (58), DM11 (18)."""
    x, everything = d.X[:, 0], np.hstack([d.W, d.Z])
    u1 = d.off_controls @ (d.y - beta * x)
    regressors = np.column_stack([everything, u1]) if efficient else everything
    fitted = everything @ least_squares(regressors, x)[: everything.shape[1]]
    u2, excluded = x - fitted, d.off_controls @ fitted
    if corrected:
        a2 = (d.n - d.p) * (excluded @ excluded) / (u2 @ u2)
        rho2 = (u1 @ u2) ** 2 / ((u1 @ u1) * (u2 @ u2))
        fitted = fitted + excluded * (np.sqrt(max(0, a2 - d.k * (1 - rho2)) / a2) - 1)
    return d.y - beta * x - u1, fitted, u1, u2


def sample(d, beta, parts, drawn, errors):
    """DM11 (19). ``drawn`` holds row indices, wild weights, or two normal vectors."""
    controls, fitted, u1, u2 = parts
    if errors == "normal":
        u1, u2 = np.linalg.cholesky(np.array([u1, u2]) @ np.array([u1, u2]).T / drawn[1]) @ drawn[0]
    elif d.groups:
        weights = drawn[np.unique(d.groups[0], return_inverse=True)[1]]
        u1, u2 = u1 * weights, u2 * weights
    else:
        u1, u2 = u1 * np.sqrt(d.n / (d.n - d.p)), u2 * np.sqrt(d.n / d.df)
        if errors == "resample":
            u1, u2 = (u1 - u1.mean())[drawn], (u2 - u2.mean())[drawn]
        else:
            u1, u2 = u1 * drawn, u2 * drawn
    star = copy(d)  # keeps the cached projections
    star.X = (fitted + u2)[:, None]
    star.y = beta * star.X[:, 0] + controls + u1
    return star


def pairs_sample(d, drawn):
    """Rows, or whole clusters, each copy of which is a cluster of its own."""
    groups, rows = (), drawn
    if d.groups:
        members = [np.flatnonzero(d.groups[0] == label) for label in np.unique(d.groups[0])[drawn]]
        rows = np.concatenate(members)
        groups = (np.repeat(np.arange(len(members)), [len(m) for m in members]),)
    return replace(d, y=d.y[rows], X=d.X[rows], W=d.W[rows], Z=d.Z[rows], groups=groups), rows


def tsls(y, x, Z):
    fitted = Z @ least_squares(Z, x)
    return (fitted @ y) / (fitted @ x)


def zhan_estimates(d: Data, rng, reps):
    """Z17 section 3.1, one separate sample at a time, with the controls partialled out."""
    y, x, Z = d.off_controls @ d.y, d.off_controls @ d.X[:, 0], d.off_controls @ d.Z
    theta, pi = tsls(y, x, Z), least_squares(Z, x)
    errors, span = np.column_stack([y - theta * x, x - Z @ pi]), np.column_stack([np.ones(d.n), Z])
    errors -= span @ least_squares(span, errors)
    se = np.sqrt(errors[:, 0] @ errors[:, 0] / d.n / np.sum((Z @ pi) ** 2))
    estimates = []
    for _ in range(reps):
        z, (u, v) = Z[rng.integers(d.n, size=d.n)], errors[rng.integers(d.n, size=d.n)].T
        estimates.append(tsls(theta * (z @ pi + v) + u, z @ pi + v, z))
    return (np.array(estimates) - theta) / se


def whole_unit_estimates(d: Data, rng, reps):
    """The same with rows or clusters kept whole, over the unadjusted robust standard error."""
    y, x, Z = d.off_controls @ d.y, d.off_controls @ d.X[:, 0], d.off_controls @ d.Z
    u, fitted = y - tsls(y, x, Z) * x, Z @ least_squares(Z, x)
    u -= Z @ least_squares(Z, u)
    labels = d.groups[0] if d.groups else np.arange(d.n)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    se = np.linalg.norm([fitted[rows] @ u[rows] for rows in members]) / (fitted @ x)
    estimates = []
    for _ in range(reps):
        rows = np.concatenate([members[j] for j in rng.integers(len(members), size=len(members))])
        estimates.append(tsls(u[rows], x[rows], Z[rows]))
    return np.array(estimates) / se


def distance_from_normal(estimates):
    return stats.kstest(estimates, "norm").statistic
