"""Conditions and wording that several analyses share."""

from collections.abc import Sequence

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.moments import Scores
from weakiv._estimators.fit import Fit

FORMS = ("score", "wald")
FEW_CLUSTERS = 30
# At these shares of the rows, a 5% test with three instruments has a size of 6% and of 20%.
_CROWDED, _OVERCROWDED = 0.05, 0.40


def require_noise(fit: Fit) -> None:
    if fit.exact_fit:
        raise ValueError(
            "The regressors and instruments fit the outcome exactly, so there is no error to test "
            "against. Check that the outcome is not computed from them, and that rows are enough."
        )


def require_one_regressor(fit: Fit, what: str) -> None:
    require_noise(fit)
    if fit.moments.n_endogenous > 1:
        available = "ar_test and k_test for all coefficients jointly"
        if not fit.covariance.robust:
            available += ", or ar_test, clr_test and their sets for some of them"
        raise ValueError(
            f"{what} needs one endogenous regressor, but the model has "
            f"{fit.moments.n_endogenous}. Use {available}."
        )


def has_enough_clusters(fit: Fit) -> bool:
    """With no more clusters than instruments, a robust statistic is constant or undefined."""
    return min(fit.covariance.n_clusters, default=np.inf) > fit.moments.n_instruments


def singular(fit: Fit, what: str) -> ValueError:
    k, clusters = fit.moments.n_instruments, fit.covariance.n_clusters
    if not clusters:
        return ValueError(
            f"{what} is unavailable, because its covariance is singular. Some instrument varies in "
            "too few rows: drop it, or merge rare categories."
        )
    return ValueError(
        f"{what} is unavailable, because its covariance is singular or not positive definite with "
        f"{min(clusters)} clusters for {k} instrument{'s' * (k > 1)}. Use fewer instruments or "
        f"more clusters{', or cluster one way' * (len(clusters) > 1)}."
    )


def negative_variance(fit: Fit, what: str) -> ValueError:
    return ValueError(
        f"{what} is unavailable, because the {fit.estimator.label} estimate has no positive "
        "variance here. Use method='fuller', or clr_test."
    )


def robust_scores(fit: Fit, form: str, what: str) -> Scores | None:
    """The scores in the form asked for, or None after a nonrobust fit."""
    form = _checks.choice(form, FORMS, "form")
    require_noise(fit)
    if not has_enough_clusters(fit):
        raise singular(fit, what)
    return fit.scores(form) if fit.covariance.robust else None


def cluster_notes(fit: Fit, form: str = "score") -> list[str]:
    clusters = fit.covariance.n_clusters
    if min(clusters, default=np.inf) >= FEW_CLUSTERS:
        return []
    effect = "are cautious" if form.lower() == "score" else "over-reject"
    note = f"With {min(clusters)} clusters, robust tests in {form.lower()} form {effect}."
    if len(clusters) == 1 and fit.moments.n_endogenous == 1:
        note += " bootstrap() gives the wild cluster bootstrap, which is more accurate."
    return [note]


def crowding_notes(fit: Fit, effect: str) -> list[str]:
    """For the methods that, by convention, count all n rows as degrees of freedom."""
    share = (fit.moments.n_controls - fit.covariance.n_nested) / fit.moments.nobs
    if share <= _CROWDED or fit.moments.n_controls < 10:
        return []
    note = f"Controls and absorbed effects use up {share:.0%} of the rows, so {effect}"
    if share > _OVERCROWDED:
        _checks.warn(note)
    return [note]


def robust_notes(fit: Fit, form: str) -> list[str]:
    """What can mislead in AR, K, CLR and their sets under a robust covariance."""
    notes = cluster_notes(fit, form)
    if fit.covariance.robust and form.lower() == "score":
        notes += crowding_notes(
            fit, "robust tests in score form over-reject. Use bootstrap() or form='wald'."
        )
    return notes


def position(name: object, names: Sequence[str]) -> int:
    if name is None and len(names) == 1:
        return 0
    if not isinstance(name, str) or name not in names:
        problem = "Pass name=" if name is None else f"{name!r} is not an endogenous regressor. Name"
        raise ValueError(f"{problem} one of: {', '.join(names)}.")
    return list(names).index(name)


def read_null(beta0: object, names: Sequence[str]) -> tuple[list[int], Array]:
    """The positions of the coefficients under test, and their values."""
    if hasattr(beta0, "keys") and all(isinstance(key, str) for key in beta0.keys()):  # noqa: SIM118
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
