"""The shares and means of compliers, from fits of the same model to other outcomes.

d is the treatment and z the instrument, both as 0 and 1, and w is the variable to describe.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._covariances.independent import NONROBUST
from weakiv._designs.basis import DenseBasis
from weakiv._designs.identification import identify
from weakiv._estimators.fit import Fit, fit_model
from weakiv._estimators.kclass import TSLS
from weakiv._inputs.arrays.shared_columns import replace_outcome
from weakiv._inputs.other_variables import Variable, read_variables
from weakiv._model import IVModel
from weakiv._questions.summary.verdict import verdict
from weakiv._refusals import Unavailable
from weakiv._report.wording import listing
from weakiv._results.results import IVResults
from weakiv._shared_fits import fit_outcomes
from weakiv._study.complier_results import BY_TREATMENT, TYPES, Compliers
from weakiv._study.fitting import Progress, check_count

_GROUPS = ("sample", *TYPES, *BY_TREATMENT)
# From about this many instruments, TSLS's means lean visibly toward those of the treated.
_MANY_INSTRUMENTS = 10


class _Estimate(NamedTuple):
    value: float = np.nan
    error: float = np.nan


class _Binary(NamedTuple):
    """A variable that takes two values."""

    low: float
    high: float
    is_high: Array

    @staticmethod
    def of(values: Array) -> "_Binary | None":
        low, high = float(values.min()), float(values.max())
        if low == high or not ((values == low) | (values == high)).all():
            return None
        return _Binary(low, high, (values == high).astype(float))


def compliers(results: IVResults, given: Any, names: Mapping[str, Any]) -> Compliers:
    treatment = _binary_treatment(results)
    sample = results._sample
    variables = [] if given is None else read_variables(given, sample, names)
    check_count(len(variables), "Name fewer variables.")
    means = {}
    with Progress(len(variables) + 1) as progress:
        with progress.member("the shares"):
            whole = _Trial(_for_means(results), flipped=None)
            shares = whole.shares()
        progress.advance()
        for variable in variables:
            with progress.member(repr(variable.name)):
                means[variable.name] = whole.describe(variable)
            progress.advance()
    if not variables and whole.z is None:
        raise Unavailable(
            "instruments",
            "Compliers have a share only with one binary instrument.",
            "Pass variables, for their means among compliers.",
        )
    columns = [name for group in _GROUPS for name in (group, f"{group}_se")]
    table = pd.DataFrame(list(means.values()), list(means), [*columns, "nobs"])
    fit = whole.results._fit
    notes = [
        *_meaning_notes(results, whole, treatment),
        *_caution_notes(results, whole),
        *_variable_notes(variables, table, fit.moments.nobs),
    ]
    return Compliers(
        pd.DataFrame(list(shares.values()), list(shares), ["share", "share_se"]),
        sample.endogenous[0],
        f"{fit.estimator.label}, {fit.errors_label}",
        tuple(notes),
        table,
    )


def _binary_treatment(results: IVResults) -> _Binary:
    """The treatment, if the fit has compliers at all."""
    fit, sample = results._fit, results._sample
    if not fit.estimator.uses_instruments:
        raise Unavailable("estimator", "OLS has no compliers.", "Fit with method='tsls'.")
    if len(sample.endogenous) > 1:
        raise Unavailable(
            "regressors",
            f"Compliers need one treatment, but {len(sample.endogenous)} regressors are "
            "endogenous.",
            "Use a model with one binary endogenous regressor.",
        )
    fit.design.require_rows("A description of compliers", "Use a pandas DataFrame")
    treatment = _Binary.of(fit.design.as_given(fit.design.n_exogenous))
    if treatment is None:
        (name,) = sample.endogenous
        raise Unavailable(
            "data",
            f"Compliers need a binary treatment, but {name!r} takes more than two values.",
            f"Use a model whose treatment is a dummy, such as I({name} > c) for a threshold c.",
        )
    if fit.constant is None and not sample.effects:
        raise Unavailable(
            "data",
            "Without an intercept, the first stage is no difference in the rates of treatment, so "
            "it does not describe compliers.",
            "Fit with an intercept.",
        )
    return treatment


def _for_means(results: IVResults) -> IVResults:
    """The same model by TSLS, or by its jackknife. Other estimators average no groups' means."""
    fit = results._fit
    if fit.estimator.leaves_out or fit.estimator.method == "tsls":
        return results
    covariance = fit.covariance if fit.covariance.robust else NONROBUST.bound(fit.design)
    tsls = fit_model(fit.design, TSLS, covariance)
    return IVResults._of(results.model, tsls, results.use_t)


def _with_dummy_treatment(results: IVResults) -> IVResults:
    """The same fit with its treatment as 0 and 1, so that no result depends on the coding."""
    fit, sample, treatment = results._fit, results._sample, _binary_treatment(results)
    if (treatment.low, treatment.high) == (0, 1):
        return results
    # The dummy enters as the outcome, and a copy of that column then becomes the regressor.
    recoded = replace_outcome(sample, sample.outcome, treatment.is_high)
    columns = recoded.columns[[*range(fit.design.n_exogenous), -1, -1]]
    recoded = replace(recoded, columns=columns)
    outcome = fit.design.as_given(fit.design.layout.outcome_column)
    recoded, design = identify(replace_outcome(recoded, sample.outcome, outcome))
    found = fit_model(design, fit.estimator, fit.covariance.bound(design))
    return IVResults._of(IVModel._of(recoded, design), found, results.use_t)


class _Trial:
    """A fit on one set of rows. ``z`` is None unless it has one binary instrument.

    A ``flipped`` instrument is 1 at its lower value. By default it is flipped if that raises the
    treatment.
    """

    def __init__(self, results: IVResults, flipped: bool | None) -> None:
        self.results = _with_dummy_treatment(results)
        design = self.results._fit.design
        self.d = design.as_given(design.n_exogenous)
        self.weights = design.root_weights**2
        if design.copies is not None:  # a singleton is no part of the fit
            self.weights = np.where(design.copies > 0, self.weights, 0)
        self.z: Array | None = None
        self.flipped = False
        self._step = 1.0  # the change in the instrument as given, when z goes from 0 to 1
        self.instrument = _Binary.of(design.as_given(design.layout.controls))
        if design.layout.instruments == 1 and self.instrument is not None:
            slope = design.coefficients_on(design.n_exogenous)[-1, 0]
            self.flipped = bool(slope < 0) if flipped is None else flipped
            self.z, self._step = self.instrument.is_high, self.instrument.high - self.instrument.low
            if self.flipped:
                self.z, self._step = 1 - self.z, -self._step

    def _fit_of(self, outcome: Array) -> Fit:
        return self._results_of(outcome)._fit

    def _results_of(self, outcome: Array) -> IVResults:
        # These outcomes are often constant in a cell, which would warn of the controls' variances.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return next(fit_outcomes(self.results, {"the variable": outcome}))

    def _effect_of_z(self, fit: Fit, on_treatment: bool = False) -> _Estimate:
        """z's coefficient in the reduced form of a fit's outcome, or in its first stage."""
        design = fit.design
        on_x, on_y = design.coefficients_on(design.n_exogenous)[-1]
        weights = np.array([0, 1] if on_treatment else [1, fit.moments.offset[0]])
        variance = weights @ fit.scores("wald").meat[0, 0] @ weights
        # The meat is that of the instrument scaled to length one.
        scale = design.orthonormal(design.layout.controls, design.n_exogenous)[0, -1]
        error = abs(self._step * scale) * _root(variance)
        return _Estimate(float(self._step * (on_x if on_treatment else on_y)), error)

    def _markers(self) -> dict[str, Array]:
        """For the two other types, the variable whose first stage is the type's share."""
        if self.z is None:
            return {}
        return {"always_takers": self.d * (self.z - 1), "never_takers": (1 - self.d) * self.z}

    def _share_of(self, marker: Array) -> _Estimate:
        return self._effect_of_z(self._fit_of(marker)) if marker.any() else _Estimate(0)

    def shares(self) -> dict[str, _Estimate]:
        found = dict.fromkeys(TYPES, _Estimate())
        if self.z is not None:
            found["compliers"] = self._effect_of_z(self.results._fit, on_treatment=True)
        for name, marker in self._markers().items():
            found[name] = self._share_of(marker)
        return found

    def describe(self, variable: Variable) -> dict[str, float]:
        """A row of the table, from the rows that have the variable."""
        trial, values = self, variable.values
        if np.isnan(values).any():
            fewer = self._results_of(values)
            used = fewer._sample.rows.keep[self.results._sample.rows.keep]
            trial, values = _Trial(fewer, self.flipped), values[used]
        row: dict[str, float] = {"nobs": trial.results._fit.moments.nobs}
        for group, (value, error) in trial._means(values).items():
            row |= {group: value, f"{group}_se": error}
        return row

    def _means(self, values: Array) -> dict[str, _Estimate]:
        found = dict.fromkeys(_GROUPS, _Estimate())
        found["sample"] = self._sample_mean(values)
        # The jackknife is not indifferent to the outcome's origin, so w is centred.
        centre = found["sample"].value
        w = values - centre
        treated_weight = 0.5 if self.z is None else np.average(self.z, weights=self.weights)
        multipliers = {
            "compliers": self.d - 1 + treated_weight,
            "treated_compliers": self.d,
            "untreated_compliers": self.d - 1,
        }
        for group, multiplier in multipliers.items():
            fit = self._fit_of(w * multiplier)
            error = 0.0 if fit.exact_fit else float(fit.beta_se[0])
            found[group] = _Estimate(centre + float(fit.beta[0]), error)
        balance = self._fit_of(w)
        if not balance.exact_fit:  # a control is balanced by construction
            found["gap"] = _Estimate(float(balance.beta[0]), float(balance.beta_se[0]))
        for group, marker in self._markers().items():
            mean, error = self._mean_of_type(w, marker)
            found[group] = _Estimate(centre + mean, error)
        return found

    def _mean_of_type(self, w: Array, marker: Array) -> _Estimate:
        """TSLS of w t on t, as a ratio of reduced forms, which exist however small the type is."""
        share = self._share_of(marker).value
        if abs(share) < 1e-12:
            return _Estimate()
        mean = self._effect_of_z(self._fit_of(w * marker)).value / share
        of_residual = self._effect_of_z(self._fit_of((w - mean) * marker))
        return _Estimate(mean, of_residual.error / abs(share))

    def _sample_mean(self, values: Array) -> _Estimate:
        """The regression on a constant alone, under the fit's weights and covariance."""
        fit, total = self.results._fit, self.weights.sum()
        mean, nobs = float(np.average(values, weights=self.weights)), fit.moments.nobs
        residuals = np.sqrt(self.weights) * (values - mean)
        if not fit.covariance.covers_controls:
            return _Estimate(mean)
        if not fit.covariance.robust:
            return _Estimate(mean, _root(residuals @ residuals / (nobs - 1) / total))
        leverage = self.weights / total
        if fit.design.copies is not None:
            leverage = leverage / np.maximum(fit.design.copies, 1)
        constant = DenseBasis(np.sqrt(self.weights / total)[None])
        covariance = replace(fit.covariance, n_nested=0)
        meat = covariance.adjusted_meat(residuals[None], constant, nobs, 1, lambda: leverage)
        return _Estimate(mean, _root(meat.item() / total))


def _root(variance: float) -> float:
    return float(np.sqrt(variance)) if variance >= 0 else np.nan


def _meaning_notes(results: IVResults, whole: _Trial, treatment: _Binary) -> list[str]:
    """Say whose means these are."""
    fit, sample = results._fit, results._sample
    notes = [
        "Standard errors are in parentheses. The means assume that the instruments move everyone's "
        "treatment the same way, and that the variables were fixed before them. The gap between "
        "treated and untreated compliers is then zero, so it is a test of balance."
    ]
    if (treatment.low, treatment.high) != (0, 1):
        notes.append(f"The treated are those whose {sample.endogenous[0]} is {treatment.high:g}.")
    if whole.flipped and whole.instrument is not None:
        notes.append(
            "The first stage is negative, so the instrument was flipped: compliers are treated "
            f"when {sample.instruments[0]} is {whole.instrument.low:g}, and only then."
        )
    if whole.z is None:
        cause = "several instruments" if len(sample.instruments) > 1 else "a many-valued instrument"
        notes.append(
            f"With {cause}, each step in the predicted treatment has compliers of its own. A mean "
            "averages those groups with the weights that the estimate gives their effects, so it "
            "is that of no single group, and there are no shares."
        )
    if len(sample.controls) > 1 or sample.effects:
        notes.append(
            "With controls or effects, each cell of them is weighted by the instruments' variance "
            "in it, as in the estimate. So these are not the plain shares and means of all "
            "compliers, and a weight can be negative unless the controls are saturated."
        )
    if whole.results._fit.estimator != fit.estimator:
        notes.append(
            f"The means are by TSLS, because {fit.estimator.label} is no average over compliers."
        )
    return notes


def _caution_notes(results: IVResults, whole: _Trial) -> list[str]:
    fit, notes = whole.results._fit, []
    judged = verdict(fit, whole.results._sample)
    if judged.weak:
        notes.append(
            "The first stage is weak, so the compliers' means may be far off and their errors too "
            "small."
        )
    if not fit.estimator.leaves_out and fit.moments.n_instruments >= _MANY_INSTRUMENTS:
        notes.append(
            "With many instruments TSLS is biased, and finds gaps that are not there. Fit with "
            "method='ujive'."
        )
    if not fit.covariance.robust:
        notes.append(
            "The errors are nonrobust, as the fit's are, but these regressions are "
            "heteroskedastic by construction. Fit with cov_type='HC1'."
        )
    if fit.covariance.by_jackknife:
        notes.append(
            "The errors of the compliers' means and of the gap are CR3. Those of the shares and "
            "of the other means are the usual clustered ones."
        )
    if not fit.covariance.covers_controls:
        notes.append(f"cov_type={fit.covariance.name!r} gives no error for the sample's mean.")
    return notes


def _variable_notes(variables: Sequence[Variable], table: pd.DataFrame, nobs: int) -> list[str]:
    notes, counts = [], table["nobs"]
    if fewer := [f"{name} ({count:,})" for name, count in counts.items() if count < nobs]:
        notes.append(f"These variables use only the rows that have them: {listing(fewer)}.")
    if table["compliers_se"].isna().any():
        notes.append("Some errors are missing, because their covariance is not positive definite.")
    beyond = []
    for name, values, _ in variables:
        means = table.loc[name, ["treated_compliers", "untreated_compliers"]]
        slack = 1e-9 * np.nanmax(abs(values))
        if means.min() < np.nanmin(values) - slack or means.max() > np.nanmax(values) + slack:
            beyond.append(name)
    if beyond:
        notes.append(
            f"A compliers' mean lies outside the range of {listing(beyond)}, and is not clipped. "
            "If that is more than its error explains, the instruments are not valid or not "
            "monotone."
        )
    return notes
