"""Measures of the strength of the instruments."""

import numpy as np
from scipy.linalg import null_space, solve_triangular

from weakiv._arrays import Array, entries, wald_form
from weakiv._designs.moments import Moments, Scores, ratio_roots
from weakiv._estimators.fit import Fit
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference.lewis_mertens import block_traces


def _wald(
    fit: ReducedForm, scores: Scores, on_regressors: Array, directions: Array | None = None
) -> float:
    """Test that the instruments, or some ``directions`` of them, miss a mix of X."""
    mixed = scores.combine(np.concatenate([[0], on_regressors])[None])
    sums, meat = mixed.sums[:, 0], mixed.meat[:, :, 0, 0]
    if directions is not None:
        sums, meat = directions.T @ sums, directions.T @ meat @ directions
    # Scores can cancel within every cluster, which leaves only rounding error in the meat.
    plain = on_regressors @ fit.moments.residual[1:, 1:] @ on_regressors / fit.moments.df_resid
    return float(wald_form(sums, meat, np.maximum(plain, meat.diagonal().max())))


def first_stage_f(fit: ReducedForm) -> Array:
    """Return each first stage's F statistic under the fit's covariance."""
    moments, units = fit.moments, np.eye(fit.moments.n_endogenous)
    if fit.covariance.robust:
        wald = np.array([_wald(fit, fit.scores("wald"), unit) for unit in units])
    else:  # this needs no k x k matrix, which matters with thousands of judges
        variances = np.diag(moments.residual)[1:] / moments.df_resid
        with np.errstate(divide="ignore"):
            wald = np.diag(moments.explained)[1:] / variances
    return _infinite_if_exact(moments, units, wald / moments.n_instruments)


def _infinite_if_exact(moments: Moments, mixes: Array, statistics: Array) -> Array:
    """Make a statistic infinite where the instruments fit its mix of X but for rounding."""
    left, total = (
        np.einsum("ia,ab,ib->i", mixes, matrix[1:, 1:], mixes)
        for matrix in (moments.residual, moments.total)
    )
    return np.where(left <= 1e-14 * total, np.inf, statistics)


def partial_r2(moments: Moments) -> Array:
    return np.diag(moments.explained)[1:] / np.diag(moments.total)[1:]


def shea_r2(moments: Moments) -> Array:
    """Return Shea's (1997) R-squared, as the ratio of the OLS and TSLS breads."""
    ols, tsls = np.linalg.inv(moments.total[1:, 1:]), np.linalg.inv(moments.explained[1:, 1:])
    return np.diag(ols) / np.diag(tsls)


def sanderson_windmeijer_f(fit: Fit) -> Array:
    """Return each regressor's F, conditional on the others (Sanderson and Windmeijer 2016)."""
    moments = fit.moments
    # Row j of the inverse gives the TSLS residual of regressor j on the others.
    mixes = np.linalg.inv(moments.explained[1:, 1:])
    if not fit.covariance.robust and len(mixes) == 1:  # this needs no k x k matrix
        return first_stage_f(fit)
    scores = fit.scores("corrected")
    wald = np.array([_wald(fit, scores, mix) for mix in mixes])
    if len(mixes) > 1:
        # Stata tests all the instruments. That statistic explodes if the residual is nearly zero
        # in part of the sample, as beside an interaction with a dummy. There the test takes only
        # the combinations of instruments that the other regressors do not use.
        for j, mix in enumerate(mixes):
            unused = null_space(np.delete(fit.sums[:, 1:], j, axis=1).T)
            conditional = _wald(fit, scores, mix, unused)
            if not wald[j] <= 4 * conditional:
                wald[j] = np.fmin(wald[j], conditional)
    return _infinite_if_exact(moments, mixes, wald / (moments.n_restrictions + 1))


def meat_traces(fit: Fit) -> Array:
    """The trace over the instruments of the reduced form's meat, for each pair of [y, X]."""
    moments = fit.moments
    if not fit.covariance.robust:
        return moments.n_instruments * moments.residual / moments.df_resid
    return block_traces(fit.scores("corrected").meat)


def has_positive_meat(fit: Fit) -> bool:
    """Whether the reduced form's covariance has positive traces, as the effective F needs."""
    yy, xy, xx = entries(meat_traces(fit))
    plain = fit.moments.residual[1, 1] / fit.moments.df_resid
    return bool(xx > 1e-12 * plain and yy * xx * (1 - 1e-12) > xy**2)


def effective_f(fit: Fit) -> float:
    """Return the effective F of Montiel Olea and Pflueger (2013), for one regressor."""
    return float(fit.moments.explained[1, 1] / meat_traces(fit)[1, 1])


def cragg_donald_f(moments: Moments) -> float:
    weakest = ratio_roots(moments.explained[1:, 1:], moments.residual[1:, 1:])[0]
    return float(weakest * moments.df_resid / moments.n_instruments)


def _correlations(fit: Fit) -> tuple[Array, Array]:
    """Return Q'X for orthonormal X, and the triangle that makes X orthonormal."""
    cholesky = np.linalg.cholesky(fit.moments.total[1:, 1:])
    return solve_triangular(cholesky, fit.sums[:, 1:].T, lower=True).T, cholesky


def _weakest_direction(fit: Fit) -> tuple[Array, Array]:
    """Return the least explained mix of X, and the instruments that are left for it."""
    correlations, cholesky = _correlations(fit)
    left, values, right = np.linalg.svd(correlations)
    mix = solve_triangular(cholesky, right[-1], lower=True, trans="T")
    return mix, left[:, len(values) - 1 :]


def rank_lm(fit: Fit) -> float:
    """Return Anderson's LM statistic of under-identification, or Kleibergen and Paap's."""
    if not fit.covariance.robust:
        correlation = np.linalg.svd(_correlations(fit)[0], compute_uv=False)[-1]
        return float(fit.moments.nobs * correlation**2)
    mix, directions = _weakest_direction(fit)
    return _wald(fit, fit.scores("score"), mix, directions)


def kleibergen_paap_f(fit: Fit) -> float:
    if not fit.covariance.robust and fit.moments.n_endogenous == 1:
        return cragg_donald_f(fit.moments)  # the same number, with no k x k matrix
    mix, directions = _weakest_direction(fit)
    return _wald(fit, fit.scores("corrected"), mix, directions) / fit.moments.n_instruments
