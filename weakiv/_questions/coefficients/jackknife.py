"""The jackknife test, set and strength, and what a summary says of many instruments."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.leave_out.diagonal_blocks import LeaveOutMoments
from weakiv._estimators.fit import Fit
from weakiv._estimators.jackknife import can_leave_out, leave_out_moments
from weakiv._inference import jackknife
from weakiv._questions.shared import common
from weakiv._questions.shared.confidence_set import ConfidenceSet, make_set
from weakiv._questions.shared.test_result import TestResult, chi2_result
from weakiv._refusals import Unavailable


def _moments(fit: Fit, what: str) -> LeaveOutMoments:
    common.require_one_regressor(fit, what)
    if fit.known.jackknife is None:
        fit.known.jackknife = leave_out_moments(fit.design, fit.covariance, what)
    return fit.known.jackknife


def _notes(fit: Fit, moments: LeaveOutMoments) -> list[str]:
    notes, clusters = [], min(fit.covariance.n_clusters, default=common.FEW_CLUSTERS)
    if moments.n_dropped:
        notes.append(f"Rows of leverage one, which this test leaves out: {moments.n_dropped:,}.")
    if clusters < common.FEW_CLUSTERS:
        notes.append(
            f"With {clusters} clusters the jackknife's variances are noisy: its test is cautious, "
            "and its standard errors can be too small."
        )
    return notes


def jackknife_f(fit: Fit) -> float:
    """NaN wherever `jackknife_test` is refused."""
    try:
        return jackknife.strength(_moments(fit, ""))
    except Unavailable:
        return np.nan


def pvalue_curve(fit: Fit, betas: Array) -> Array:
    return special.chdtrc(1, jackknife.statistic(_moments(fit, "The jackknife test"), betas))


def jackknife_test(fit: Fit, names: Sequence[str], beta0: object) -> TestResult:
    moments = _moments(fit, "The jackknife test")
    tested, values = common.read_null(beta0, names)
    null, value = common.describe_null(names, tested, values), jackknife.statistic(moments, *values)
    if np.isnan(value):
        raise Unavailable(
            "singular",
            f"The jackknife test is unavailable at {null}, because neither of its variances is "
            "positive.",
            "It needs more rows or clusters. Use ar_test.",
        )
    title = "Jackknife score test"
    if fit.covariance.n_clusters:
        title += f": {fit.covariance.for_tests.label}"
    return chi2_result(title, null, float(value), 1, _notes(fit, moments))


def jackknife_confidence_set(fit: Fit, names: Sequence[str], alpha: float) -> ConfidenceSet:
    alpha, moments = _checks.probability(alpha), _moments(fit, "The jackknife set")
    intervals, undefined = jackknife.invert(moments, float(special.chdtri(1, alpha)))
    notes = _notes(fit, moments)
    return make_set(intervals, alpha, names[0], "jackknife", notes, undefined, estimate=fit.beta[0])


def origin_notes(fit: Fit) -> list[str]:
    """Say so if the estimate is far from the one around which the jackknife set lies."""
    moments = _moments(fit, "The jackknife test")
    centred = moments.offset + moments.scores[0] / moments.scores[1]
    if not (fit.estimator.depends_on_origin and abs(centred - fit.beta[0]) > fit.beta_se[0] / 4):
        return []
    return [
        f"{fit.estimator.label} depends on the origin of the outcome and the regressor. With the "
        f"controls partialled out of both first, as in the jackknife set, it is {centred:.4g}."
    ]


def applies(fit: Fit) -> bool:
    """Whether the fit has one regressor, and rows or clusters at hand that can be left out."""
    if not (fit.rows_at_hand or fit.known.jackknife is not None):
        return False
    return fit.moments.n_endogenous == 1 and can_leave_out(fit.covariance)


def pointer(fit: Fit, tests_shown: bool) -> list[str]:
    """Point to UJIVE, under the summary of another estimator with many instruments.

    ``tests_shown`` says whether that summary holds AR and CLR, or the jackknife's test.
    """
    k = fit.moments.n_instruments
    if k < common.MANY_INSTRUMENTS or fit.estimator.leaves_out or not applies(fit):
        return []
    if not tests_shown:
        if fit.known.jackknife is None:  # it was refused, and so UJIVE would be
            return []
        return ["The jackknife set lies around UJIVE's estimate, which fit('ujive') gives."]
    if not common.keeps_residuals(fit):
        return []
    return [
        f"There are {k:,} instruments, and the tests above need the effect to be the same for "
        "each. If it may differ, as between judges, fit('ujive') allows for that."
    ]
