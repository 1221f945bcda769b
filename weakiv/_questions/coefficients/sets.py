"""Confidence sets for an endogenous coefficient."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._arrays import quadratic
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import LIML, TSLS, slope
from weakiv._estimators.reparametrised import Reparametrised
from weakiv._inference import sets
from weakiv._inference.critical_values import TF_LEVELS, tf_critical
from weakiv._inference.search import Line, Search
from weakiv._inference.statistics import is_costly, wald_critical
from weakiv._inference.strength import first_stage_f
from weakiv._inference.subvector import Profile
from weakiv._inputs.restrictions import read_combination
from weakiv._inputs.sample import Sample
from weakiv._parallel import one_blas_thread
from weakiv._questions.coefficients.coefficient import OTHERS, free_notes
from weakiv._questions.shared import common
from weakiv._questions.shared.confidence_set import ConfidenceSet, make_set
from weakiv._questions.shared.forms import Form, choose_form, cluster_notes, effective_clusters
from weakiv._questions.shared.hypotheses import estimates_of, target_of
from weakiv._questions.validity.overid import asymptotic_overid
from weakiv._refusals import Unavailable

# Below this number, the Beta law asks for a far larger statistic than the chi-square does.
_FEW_EFFECTIVE_CLUSTERS = 15


def small_products(fit: Fit) -> AbstractContextManager[None]:
    """With many instruments a search alternates numpy's BLAS and scipy's, whose threads stall."""
    many = fit.covariance.robust and is_costly(fit.moments.n_instruments)
    return one_blas_thread() if many else nullcontext()


def _tsls(moments: Moments, scores: Scores | None) -> tuple[float, float]:
    """TSLS and its error place a search's finest points, whatever the fit's own estimator."""
    fitted = slope(moments, TSLS)
    if scores is None:
        variance = fitted.variance(moments)
    else:
        influence = scores.sums[:, 1] / fitted.curvature
        variance = influence @ quadratic(scores.meat, 1.0, -fitted.estimate) @ influence
    return float(moments.offset[0] + fitted.estimate), float(np.sqrt(abs(variance)))


def search_for(fit: Fit, form: Form, test: str) -> Search:
    """AR's turning points cost more than a set's ends, so the sets of one form share them."""
    # With many instruments each point is dear, and only K has narrow gaps between its pieces.
    size = 24 if is_costly(fit.moments.n_instruments) and test != "k" else 256
    readings = form.readings().present
    searches, key = fit.known.searches, (form.name, len(readings), size)
    if key not in searches:
        estimate, se = _tsls(fit.moments, readings[-1].scores)
        searches[key] = Search.joining(
            Search.of_regressor(fit.moments, reading.scores, estimate, se, size)
            for reading in readings
        )
    return searches[key]


def subvector_search(form: Form, tested: int) -> Search:
    """The points at which to look for one coefficient of several, or a sum, after a robust fit."""
    moments = form.fit.moments
    # Strong instruments give a set that is narrow on the natural line, around LIML's estimate.
    estimate = float((moments.offset + moments.kclass(LIML.kappa_less_one(moments)))[tested])
    error_variance = moments.total[0, 0] / moments.nobs
    variance = error_variance * np.linalg.inv(moments.explained[1:, 1:])[tested, tested]
    narrow = Line(estimate, 3 * np.sqrt(variance))
    searches = []
    for reading in form.readings().present:
        profile = Profile(moments, cast(Scores, reading.scores), [tested])
        natural = Line.natural_to(profile.partial, moments.offset[tested])
        searches.append(Search([natural, natural, narrow], profile, [estimate], 64))
    return Search.joining(searches)


def _wald_error(fit: Fit, form: Form, tested: int) -> float | None:
    """The standard error of the form's coefficient, or None if it involves a control."""
    if form.fit is fit:
        return float(fit.sandwich_se[tested])
    if not isinstance(form.fit, Reparametrised) or form.fit.original is not fit:
        return None
    weights, m = form.fit.matrix[tested], fit.moments.n_endogenous
    variance = weights @ fit.cov[-m:, -m:] @ weights
    return float(np.sqrt(variance)) if variance >= 0 else np.nan


def _short_ar_note(
    fit: Fit, form: Form, intervals: sets.Intervals, alpha: float, tested: int
) -> list[str]:
    """DM11's warning, if the Sargan statistic is what it calls large and the set is short."""
    name = "hansen" if fit.covariance.robust else "sargan"
    statistic = asymptotic_overid(fit, name)
    pvalue = special.chdtrc(fit.moments.n_restrictions, statistic)
    error = _wald_error(fit, form, tested)
    if not pvalue < 0.10 or error is None:
        return []
    advice = "Check the instruments' validity."
    rival = 2 * wald_critical(alpha, None) * error
    if not form.name or fit.moments.n_endogenous == 1:
        with suppress(Unavailable):
            rival = invert(fit, form, "clr", alpha, tested, "", "weak").length
            advice = "Check the instruments' validity, and prefer the CLR set."
    if not sum(high - low for low, high in intervals) < rival:
        return []
    return [
        f"The AR set is misleadingly short, because the {name.title()} statistic is large "
        f"({statistic:.2f}, p = {pvalue:.3f}): such sets cover far less often than their level "
        f"says. {advice}"
    ]


def confidence_set(
    fit: Fit,
    sample: Sample,
    test: str,
    alpha: float,
    name: str | None,
    form: str | None,
    others: str = "weak",
) -> ConfidenceSet:
    alpha, what = _checks.probability(alpha), f"The {test.upper()} set"
    others = _checks.choice(others, OTHERS, "others")
    _require_a_set(fit, test, what)
    if not isinstance(name, str):
        name = sample.endogenous[common.position(name, sample.endogenous)]
    combination = read_combination(name, sample)
    reduced, (tested,) = target_of(fit, sample, [combination], test)
    chosen = choose_form(reduced, form, what)
    found = invert(fit, chosen, test, alpha, tested, str(combination), others)
    (estimate,), _ = estimates_of(fit, sample, [combination])
    return replace(found, _estimate=float(estimate))


def _require_a_set(fit: Fit, test: str, what: str) -> None:
    """With several regressors, K has no set for one of them, and neither has robust CLR."""
    if test == "k":
        common.require_one_regressor(fit, what)
    elif test == "clr" and fit.covariance.robust:
        common.require_one_regressor(fit, f"{what} under a robust covariance")


def invert(
    fit: Fit, form: Form, test: str, alpha: float, tested: int, name: str, others: str
) -> ConfidenceSet:
    """The set for the regressor at the position ``tested`` in the form's reduced form."""
    moments, undefined = form.fit.moments, False
    notes = form.notes() + form.fallback_notes()
    if form.name:
        with small_products(fit):
            several = moments.n_endogenous > 1
            if several or form.fit is not fit:
                search = subvector_search(form, tested)
            else:
                search = search_for(fit, form, test)
            curve = form.curve(test, tested, others)
            if np.isnan(curve(search.line.grid(8))).all():
                raise common.singular(form.fit, f"The {test.upper()} set")
            intervals, undefined = search.invert(curve, alpha)
        if several and others == "strong":
            notes += free_notes(form, others)
    elif test == "k":
        intervals = sets.to_intervals(sets.k_arcs(moments, alpha))
    else:
        solve = sets.ar_arc if test == "ar" else sets.clr_arc
        intervals = sets.to_intervals([solve(moments, alpha, tested)])
    unbounded = not np.isfinite(intervals).all()
    if unbounded and (cause := _too_few_clusters(fit, form, test, alpha, others)):
        notes = [cause, *notes]
        found = ConfidenceSet(tuple(intervals), alpha, name, test.upper(), tuple(notes), form.name)
        return replace(found, _covariance_fault=cause)
    if test == "ar" and intervals and not unbounded and moments.n_restrictions:
        notes += _short_ar_note(fit, form, intervals, alpha, tested)
    # Two rays are one piece, joined at infinity.
    if test != "ar" and len(intervals) > (2 if unbounded else 1):
        notes.append(
            "K is zero wherever AR turns, even at its maximum, which can add a piece to the K set "
            "and to a robust CLR set. ar_test shows whether the data support that piece."
        )
    return make_set(intervals, alpha, name, test.upper(), notes, undefined, form.name)


def _too_few_clusters(fit: Fit, form: Form, test: str, alpha: float, others: str) -> str | None:
    """Why a set is unbounded, if the cause is the covariance and not the instruments."""
    covariance = fit.covariance
    clusters, df = covariance.n_clusters, form.reference(1, others).n_instruments
    critical = special.chdtri(df if test == "ar" else 1, alpha)
    if form.name == "score" and len(clusters) == 1 and clusters[0] <= critical:
        return (
            f"The set is unbounded because a score statistic from {clusters[0]} clusters is at "
            f"most {clusters[0]}: the test can reject nothing, however strong the instruments."
        )
    if covariance.effective_sizes and (f := float(first_stage_f(fit)[0])) > critical:
        return (
            f"The set is unbounded though the first-stage F is {f:.1f}: the first stage rests on "
            f"too few independent sums for a test that imposes the null. {covariance.more_clusters}"
        )
    if form.name != "adjusted":
        return None
    if floor := form.floor_notes(form.readings(1, others).highest_floor, alpha):
        return (
            f"The set is unbounded because the test can reject nothing. {floor[0]} "
            f"{covariance.more_clusters}"
        )
    eta = effective_clusters(form.fit) or np.inf
    if eta >= _FEW_EFFECTIVE_CLUSTERS or form.fit.moments.n_endogenous > 1:
        return None
    # In large samples a set is unbounded only if the first stage is not significant.
    f = float(first_stage_f(fit)[0])
    if common.lost_residuals(fit, "") or not df * f > special.chdtri(df, alpha):
        return None
    return (
        f"The set is unbounded because the covariance rests on only {eta:.1f} effective clusters, "
        f"which are too few to trust the first-stage F of {f:.1f}. {covariance.more_clusters}"
    )


def tf_confidence_set(fit: Fit, names: Sequence[str], alpha: float) -> ConfidenceSet:
    alpha = _checks.probability(alpha)
    common.require_one_regressor(fit, "The tF interval")
    if fit.moments.n_instruments != 1:
        raise Unavailable(
            "instruments",
            f"The tF interval needs one instrument, but the model has {fit.moments.n_instruments}.",
            "Use clr_confidence_set.",
        )
    if fit.kappa != 1 or fit.covariance.only_for not in (None, "tsls"):
        raise Unavailable(
            "estimator", "The tF interval belongs to the TSLS estimate.", "Fit with method='tsls'."
        )
    if alpha not in TF_LEVELS:
        raise ValueError(
            "tF is defined for alpha=0.05 and 0.01. For others, use ar_confidence_set."
        )
    if error := common.lost_residuals(fit, "The tF interval"):
        raise error
    f = float(first_stage_f(fit)[0])
    if np.isnan(f + fit.sandwich_se[0]):
        raise common.singular(fit, "The tF interval")
    critical = tf_critical(f, alpha)
    estimate, reach = float(fit.beta[0]), critical * float(fit.sandwich_se[0])
    note = f"At a first-stage F of {f:.2f}, the critical value of |t| is {critical:.3f}."
    notes = [note, *cluster_notes(fit, "wald")]
    return make_set(
        [(estimate - reach, estimate + reach)], alpha, names[0], "tF", notes, estimate=estimate
    )
