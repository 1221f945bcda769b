"""Tests of the endogenous coefficients."""

from collections.abc import Sequence

import numpy as np

from weakiv._analysis import common
from weakiv._arrays import Array
from weakiv._designs.moments import Scores
from weakiv._estimators.fit import Fit
from weakiv._inference import statistics
from weakiv._inference.conditional_wald import conditional_wald
from weakiv._inference.statistics import Reference, Statistics
from weakiv._outputs.test_result import TestResult

_TITLES = {
    "ar": "Anderson-Rubin test",
    "k": "Kleibergen's K test",
    "lr": "Likelihood ratio test",
    "clr": "Conditional likelihood ratio test",
}


def reference(fit: Fit, form: str = "score", n_tested: int = 1) -> Reference:
    """Each coefficient left free uses up an instrument."""
    moments, covariance = fit.moments, fit.covariance
    chi_square = covariance.robust and form.lower() == "score"
    df_resid = None if chi_square else covariance.df(moments.df_resid)
    return Reference(moments.n_restrictions + n_tested, n_tested, df_resid)


def _several(
    fit: Fit, scores: Scores | None, test: str, tested: list[int], values: Array
) -> Statistics:
    m = fit.moments.n_endogenous
    free = [j + 1 for j in range(m) if j not in tested]
    if scores is not None and (free or test in ("lr", "clr")):
        raise ValueError(
            "With several endogenous regressors and a robust covariance, only ar_test and k_test "
            "of all the coefficients are valid. The other tests need cov_type='nonrobust'."
        )
    if free and test == "k":
        raise ValueError(
            "K has no valid form for some of the coefficients. Use ar_test or clr_test, or give a "
            "beta0 for every endogenous regressor."
        )
    weights = np.eye(m + 1)
    weights[0, np.add(tested, 1)] = fit.moments.origin[tested] - values
    if free:
        return statistics.subvector(fit.moments.combine(weights), free, fit.moments.roots)
    # Any variables that complete the basis serve as X. Leaving out the one that dominates
    # y - X beta0 keeps the digits however large beta0 is.
    dominant = np.argmax(weights[0] ** 2 * np.diag(fit.moments.total))
    weights[1:] = np.delete(np.eye(m + 1), dominant, axis=0)
    if scores is not None:
        return statistics.robust(scores.combine(weights))
    return statistics.joint(fit.moments.combine(weights), fit.moments.roots)


def coefficient_test(
    fit: Fit, names: Sequence[str], test: str, beta0: object, form: str
) -> TestResult:
    tested, values = common.read_null(beta0, names)
    what = f"The {test.upper()} test"
    scores = common.robust_scores(fit, form, what)
    if len(names) == 1:
        found = statistics.at_null(fit.moments, scores, values[0])
    else:
        found = _several(fit, scores, test, tested, values)
    null = reference(fit, form, len(tested))
    statistic = float(found.lr if test == "clr" else getattr(found, test))
    pvalue = float(null.pvalue(test, found))
    if np.isnan(pvalue):
        raise common.singular(fit, what)
    k, notes = null.n_instruments, common.robust_notes(fit, form)
    df: int | tuple[int, int] = len(tested)
    distribution = f"chi2({df})"
    if test == "ar":
        statistic /= k
        df = k if null.df_resid is None else (k, null.df_resid)
        distribution = f"chi2({k})/{k}" if null.df_resid is None else f"F{df}"
    elif test == "clr" and k > len(tested):
        distribution = f"conditional on Q_T = {found.strength:.6g}, with {k} instruments"
    elif test == "lr" and k > len(tested):
        notes.append("With weak instruments the LR test over-rejects. clr_test stays valid.")
    if len(tested) < len(names):
        notes.append("The other coefficients are left free, so the p-value is an upper bound.")
    title = _TITLES[test]
    if scores is not None:
        title += f": {fit.covariance.label}, {form.lower()} form"
    hypothesis = common.describe_null(names, tested, values)
    return TestResult(title, hypothesis, statistic, pvalue, df, distribution, pvalue, tuple(notes))


def conditional_wald_test(fit: Fit, names: Sequence[str], beta0: object) -> TestResult:
    common.require_one_regressor(fit, "The conditional Wald test")
    if fit.covariance.robust:
        raise ValueError(
            f"The conditional Wald test assumes homoskedastic errors, but the fit's covariance is "
            f"{fit.covariance.kind}. Use clr_test, which follows it."
        )
    if np.isnan(fit.beta_se[0]):
        raise common.negative_variance(fit, "The conditional Wald test")
    tested, values = common.read_null(beta0, names)
    statistic, pvalue = map(float, conditional_wald(fit.moments, fit.estimator, values[0]))
    strength = statistics.at_null(fit.moments, None, values[0]).strength
    notes = ["This test can have almost no power against some alternatives. Prefer clr_test."]
    if pvalue == 0:
        notes.append("The p-value is below 1e-5, the resolution of its integration.")
    return TestResult(
        f"Conditional Wald test ({fit.estimator.label})",
        common.describe_null(names, tested, values),
        statistic,
        pvalue,
        1,
        f"conditional on Q_T = {strength:.6g}",
        pvalue,
        tuple(notes),
    )
