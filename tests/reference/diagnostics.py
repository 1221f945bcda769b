"""Robust first-stage statistics, on dense matrices and with Stata's small-sample factor."""

import numpy as np
from numpy.linalg import inv
from scipy import linalg

from tests.reference.textbook import kernel, projector


def _meat(d, variable, instruments):
    scores = variable[:, None] * instruments
    return scores.T @ kernel(d) @ scores


def _wald(d, variable, errors, instruments):
    moment = instruments.T @ variable
    return moment @ inv(_meat(d, errors, instruments)) @ moment


def _shrinkage(d):
    if not d.groups:
        return d.df / d.n
    clusters = min(len(set(labels)) for labels in d.groups)
    return d.df / (d.n - 1) * (clusters - 1) / clusters


def kleibergen_paap(d):
    """The rank LM statistic and the Wald F."""
    X, Z = d.off_controls @ d.X, d.off_controls @ d.Z
    mixes = linalg.eigh(X.T @ projector(Z) @ X, X.T @ X)[1]  # from least explained to most
    weakest, others = X @ mixes[:, 0], X @ mixes[:, 1:]
    left = Z @ linalg.null_space(others.T @ Z) if others.size else Z
    wald = _wald(d, weakest, d.off_all @ weakest, left)
    return _wald(d, weakest, weakest, left), wald * _shrinkage(d) / d.k


def sanderson_windmeijer(d):
    X, Z = d.off_controls @ d.X, d.off_controls @ d.Z
    statistics = []
    for j, x in enumerate(X.T):
        others = np.delete(X, j, axis=1)
        residual = x - others @ np.linalg.lstsq(projector(Z) @ others, x, rcond=None)[0]
        statistics.append(_wald(d, residual, d.off_all @ residual, Z))
    return np.array(statistics) * _shrinkage(d) / (d.k - X.shape[1] + 1)


def effective_f(d):
    x, Z = d.X[:, 0], d.off_controls @ d.Z
    noise = np.trace(inv(Z.T @ Z) @ _meat(d, d.off_all @ x, Z))
    return x @ projector(Z) @ x / noise * _shrinkage(d)
