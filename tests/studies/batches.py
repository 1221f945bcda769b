"""The tests of many outcomes at once, on the instruments and the calibration of one fit."""

from dataclasses import replace

import numpy as np

from weakiv._estimators.known import Known
from weakiv._inference.statistics import robust
from weakiv._questions.shared.forms import Form, default_form


def with_outcomes(res, outcomes):
    """The fit, with the sums and meats of a batch of [y, x], shaped (samples, 2, rows)."""
    fit = res._fit
    design = fit.design
    variables = outcomes * design.root_weights
    if design.absorber is not None:
        variables = design.absorber.remove(variables)
    variables = variables - design.expand(design.coordinates(variables, design.layout.controls))
    meats = fit.covariance.meats(variables, design.instruments)
    known = Known(dict(zip(("score", "companion"), meats, strict=False)), fit.calibration)
    sums = (variables @ design.instruments.values.T).swapaxes(-1, -2)
    return replace(fit, stored_sums=sums, known=known, held=None)


def batch_pvalues(fit, test, beta0, form=None):
    """A p-value for each sample of `with_outcomes`. NaN marks a test that would be refused."""
    adjusted = Form(fit, "adjusted").readings()
    name = form or default_form(fit)
    readings = adjusted if name == "adjusted" else Form(fit, name).readings()
    if form is None:
        readings = readings._replace(companion=adjusted.companion)
    refused = adjusted.companion is None and fit.calibration.companion is not None
    if not readings.present or (name == "adjusted" and refused):
        return np.full(len(fit.sums), np.nan)
    weights = np.array([[1, -beta0], [0, 1]])
    return readings.pvalue(test, lambda scores: robust(scores.combine(weights)))
