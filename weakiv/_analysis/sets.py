"""Confidence sets for an endogenous coefficient."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._analysis import common
from weakiv._analysis.coefficient import reference
from weakiv._analysis.overid import asymptotic_overid
from weakiv._arrays import Array
from weakiv._designs.moments import Scores
from weakiv._estimators.fit import Fit
from weakiv._inference import sets
from weakiv._inference.critical_values import TF_LEVELS, tf_critical
from weakiv._inference.search import Curve, Search, statistics_along
from weakiv._inference.strength import first_stage_f
from weakiv._outputs.confidence_set import ConfidenceSet, make_set


def pvalue_curve(fit: Fit, scores: Scores | None, test: str, form: str = "score") -> Curve:
    null = reference(fit, form)

    def pvalue(betas: Array) -> Array:
        return null.pvalue(test, statistics_along(fit.moments, scores, betas))

    return pvalue


def search_for(fit: Fit, scores: Scores | None) -> Search:
    size = 256 if fit.moments.n_instruments <= 30 else 64
    return Search(fit.moments, scores, fit.beta[0], fit.beta_se[0], size)


def _short_ar_note(fit: Fit) -> list[str]:
    """DM11's warning, from the point at which it calls the Sargan statistic large."""
    name = "hansen" if fit.covariance.robust else "sargan"
    statistic = asymptotic_overid(fit, name)
    pvalue = special.chdtrc(fit.moments.n_restrictions, statistic)
    if not pvalue < 0.10:
        return []
    return [
        f"The AR set is misleadingly short, because the {name.title()} statistic is large "
        f"({statistic:.2f}, p = {pvalue:.3f}): such sets cover far less often than their level "
        "says. Check the instruments' validity, and prefer the CLR set."
    ]


def confidence_set(
    fit: Fit, names: Sequence[str], test: str, alpha: float, name: str | None, form: str
) -> ConfidenceSet:
    alpha, what = _checks.probability(alpha), f"The {test.upper()} set"
    scores = common.robust_scores(fit, form, what)
    if scores is not None or test == "k":
        common.require_one_regressor(fit, what + " under a robust covariance" * (test != "k"))
    tested, undefined = common.position(name, names), False
    if scores is not None:
        search, curve = search_for(fit, scores), pvalue_curve(fit, scores, test, form)
        if np.isnan(curve(search.line.grid(8))).all():
            raise common.singular(fit, what)
        intervals, undefined = search.invert(curve, alpha)
    elif test == "k":
        intervals = sets.to_intervals(sets.k_arcs(fit.moments, alpha))
    else:
        solve = sets.ar_arc if test == "ar" else sets.clr_arc
        intervals = sets.to_intervals([solve(fit.moments, alpha, tested)])
    notes = common.robust_notes(fit, form)
    clusters, df = fit.covariance.n_clusters, fit.moments.n_instruments if test == "ar" else 1
    if form.lower() == "score" and len(clusters) == 1 and clusters[0] <= special.chdtri(df, alpha):
        cause = (
            f"The set is unbounded because a score statistic from {clusters[0]} clusters is at "
            f"most {clusters[0]}: the test can reject nothing, however strong the instruments."
        )
        return ConfidenceSet(tuple(intervals), alpha, names[tested], test.upper(), (cause, *notes))
    finite = bool(intervals) and np.isfinite(intervals).all()
    if test == "ar" and finite and fit.moments.n_restrictions:
        notes += _short_ar_note(fit)
    if test != "ar" and len(intervals) > 1 + (not finite):
        notes.append(
            "K is zero wherever AR turns, even at its maximum, which can add a piece to the K set "
            "and to a robust CLR set. ar_test shows whether the data support that piece."
        )
    return make_set(intervals, alpha, names[tested], test.upper(), notes, undefined)


def tf_confidence_set(fit: Fit, names: Sequence[str], alpha: float) -> ConfidenceSet:
    alpha = _checks.probability(alpha)
    common.require_one_regressor(fit, "The tF interval")
    if fit.moments.n_instruments != 1:
        raise ValueError(
            f"The tF interval needs one instrument, but the model has "
            f"{fit.moments.n_instruments}. Use clr_confidence_set."
        )
    if fit.kappa != 1:
        raise ValueError("The tF interval belongs to the TSLS estimate. Fit with method='tsls'.")
    if alpha not in TF_LEVELS:
        raise ValueError(
            "tF is defined for alpha=0.05 and 0.01. For others, use ar_confidence_set."
        )
    f = float(first_stage_f(fit)[0])
    if not common.has_enough_clusters(fit) or np.isnan(f + fit.beta_se[0]):
        raise common.singular(fit, "The tF interval")
    critical = tf_critical(f, alpha)
    estimate, reach = float(fit.beta[0]), critical * float(fit.beta_se[0])
    note = f"At a first-stage F of {f:.2f}, the critical value of |t| is {critical:.3f}."
    notes = [note, *common.cluster_notes(fit, "wald")]
    return make_set([(estimate - reach, estimate + reach)], alpha, names[0], "tF", notes)
