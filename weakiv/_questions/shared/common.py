"""Conditions and wording that several questions share."""

from collections.abc import Sequence

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.source import is_crowded
from weakiv._estimators.fit import Fit
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._refusals import Unavailable
from weakiv._report.wording import counted

FEW_CLUSTERS = 30
# From this many instruments on, the jackknife methods are the ones to advise.
MANY_INSTRUMENTS = 20
# At this share of the rows, a 5% test with three instruments has a size of 20%.
_OVERCROWDED = 0.40
# Residuals that keep less of the meat than this give an F that is over ten times too large.
LEAST_SHARE = 0.1


def require_noise(fit: ReducedForm) -> None:
    if fit.exact_fit:
        raise Unavailable(
            "exact fit",
            "The regressors and instruments fit the outcome exactly, so there is no error to "
            "test against.",
            "Check that the outcome is not computed from them, and that rows are enough.",
        )


def require_one_regressor(fit: ReducedForm, what: str) -> None:
    require_noise(fit)
    if fit.moments.n_endogenous > 1:
        some = (
            "ar_test and its set" if fit.covariance.robust else "ar_test, clr_test and their sets"
        )
        raise Unavailable(
            "regressors",
            f"{what} needs one endogenous regressor, but the model has {fit.moments.n_endogenous}.",
            f"Use ar_test and k_test for all coefficients jointly, or {some} for some of them.",
        )


def has_enough_clusters(fit: ReducedForm) -> bool:
    """With no more clusters than instruments, a robust statistic is constant or undefined."""
    return min(fit.covariance.n_clusters, default=np.inf) > fit.moments.n_instruments


def singular(fit: ReducedForm, what: str) -> Unavailable:
    k, clusters = fit.moments.n_instruments, fit.covariance.n_clusters
    counts = f" with {min(clusters)} clusters for {counted(k, 'instrument')}" if clusters else ""
    return Unavailable(
        "singular",
        f"{what} is unavailable, because its covariance is singular or not positive "
        f"definite{counts}.",
        fit.covariance.remedy,
    )


def residual_share(fit: ReducedForm) -> float:
    """How much of the meat the first stage's residuals keep, after the usual factor."""
    if (calibration := fit.calibration) is None:
        return 1.0
    moments = fit.moments
    return (
        calibration.after_instruments * moments.nobs / (moments.df_resid + fit.covariance.n_nested)
    )


def keeps_residuals(fit: ReducedForm) -> bool:
    return residual_share(fit) >= LEAST_SHARE


def lost_residuals(fit: ReducedForm, what: str) -> Unavailable | None:
    """Why a statistic that is built on first-stage residuals means nothing, if it does not."""
    if keeps_residuals(fit):
        return None if has_enough_clusters(fit) else singular(fit, what)
    return Unavailable(
        "singular",
        f"{what} is unavailable, because its covariance is singular or nearly so: the instruments "
        "vary only between a few clusters or rows, as judge dummies clustered by judge do, so "
        "the first stage's residuals cancel within them and even noise would look strong.",
        "Cluster at the level at which the instrument was assigned, such as the case.",
    )


def negative_variance(fit: Fit, what: str) -> Unavailable:
    return Unavailable(
        "singular",
        f"{what} is unavailable, because the {fit.estimator.label} estimate has no positive "
        "variance here.",
        "Use method='fuller', or clr_test.",
    )


def crowded(fit: ReducedForm) -> bool:
    if not fit.covariance.covers_controls:
        return False
    return is_crowded(fit.moments.n_controls, fit.moments.nobs, fit.covariance.n_nested)


def crowding_share(fit: ReducedForm) -> float:
    return (fit.moments.n_controls - fit.covariance.n_nested) / fit.moments.nobs


def crowding_factor(fit: ReducedForm) -> float:
    """What mends a statistic that counts all n rows as degrees of freedom, where that matters."""
    if not crowded(fit):
        return 1.0
    calibration = fit.calibration
    return 1 - crowding_share(fit) if calibration is None else calibration.after_controls


def crowding_notes(fit: ReducedForm, effect: str | None) -> list[str]:
    """For the methods with that fault which no factor mends."""
    if effect is None or not crowded(fit):
        return []
    note = (
        f"Controls and absorbed effects use up {crowding_share(fit):.0%} of the rows, so {effect}"
    )
    if crowding_share(fit) > _OVERCROWDED:
        _checks.warn(note)
    return [note]


def titled(fit: ReducedForm, test: str) -> str:
    """The name of a test, with that of the covariance if it is robust."""
    return f"{test}: {fit.covariance.for_tests.label}" if fit.covariance.robust else test


def position(name: object, names: Sequence[str]) -> int:
    if name is None and len(names) == 1:
        return 0
    if not isinstance(name, str) or name not in names:
        problem = "Pass name=" if name is None else f"{name!r} is not an endogenous regressor. Name"
        raise ValueError(f"{problem} one of: {', '.join(names)}.")
    return list(names).index(name)


def named_in(beta0: object) -> list[str]:
    """The coefficients that a dict or a Series names."""
    keys = list(beta0.keys()) if hasattr(beta0, "keys") else []
    return keys if all(isinstance(key, str) for key in keys) else []


def read_null(beta0: object, names: Sequence[str]) -> tuple[list[int], Array]:
    """The positions of the coefficients under test, and their values."""
    if named_in(beta0) or (isinstance(beta0, dict) and not beta0):
        given = {position(name, names): value for name, value in dict(beta0).items()}  # type: ignore[call-overload]
    else:
        values = np.array(beta0, dtype=object)
        given = dict(enumerate(values if values.ndim else [beta0] * len(names)))
        given = given if len(given) == len(names) else {}
    if not given:
        raise ValueError(
            f"beta0 must be a number, a value for each of {', '.join(names)}, or a dict that names "
            "some of them."
        )
    tested = sorted(given)
    values = np.array([_checks.number(given[j], "beta0") for j in tested])
    if abs(values).max() > 1e50:
        raise ValueError("beta0 must be at most 1e50 in size.")
    return tested, values


def describe_null(names: Sequence[str], tested: Sequence[int], values: Array) -> str:
    return ", ".join(f"{names[j]} = {value:g}" for j, value in zip(tested, values, strict=True))
