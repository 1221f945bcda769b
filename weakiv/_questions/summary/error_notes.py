"""The warnings and notes on a fit's standard errors."""

import numpy as np

from weakiv import _checks
from weakiv._covariances import cancellation
from weakiv._estimators.fit import Fit
from weakiv._inputs.sample import Sample
from weakiv._report.wording import listing, number


def warn_of_variances(fit: Fit) -> None:
    """Warn of a covariance that gives no usable standard errors."""
    if fit.covariance.by_jackknife and not np.isnan(fit.beta_se).any():
        return  # a sum of squares is never negative, and its NaN have a note of their own
    covariance = fit.covariance
    start = 0 if covariance.covers_controls else len(fit.params) - len(fit.beta)
    cov = fit.cov[start:, start:]
    variances = np.diag(cov)
    cause = "Two-way clustering" if len(covariance.n_clusters) == 2 else covariance.label
    cause = cause if covariance.robust else f"A kappa of {fit.kappa:g}"
    if (variances < 0).any():
        _checks.warn(
            f"{cause} gives negative variances here, whose standard errors are NaN: the covariance "
            "is not positive definite."
        )
    elif np.isnan(cov).any():
        _checks.warn(
            "The scores cancel within each cluster or row, so some standard errors are NaN. "
            "An instrument must vary over more clusters or rows than it does here."
        )
    elif not covariance.definite and variances.all():
        correlations = cov / np.sqrt(np.outer(variances, variances))
        if np.linalg.eigvalsh(correlations)[0] < -1e-8:
            _checks.warn(
                f"{cause} gives a covariance that is not positive definite here, so joint Wald "
                f"tests are unreliable. {covariance.remedy}"
            )


def cancellation_notes(fit: Fit, sample: Sample) -> list[str]:
    """Name the coefficients whose scores cancel, the endogenous ones first."""
    names = [*sample.controls, *sample.endogenous]
    positions = sorted(fit.cancelled, key=lambda j: j < len(sample.controls))
    if not positions:
        return []
    listed = listing([names[j] for j in positions], most=6)
    return [
        f"The fit itself removes over {1 - cancellation.LEAST_SHARE:.0%} of the robust variance "
        f"of {listed}. Such standard errors are far too small: do not use them or their p-values. "
        "Residuals cancel within a cluster, row or span of dates that holds nearly all of a "
        "regressor's variation, as with a dummy of its own. Absorb dummies that are only controls, "
        "or use smaller clusters or fewer lags if they are valid."
    ]


def jackknife_error_notes(fit: Fit, sample: Sample) -> list[str]:
    """Name the controls that have no CR3 error."""
    if not fit.covariance.by_jackknife:
        return []
    variances = np.diag(fit.cov)[: len(sample.controls)]
    lost = [sample.controls[j] for j in np.flatnonzero(np.isnan(variances))]
    if not lost:
        return []
    return [
        f"CR3 is NaN for the controls that are not identified without some cluster: "
        f"{listing(lost, most=6)}. The other errors hold. Dummies that lie within the clusters can "
        "be absorbed instead."
    ]


def _gmm_notes(fit: Fit, sample: Sample) -> list[str]:
    if not fit.is_gmm_on_few_clusters:
        return []
    note = (
        f"With {min(fit.covariance.n_clusters)} clusters, the intervals of two-step GMM can cover "
        "far less often than they claim, since its errors ignore the noise in the weight matrix."
    )
    if (errors := fit.cr3_errors) is not None:
        pairs = zip(sample.endogenous, errors, strict=True)
        shown = listing([f"{number(error)} for {name}" for name, error in pairs])
        note += f" cov_type='CR3' allows for it, and gives a standard error of {shown}."
    return [note]


def _lee_notes(fit: Fit) -> list[str]:
    if not fit.estimator.heterogeneous:
        return []
    if not fit.moments.n_restrictions:
        return ["With as many instruments as regressors, Lee's (2018) errors are the usual ones."]
    return [
        "The standard errors are Lee's (2018). They hold for the average of effects that TSLS "
        "estimates, even if strong instruments identify different ones. The robust tests and sets "
        "still assume one effect."
    ]


def error_notes(fit: Fit, sample: Sample) -> list[str]:
    """The summary's notes on the standard errors."""
    notes = cancellation_notes(fit, sample) + jackknife_error_notes(fit, sample)
    return notes + _gmm_notes(fit, sample) + _lee_notes(fit)
