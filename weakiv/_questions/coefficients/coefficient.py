"""Tests of the coefficients."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from weakiv import _checks
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference import statistics
from weakiv._inference.conditional_wald import conditional_wald
from weakiv._inference.readings import Finding
from weakiv._inputs.sample import Sample
from weakiv._questions.shared import common
from weakiv._questions.shared.forms import COMPANION_NOTE, Form, choose_form
from weakiv._questions.shared.hypotheses import read_hypothesis, target_of
from weakiv._questions.shared.test_result import TestResult
from weakiv._refusals import Unavailable

OTHERS = ("weak", "strong")
_TITLES = {
    "ar": "Anderson-Rubin test",
    "k": "Kleibergen's K test",
    "lr": "Likelihood ratio test",
    "clr": "Conditional likelihood ratio test",
}


def free_notes(form: Form, others: str) -> list[str]:
    if form.name and others == "strong":
        return ["The other coefficients are left free, and taken to be well identified."]
    return ["The other coefficients are left free, so the p-value is an upper bound."]


def _require_valid(fit: ReducedForm, test: str, n_tested: int) -> None:
    """Refuse the tests that are not valid with several regressors."""
    m, robust = fit.moments.n_endogenous, fit.covariance.robust
    if m > 1 and robust and test in ("lr", "clr"):
        raise Unavailable(
            "regressors",
            "With several endogenous regressors and a robust covariance, only ar_test and k_test "
            "are valid.",
            "LR and CLR need cov_type='nonrobust'.",
        )
    if n_tested < m and test == "k":
        valid = "ar_test" if robust else "ar_test or clr_test"
        raise Unavailable(
            "regressors",
            "K has no valid form for some of the coefficients.",
            f"Use {valid}, or give a beta0 for every endogenous regressor.",
        )


def _describe(test: str, finding: Finding) -> tuple[float, int | tuple[int, int], str]:
    """The statistic as it is shown, its degrees of freedom and its distribution."""
    null, found = finding.reference, finding.statistics
    k, n_tested, nu = null.n_instruments, null.n_tested, null.meat_df
    if test in ("lr", "clr"):
        distribution = f"chi2({n_tested})"
        if test == "clr" and k > n_tested:
            distribution = f"conditional on Q_T = {found.strength:.6g}, with {k} instruments"
        return float(null.lr(found)), n_tested, distribution
    if test == "k":
        distribution = f"chi2({n_tested})" if nu is None else _beta_law(nu, nu, n_tested)
        return float(null.k(found)), n_tested, distribution
    statistic = float(null.ar(found)) / k
    if nu is not None:
        return statistic, k, _beta_law(nu / k, nu, k)
    if null.df_resid is not None:
        return statistic, (k, null.df_resid), f"F{(k, null.df_resid)}"
    return statistic, k, f"chi2({k})/{k}"


def _beta_law(scale: float, nu: float, df: int) -> str:
    return f"{scale:.4g} Beta({df / 2:g}, {(nu - df) / 2:.4g})"


def report(form: Form, test: str, finding: Finding, hypothesis: str, others: str) -> TestResult:
    """Turn what `Form.test` found into a result with its notes, or refuse if it found nothing."""
    null, pvalue = finding.reference, float(finding.pvalue)
    if np.isnan(pvalue):
        raise common.singular(form.fit, f"The {test.upper()} test")
    notes = form.notes() + form.floor_notes(null, pvalue * (1 - 1e-9))
    if finding.of_companion and form.name == "score":
        notes.append(COMPANION_NOTE)
    if test == "lr" and null.n_instruments > null.n_tested:
        notes.append("With weak instruments the LR test over-rejects. clr_test stays valid.")
    if null.n_tested < form.fit.moments.n_endogenous:
        notes += free_notes(form, others)
    statistic, df, distribution = _describe(test, finding)
    title = form.title(_TITLES[test])
    return TestResult(title, hypothesis, statistic, pvalue, df, distribution, pvalue, tuple(notes))


def coefficient_test(
    fit: ReducedForm,
    sample: Sample,
    test: str,
    beta0: object,
    form: str | None,
    others: str = "weak",
    name: str | None = None,
) -> TestResult:
    others = _checks.choice(others, OTHERS, "others")
    if name is not None:
        if not isinstance(name, str):
            raise ValueError(
                f"name must be one coefficient's name, not {name!r}. For several, give beta0 as "
                "a dict."
            )
        if np.array(beta0, dtype=object).ndim or hasattr(beta0, "keys"):
            raise ValueError("With name, beta0 must be one number. For several, leave name out.")
        beta0 = {name: beta0}
    restrictions = read_hypothesis(beta0, sample)
    fit, tested = target_of(fit, sample, [each.combination for each in restrictions], test)
    values = np.array([each.value for each in restrictions])
    chosen = choose_form(fit, form, f"The {test.upper()} test")
    _require_valid(fit, test, len(tested))
    finding = chosen.test(test, tested, values, others)
    return report(chosen, test, finding, ", ".join(map(str, restrictions)), others)


def conditional_wald_test(fit: Fit, names: Sequence[str], beta0: object) -> TestResult:
    common.require_one_regressor(fit, "The conditional Wald test")
    if fit.covariance.robust:
        raise Unavailable(
            "covariance",
            "The conditional Wald test assumes homoskedastic errors, but the fit's covariance is "
            f"{fit.covariance.name}.",
            "Use clr_test, which follows it.",
        )
    if not fit.estimator.on_moments:
        raise Unavailable(
            "estimator",
            "The conditional Wald test needs a k-class estimator.",
            "Fit with method='tsls', 'liml' or 'fuller', or use clr_test.",
        )
    if np.isnan(fit.beta_se[0]):
        raise common.negative_variance(fit, "The conditional Wald test")
    tested, values = common.read_null(beta0, names)
    statistic, pvalue = map(
        float, conditional_wald(fit.moments, cast(KClass, fit.estimator), values[0])
    )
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
