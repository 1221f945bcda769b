"""The test that the instruments predict none of several outcomes.

With w_j the j-th outcome after the controls and Q a basis of the k instruments, the sums Q'w_j of
all J outcomes are stacked. Their covariance holds the correlation between the outcomes. The
statistic is then Anderson and Rubin's for kJ instruments, and is judged as that would be. Giving
it the adjusted form of one outcome is weakiv's own extension.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg

from weakiv._arrays import Array, wald_form
from weakiv._designs.design import Design
from weakiv._designs.moments import Moments
from weakiv._designs.recast import Recast
from weakiv._estimators.fit import Fit
from weakiv._estimators.jackknife import leave_out_moments
from weakiv._estimators.known import Known
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference.statistics import Statistics
from weakiv._questions.coefficients.coefficient import report
from weakiv._questions.shared.forms import choose_form
from weakiv._questions.shared.test_result import TestResult, chi2_result, f_result
from weakiv._refusals import Unavailable

# The stacked covariance has the square of this many entries.
_MOST_SUMS = 4000
_WAY_OUT = "Test fewer variables at a time, or use fewer instruments."


def _outcomes(fits: Sequence[Fit]) -> Array:
    """Each weighted outcome after the controls and absorbed effects, scaled to length one."""
    outcomes = np.array([np.append(1, fit.moments.offset) @ fit.design.outcomes for fit in fits])
    return outcomes / np.linalg.norm(outcomes, axis=1, keepdims=True)


def independent_outcomes(fits: Sequence[Fit]) -> list[int]:
    """The positions of outcomes that span them all, as all but one of a factor's dummies do."""
    triangle, order = linalg.qr(_outcomes(fits).T, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(np.diag(triangle)) > 1e-6)
    return sorted(order[:rank].tolist())


def _tested_design(fit: Fit) -> Design:
    """After OLS the regressors are their own instruments."""
    if fit.estimator.uses_instruments:
        return fit.design
    layout = fit.design.layout
    regressors = layout.endogenous_columns
    return Recast(fit.design, layout.control_columns, regressors, regressors)


def stacked_test(fits: Sequence[Fit], null: str) -> TestResult:
    """The fits differ only in their outcome."""
    design, covariance = _tested_design(fits[0]), fits[0].covariance
    outcomes = _outcomes(fits)
    sums = design.coordinates(outcomes, design.n_exogenous)[:, design.layout.controls :]
    if not covariance.robust:
        return _wilks_test(outcomes @ outcomes.T, sums, design.moments.df_resid, null)
    if sums.size > _MOST_SUMS:
        cause = f"The joint test would have {sums.size:,} degrees of freedom, which is too many."
        raise Unavailable("too large", cause, _WAY_OUT)
    # Each product of an outcome and an instrument becomes one instrument of a single outcome.
    meats = covariance.meats(outcomes, design.instruments).transpose(0, 3, 1, 4, 2)
    meats = meats.reshape(-1, sums.size, sums.size, 1, 1)
    one = ReducedForm.of(design, covariance)
    stacked = replace(
        one,
        moments=Moments(np.eye(2), np.eye(2), design.nobs, sums.size, one.moments.n_controls),
        stored_sums=sums.reshape(-1, 1),
        exact_fit=False,
        known=Known(dict(zip(("score", "companion"), meats, strict=False)), one.calibration),
        held=None,
    )
    try:
        form = choose_form(stacked, None, "The joint test")
        finding = form.readings().finding("ar", lambda scores: Statistics.of_ar(scores.joint_wald))  # type: ignore[union-attr]
        found = report(form, "ar", finding, null, "weak")
    except Unavailable as refusal:
        cause = (
            "There is no joint test, because the fit has too few effective clusters or rows for "
            f"the {sums.size} products of a variable and an instrument."
        )
        raise Unavailable(refusal.reason, cause, _WAY_OUT) from refusal
    return replace(found, name=form.title("Joint Anderson-Rubin test"))


def _wilks_test(total: Array, sums: Array, df_resid: int, null: str) -> TestResult:
    """Wilks' lambda in Rao's F form, which is exact with up to two outcomes or two instruments."""
    n_outcomes, k = sums.shape
    sign, log_residual = np.linalg.slogdet(total - sums @ sums.T)
    if df_resid < n_outcomes or sign <= 0:
        cause = "There is no joint test, because some combination of the variables has no error."
        raise Unavailable("singular", cause, _WAY_OUT)
    log_lambda, df = log_residual - np.linalg.slogdet(total)[1], n_outcomes * k
    root = np.sqrt((df**2 - 4) / (n_outcomes**2 + k**2 - 5)) if df > 2 else 1.0
    df_below = float(root * (df_resid - (n_outcomes - k + 1) / 2) - df / 2 + 1)
    if df_below.is_integer():  # as it is wherever the F is exact
        df_below = int(df_below)
    statistic = float(np.expm1(-log_lambda / root) * df_below / df)
    return f_result("Joint Anderson-Rubin test", null, statistic, (df, df_below))


def _score_and_variances(fit: Fit) -> tuple[float, Array]:
    """The jackknife's score at a coefficient of zero, and its two variances."""
    moments = fit.known.jackknife or leave_out_moments(fit.design, fit.covariance, "The joint test")
    weights = np.array([1, moments.offset])
    return float(moments.scores @ weights), moments.variances @ weights @ weights


def jackknife_test(
    fits: Sequence[Fit], fit_of_sum: Callable[[int, int], Fit], null: str
) -> TestResult:
    """Stack the jackknife's scores. The outcomes must be on one scale.

    A score's variance is quadratic in the outcome, so the covariance of two scores follows from
    the variance for the sum of their outcomes. ``fit_of_sum`` gives the fit of that sum.
    """
    scores, own = map(np.array, zip(*map(_score_and_variances, fits), strict=True))
    covariances = np.array([np.diag(variances) for variances in own.T])
    for first, second in combinations(range(len(fits)), 2):
        of_sum = _score_and_variances(fit_of_sum(first, second))[1]
        between = (of_sum - own[first] - own[second]) / 2
        covariances[:, first, second] = covariances[:, second, first] = between
    # The test of one outcome takes the larger variance, and so this takes the smaller statistic.
    statistic = float(np.fmin(*(wald_form(scores, covariance) for covariance in covariances)))
    if np.isnan(statistic):
        cause = "There is no joint test, because the covariance of its scores is not definite."
        raise Unavailable("singular", cause, "Test fewer variables at a time.")
    return chi2_result("Joint jackknife score test", null, statistic, len(fits))
