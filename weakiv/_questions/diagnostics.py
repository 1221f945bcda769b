"""The diagnostics under a summary's coefficients."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from weakiv._estimators.fit import Fit
from weakiv._inference import strength
from weakiv._inputs.sample import Sample
from weakiv._questions import common, first_stage, overid
from weakiv._questions.coefficient import coefficient_test
from weakiv._questions.forms import default_form, effective_clusters
from weakiv._questions.sets import confidence_set
from weakiv._report import tables

_FEW_EFFECTIVE_CLUSTERS = 50


def _strength_rows(fit: Fit, names: Sequence[str]) -> list[tuple[str, float, float]]:
    moments, covariance, usable = fit.moments, fit.covariance, first_stage.measurable(fit)
    if len(names) > 1:
        conditional = zip(names, usable * strength.sanderson_windmeijer_f(fit), strict=True)
        joint = "Kleibergen-Paap F" if covariance.robust else "Cragg-Donald F"
        rows = [(f"Sanderson-Windmeijer F, {name}", f, np.nan) for name, f in conditional]
        return [*rows, (joint, usable * strength.kleibergen_paap_f(fit), np.nan)]
    f = usable * strength.first_stage_f(fit)[0]
    pvalue = special.fdtrc(moments.n_instruments, covariance.df(moments.df_resid), f)
    rows = [("First-stage F", f, pvalue)]
    if covariance.robust and not np.isnan(effective := first_stage.effective_f(fit)):
        rows.append(("Effective F", effective, np.nan))
    return rows


def best_test(fit: Fit) -> str:
    """The most powerful test that gives a set for each regressor."""
    return "ar" if fit.covariance.robust and fit.moments.n_endogenous > 1 else "clr"


def _planned_tests(fit: Fit, names: Sequence[str]) -> list[tuple[str, str, str | None]]:
    """Label, test and regressor. A regressor of None is the joint test, with no set."""
    if len(names) == 1:
        return [(f"{test.upper()}, {names[0]} = 0", test, names[0]) for test in ("ar", "clr")]
    joint, test = ("ar", "k") if fit.covariance.robust else ("ar",), best_test(fit)
    planned: list[tuple[str, str, str | None]] = [
        (f"Joint {t.upper()}, all = 0", t, None) for t in joint
    ]
    return planned + [(f"{test.upper()}, {name} = 0", test, name) for name in names]


def _advice(fit: Fit, available: list[str], unbounded: bool) -> list[str]:
    """``available`` holds the tests that gave a set."""
    reason = first_stage.weakness(fit, fit.estimator.like_liml)
    if not (reason or unbounded or np.isnan(first_stage.measurable(fit))):
        return []
    cause = f"The instruments are weak: {reason}. " if reason else ""
    remedy = f" Use the {available[-1].upper()} set." if available else ""
    return [f"{cause}Do not trust the Wald interval or its p-value.{remedy}"]


def diagnostics(fit: Fit, sample: Sample, alpha: float) -> tuple[tables.Table, list[str]]:
    names, rows, available, unbounded = sample.endogenous, [], [], False
    notes, refusals = first_stage.strength_notes(fit), {}

    def add(label: str, statistic: float, pvalue: float, found: str = "") -> None:
        shown = "" if np.isnan(pvalue) else tables.probability(pvalue)
        first, *others = found.split(" U ")
        rows.append([label, tables.number(statistic), shown, first])
        rows.extend(["", "", "", f"U {piece}"] for piece in others)

    for row in _strength_rows(fit, names):
        add(*row)
    if (eta := effective_clusters(fit)) is not None and eta < _FEW_EFFECTIVE_CLUSTERS:
        rows.append(["Effective clusters", f"{eta:.1f}", "", ""])
    for label, test, name in _planned_tests(fit, names):
        try:
            result = coefficient_test(fit, sample, test, {name: 0} if name else 0, None)
            found = confidence_set(fit, sample, test, alpha, name, None) if name else None
        except ValueError as error:
            add(label, np.nan, np.nan)
            refusals[str(error).partition(" is unavailable")[2]] = str(error)  # each cause once
            continue
        add(
            label,
            result.statistic,
            result.pvalue,
            tables.intervals(found.intervals) if found else "",
        )
        notes += found.notes if found else result.notes
        available += [test] * (found is not None)
        unbounded |= found is not None and not found.bounded
    if fit.moments.n_restrictions and not fit.exact_fit:
        name = overid.default_statistic(fit)
        value = overid.asymptotic_overid(fit, name) if common.has_enough_clusters(fit) else np.nan
        pvalue = special.chdtrc(fit.moments.n_restrictions, value)
        add(f"Over-identification, {overid.LABELS[name]}", value, pvalue)
    notes += [*refusals.values(), *common.crowding_notes(fit, fit.estimator.crowding_fault)]
    notes = [*_advice(fit, available, unbounded), *notes, *fit.covariance.notes]
    corner = f"Tests in {form} form" if (form := default_form(fit)) else ""
    header = [corner, "statistic", "p-value", f"{tables.percent(alpha)} confidence set"]
    return tables.Table(rows, header), list(dict.fromkeys(notes))
