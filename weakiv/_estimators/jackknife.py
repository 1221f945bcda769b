"""Jackknife estimators, which predict each row's regressor without that row or its cluster.

With a for that prediction, which `LeaveOut` gives, the estimate is a'y / a'x.
"""

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.base import Covariance
from weakiv._designs.design import Design
from weakiv._designs.identification import make_design
from weakiv._designs.leave_out.diagonal_blocks import LeaveOutMoments
from weakiv._estimators.base import Estimate, Estimator
from weakiv._estimators.leave_out import MOST_LISTED, LeaveOut, UnpredictableError
from weakiv._inputs.data.column_types import level_key
from weakiv._refusals import Unavailable

METHODS = ("ujive", "ijive", "jive1")
# No refusal advises dropping so many clusters that less than this share of the rows is left.
_LEAST_KEPT = 0.8


def can_leave_out(covariance: Covariance) -> bool:
    """Whether the rows, or the clusters of one way, are independent."""
    if not covariance.robust:
        return True
    return len(covariance.n_clusters) <= 1 and covariance.units() is not None


def moments_wait(design: Design, covariance: Covariance) -> bool:
    """Whether a jackknife fit leaves its test's moments until they are asked for.

    In a wide design they cost more than the estimate. With clusters, a second pass would too.
    """
    return design.is_wide and not covariance.n_clusters


def _codes(design: Design, covariance: Covariance, what: str) -> Array | None:
    """The clusters to leave out, or None for the rows."""
    if design.layout.endogenous > 1:
        raise Unavailable(
            "regressors",
            f"{what} needs one endogenous regressor, but the model has {design.layout.endogenous}.",
            "Use method='liml' or 'fuller', with ar_test.",
        )
    if not can_leave_out(covariance):
        raise Unavailable(
            "covariance",
            f"{what} leaves out independent rows or clusters, which the covariance "
            f"{covariance.label} does not have.",
            "Use cov_type='HC0', or 'cluster' one way.",
        )
    return covariance.units().codes if covariance.n_clusters else None  # type: ignore[union-attr]


def _fitted_exactly(design: Design, what: str) -> Array:
    exact = design.hats.fitted_exactly
    if design.n_rows - exact.sum() < 3:
        raise Unavailable(
            "data",
            f"{what} is unavailable, because nearly every row has leverage one, so that no other "
            "row can predict it.",
            "Merge rare categories.",
        )
    return exact


def _on_rows(design: Design, kept: Array) -> Design | None:
    """Return the design on the marked rows, or None if they do not identify the effect."""
    if kept.all():
        return design
    smaller = make_design(design.variables.take(np.flatnonzero(kept)))
    return smaller if smaller.layout.instruments and not smaller.collinear.any() else None


def _clusters_to_drop(design: Design, codes: Array, at_fault: list[int]) -> list[int]:
    """Return a few clusters without which the jackknife works, or none if a few are not enough.

    Dropping a cluster can leave another one alone with an instrument, so each answer is tried.
    """
    while len(at_fault) <= MOST_LISTED:
        kept = ~np.isin(codes, at_fault)
        smaller = _on_rows(design, kept) if kept.mean() >= _LEAST_KEPT else None
        if smaller is not None:
            usable = ~smaller.hats.fitted_exactly
            smaller = _on_rows(smaller, usable) if usable.any() else None
        if smaller is None:
            break
        try:
            LeaveOut(smaller, codes[kept][usable])
        except UnpredictableError as error:
            at_fault = at_fault + error.clusters
        else:
            return at_fault
    return []


def _leave_out(
    design: Design, covariance: Covariance, codes: Array | None, method: str = "ujive"
) -> LeaveOut:
    """Make the pass over the rows or clusters, or refuse with a cluster that is at fault."""
    if codes is None:
        return LeaveOut(design, codes, method)
    try:
        return LeaveOut(design, codes, method)
    except UnpredictableError as error:
        at_fault = error.clusters

    def label(code: int) -> str:
        # A file from an earlier release has no labels, but its codes follow their order.
        return repr(level_key(covariance.labels[code])) if covariance.labels else f"no. {code + 1}"

    which = f"the cluster {label(at_fault[0])} of {covariance.options['ways'][0]!r}"
    if len(at_fault) > MOST_LISTED:
        which += f", nor {MOST_LISTED} or more others"
    elif len(at_fault) > 1:
        which += f", nor {', '.join(map(label, at_fault[1:]))}"
    way_out = (
        "If cases were assigned one by one, no clusters are needed: use cov_type='HC1'. If they "
        "were assigned in groups, such as shifts, cluster by those."
    )
    if to_drop := _clusters_to_drop(design, codes, at_fault):
        listed = ", ".join(map(label, sorted(to_drop)))
        way_out = f"It works on the data without the clusters [{listed}]. {way_out}"
    raise Unavailable(
        "data",
        f"The jackknife cannot leave out {which}: some instrument varies within that cluster "
        "only, so no other can predict it. That happens when clustering by judge, and when a "
        "cluster holds all the cases of a judge, or is the only link between some judges.",
        way_out,
    )


def _on_usable_rows(design: Design, covariance: Covariance, what: str) -> tuple[LeaveOut, Array]:
    """Return UJIVE's pass after any fit, and marks for the rows of leverage one, which it omits."""
    codes = _codes(design, covariance, what)
    exact = _fitted_exactly(design, what)
    smaller = _on_rows(design, ~exact)
    if smaller is None:
        raise Unavailable(
            "data",
            f"{what} is unavailable, because nothing identifies the effect once the rows of "
            "leverage one are dropped.",
            "Merge rare categories.",
        )
    return _leave_out(smaller, covariance, None if codes is None else codes[~exact]), exact


def leave_out_moments(design: Design, covariance: Covariance, what: str) -> LeaveOutMoments:
    """Return the moments of the jackknife test. ``what`` names the caller in a refusal."""
    found, exact = _on_usable_rows(design, covariance, what)
    return found.moments()._replace(n_dropped=int(exact.sum()))


def leave_out_prediction(design: Design, covariance: Covariance, what: str) -> Array:
    """Return what the instruments predict of each row's regressor, without that row or cluster.

    This is UJIVE's instrument, the judge's leniency net of the controls, in the units of the
    regressor. A row of leverage one has NaN.
    """
    found, exact = _on_usable_rows(design, covariance, what)
    prediction = np.full(design.n_rows, np.nan)
    prediction[~exact] = found.prediction / found.design.root_weights
    return prediction


class Jackknife(Estimator):
    """The standard error allows for effects that differ (Evdokimov and Kolesar 2018)."""

    leaves_out = True

    def unusable_rows(self, design: Design, covariance: Covariance) -> tuple[Array, str]:
        _codes(design, covariance, self.label)
        exact = _fitted_exactly(design, self.label)
        return exact, "Rows of leverage one, which no other row can predict"

    @property
    def depends_on_origin(self) -> bool:
        return self.method == "ujive"

    @property
    def crowding_fault(self) -> str | None:
        return "JIVE1 is biased. Use method='ujive'." if self.method == "jive1" else None

    def estimate(self, design: Design, covariance: Covariance) -> Estimate:
        codes, p = _codes(design, covariance, self.label), design.layout.controls
        n_params = design.moments.n_controls + 1
        correction = covariance.overall_correction(design.nobs, n_params)
        if not covariance.robust or correction is None:
            raise Unavailable(
                "covariance",
                f"{self.label} has no {covariance.name} standard error.",
                "Its own allows for heteroskedasticity and many instruments: use cov_type='HC0', "
                "'HC1' or 'cluster'.",
            )
        found = _leave_out(design, covariance, codes, self.method)
        a, reverse = found.instrument()
        numerator, curvature = found.raw @ a
        if abs(curvature) <= 1e-13 * design.moments.total[1, 1]:
            raise Unavailable(
                "data",
                f"The {self.label} estimate is infinite: the left-out prediction is orthogonal to "
                "the regressor.",
                "Fit with method='tsls', and use jackknife_confidence_set.",
            )
        weights = np.array([1, -numerator / curvature])
        params = design.with_controls(design.moments.offset - weights[1])
        errors = weights @ design.outcomes
        influence = (a * errors + (weights @ reverse) * design.residuals[1]) / curvature
        # The meat of [the controls' scores, the slope's influence].
        summed, meat = found.sums(influence[None])[0], np.zeros((p + 1, p + 1))
        meat[p, p] = summed @ summed
        if p:
            spread = found.sums(summed[None])[0] if codes is None else summed[codes]
            meat[:p, :p] = covariance.meat(errors[None], design.controls)[:, :, 0, 0]
            meat[p, :p] = meat[:p, p] = design.coordinates(errors * spread, p)
        to_params = design.to_params / np.append(np.ones(p), design.to_params[p, p])
        bread = (to_params * np.append(np.ones(p), a @ a / curvature**2)) @ to_params.T
        cov = correction * to_params @ meat @ to_params.T
        moments = None if moments_wait(design, covariance) else found.moments()
        return Estimate(params, bread, cov, jackknife=moments)
