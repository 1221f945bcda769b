"""Run the bootstrap tests of the coefficients, with their refusals and notes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.coefficient import CoefficientBootstrap
from weakiv._bootstrap.process import RECIPES, imposes_null
from weakiv._bootstrap.pvalues import LABELS, TESTS, Outcomes, available_tests, bootstrap_pvalue
from weakiv._estimators.fit import Fit
from weakiv._inference.statistics import Reference, Statistics, wald_pvalue
from weakiv._parallel import Runner
from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.shared import common
from weakiv._questions.shared.bootstrap_options import (
    Drawing,
    degenerate_notes,
    enumeration_notes,
    make_engine,
    require_one_way,
    scope_notes,
)
from weakiv._questions.shared.forms import Form
from weakiv._refusals import Unavailable

METHODS = (*RECIPES, "pairs", "WRE", "WREC")


def read_method(method: str, errors: str) -> tuple[str, str]:
    """Return the process and the errors, given that a leading W asks for wild ones."""
    method = _checks.choice(method, METHODS, "method")
    if not method.startswith("W"):
        return method, errors
    if str(errors).lower() not in ("auto", "wild"):
        raise ValueError(f"{method} has wild errors. For errors={errors!r}, use {method[1:]!r}.")
    return method[1:], "wild"


def _require_free_of_estimates(fit: Fit, method: str, n_tested: int) -> None:
    """Refuse whatever needs the estimate, since the draws give only k-class estimates."""
    label = fit.estimator.label
    if fit.estimator.leaves_out:
        raise Unavailable(
            "estimator",
            f"The bootstraps draw k-class estimates, not {label} ones.",
            "Fit with method='tsls' or 'liml': AR, K and CLR do not depend on the estimator.",
        )
    if not imposes_null(method):
        raise Unavailable(
            "estimator",
            f"The {method} bootstrap is centred on a k-class estimate, not on that of {label}.",
            "Use method='REC', whose AR, K, LR and CLR tests do not depend on the estimator.",
        )
    if n_tested < fit.moments.n_endogenous:
        raise Unavailable(
            "estimator",
            "A null on some of the coefficients has only a Wald bootstrap, which draws k-class "
            f"estimates, not {label} ones.",
            "Use a beta0 for every endogenous regressor, or ar_test, or fit with method='tsls'.",
        )


def _require_drawable(fit: Fit, method: str, errors: str, n_tested: int) -> None:
    common.require_noise(fit)
    if fit.estimator.method == "ols":
        raise Unavailable(
            "estimator",
            "These bootstraps draw from the IV model, in which OLS is biased, so they are no "
            "bootstrap of OLS.",
            "Fit with method='tsls'. For OLS with few clusters, use cov_type='CR3'.",
        )
    if not fit.estimator.on_moments:
        _require_free_of_estimates(fit, method, n_tested)
    if method == "pairs":
        require_one_way(fit, "The pairs bootstrap", "method='WRE'")
        fit.design.require_rows("The pairs bootstrap", "Use method='WRE'")
    if fit.moments.n_endogenous > 1 and (method == "pairs" or str(errors).lower() == "normal"):
        what = "The pairs bootstrap" if method == "pairs" else "errors='normal'"
        raise Unavailable(
            "regressors",
            f"{what} needs one endogenous regressor.",
            "Use method='RE' or 'REC' with errors='auto'.",
        )


def _method_notes(bootstrap: CoefficientBootstrap, beta0: Any) -> list[str]:
    notes, fit = [], bootstrap.fit
    if bootstrap.wald is None:
        notes.append(
            f"The Wald test is absent, because the draws give no {fit.estimator.label} estimate. "
            "The other tests do not depend on the estimator, and equal those after TSLS."
        )
    if not imposes_null(bootstrap.method):
        notes.append(
            "These draws are centred on the estimate, not on the null, and are unreliable with "
            "weak instruments. Prefer method='REC'."
        )
    if bootstrap.method == "pairs":
        notes.append(
            "AR, K, LR and CLR have no pairs p-value: they need draws in which all the moment "
            "conditions hold, and resampled rows do not impose them."
        )
        return notes + common.crowding_notes(fit, "the draws are too spread out.")
    vanished = bootstrap.process(beta0).vanished
    if fit.moments.n_endogenous > 1 and bootstrap.method == "REC":
        note = "With several regressors REC is weakiv's extension of Davidson and MacKinnon (2008)."
        if vanished:
            note += " It shrank the first stage to zero in some direction, which is very weak."
        notes.append(note)
    elif vanished:
        notes.append(
            "REC's correction shrank the first stage to zero, so the instruments are irrelevant in "
            "the draws. They are very weak in the sample."
        )
    return notes


def _usual_error_notes(fit: Fit) -> list[str]:
    """Say where the Wald statistic does not have the fit's own standard error."""
    if fit.covariance.by_jackknife and fit.estimator.on_moments:
        return ["The Wald statistic has the error of cov_type='cluster', as each draw does."]
    if fit.estimator.heterogeneous and fit.moments.n_restrictions:
        return [
            "The draws assume one effect, so the Wald statistic has the usual error, not Lee's."
        ]
    return []


def _asymptotic_pvalue(fit: Fit, test: str, sample: Outcomes, n_tested: int, df: int | None) -> Any:
    if test != "wald":
        form = Form(fit, "score") if fit.covariance.robust else Form(fit)
        return form.reference(n_tested).pvalue(test, sample.score_tests)
    if n_tested == 1:
        return wald_pvalue(sample.wald, df)
    # A joint Wald statistic is F or chi-square, as AR is.
    return Reference(n_tested, n_tested, df).pvalue("ar", Statistics.of_ar(sample.wald))


def _missing_notes(fit: Fit, pvalues: dict[str, float], draws: Outcomes) -> list[str]:
    """Report the tests that have no p-value, and the draws that the others leave out."""
    notes = []
    missing = [LABELS[test] for test, p in pvalues.items() if np.isnan(p)]
    if missing:
        what = f"The bootstrap of {', '.join(missing)}"
        if missing == ["Wald"] and fit.kappa > 1:
            refusal = common.negative_variance(fit, what)
        else:
            refusal = common.singular(fit, what)
        if len(missing) == len(pvalues):
            raise refusal
        notes.append(str(refusal))
    used = [draws.statistic(test) for test, p in pvalues.items() if not np.isnan(p)]
    return notes + degenerate_notes(np.isnan(np.sum(used, axis=0)))


def _column(values: dict[str, Any]) -> Array:
    """Put values in the order of `TESTS`, with NaN for each test that has none."""
    return np.array([values.get(test, np.nan) for test in TESTS])


def bootstrap(
    fit: Fit,
    names: Sequence[str],
    df: int | None,
    method: str,
    beta0: object,
    drawing: Drawing,
    runner: Runner,
) -> BootstrapResults:
    """Bootstrap the tests. ``df`` is that of the fit's t statistics, or None if they are normal."""
    method, errors = read_method(method, drawing.errors)
    tested, values = common.read_null(beta0, names)
    _require_drawable(fit, method, errors, len(tested))
    instead = "clr_test or ar_test" if len(names) == 1 else "ar_test"
    engine = make_engine(fit, replace(drawing, errors=errors), runner, instead, method == "pairs")
    own_errors, fit = _usual_error_notes(fit), engine.fit
    k, n_tested = fit.moments.n_instruments, len(tested)
    null: Any = float(values[0]) if n_tested == 1 else tuple(values.tolist())

    resampler = CoefficientBootstrap(engine, method, tuple(tested))
    sample = resampler.observed(null)
    if not common.has_enough_clusters(fit):
        sample = Outcomes.of_wald(sample.wald)
    draws = resampler.draws(null)

    tests = available_tests(fit, n_tested)
    drawn = ("wald",) if method == "pairs" else tests
    with np.errstate(invalid="ignore"):
        pvalues = {
            test: float(bootstrap_pvalue(test, sample, draws, k, n_tested)) for test in drawn
        }
    notes = _method_notes(resampler, null) + _missing_notes(fit, pvalues, draws)
    notes += enumeration_notes(engine) + scope_notes(engine, n_tested) + own_errors
    statistics = {test: sample.statistic(test) for test in tests}
    statistics["ar"] = sample.ar / k
    asymptotic = {test: _asymptotic_pvalue(fit, test, sample, n_tested, df) for test in tests}
    return BootstrapResults(
        method=method,
        beta0=null,
        notes=tuple(notes),
        _name=names[tested[0]],
        _scheme=engine.scheme,
        _table={
            "statistic": _column(statistics),
            "pvalue": _column(pvalues),
            "asymptotic_pvalue": _column(asymptotic),
        },
        _draws=draws._asdict(),
        _fit=fit,
        _runner=runner,
        _tested=tuple(tested),
        _more_names=tuple(names[j] for j in tested[1:]),
        _way=drawing.way,
    )
