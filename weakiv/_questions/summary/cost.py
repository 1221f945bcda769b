"""How long each part of a summary will take, known before it starts.

The estimates count operations, at rates measured on one core of a server. They follow from the
model's sizes alone, so that a summary is the same on every machine and at every call.
"""

import numpy as np

from weakiv._estimators.fit import Fit
from weakiv._estimators.jackknife import moments_wait
from weakiv._estimators.jackknife_cost import moments_seconds
from weakiv._inputs.sample import Sample


def robust_test_seconds(fit: Fit, sample: Sample) -> float:
    """For the F statistics and the tests, with the sets of a single regressor."""
    k, variables = fit.moments.n_instruments, fit.moments.n_endogenous + 1
    if not fit.covariance.robust and variables == 2:  # closed forms in six numbers
        return 0.0
    factoring = 2e-9 * float(k * variables) ** 3
    # A sparse design sums the scores of rows or clusters without writing out the dummies.
    sparse = not isinstance(sample.columns, np.ndarray) and fit.covariance.units() is not None
    if sparse or not fit.covariance.robust:
        return factoring
    return factoring + 1e-10 * sample.columns.shape[1] * float(k * variables) ** 2


def subvector_set_seconds(fit: Fit) -> float:
    """For a set for each of several regressors. Robust sets minimise AR at every point tried."""
    k, m = fit.moments.n_instruments, fit.moments.n_endogenous
    if m == 1 or not fit.covariance.robust:
        return 0.0
    return m**2 * (0.05 + 2e-3 * m * k + 1e-6 * m * float(k) ** 3)


def jackknife_seconds(fit: Fit) -> float:
    """For the jackknife's F, test and set."""
    if fit.held is None:
        return 0.0
    if fit.estimator.leaves_out and not moments_wait(fit.held, fit.covariance):
        return 0.0  # the fit has found them
    return moments_seconds(fit.held, fit.covariance)
