"""How a fit depends on each of its rows or clusters."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.omitted.base import Groups
from weakiv._estimators.fit import Fit
from weakiv._estimators.omitted import estimates_without
from weakiv._inputs.sample import Sample
from weakiv._questions.influence.groups import read_groups
from weakiv._questions.influence.omitted_tests import Tester, figures_of
from weakiv._questions.influence.result import N_SHOWN, Influence, Tests
from weakiv._questions.shared.forms import FORMS, default_form
from weakiv._report.wording import counted

# A frame has every cluster's robust tests unless they would take longer than this.
_SECONDS_FOR_CLUSTERS = 120.0


def _shares(fit: Fit, groups: Groups) -> Array:
    design = groups.design
    if fit.estimator.uses_instruments:
        return groups.sums(design.instruments.squares) / design.layout.instruments
    regressors = design.to_beta.T @ design.outcomes[1:]
    return groups.sums((regressors**2).mean(axis=0))


def _notes(fit: Fit, sample: Sample, groups: Groups, params: Array, unit: str) -> list[str]:
    m = fit.moments.n_endogenous
    variation = "instruments" if fit.estimator.uses_instruments else "regressors"
    notes = [f"The share is that of the {variation}' variation, after the controls."]
    if fit.estimator.uses_instruments:
        if m == 1:
            notes.append(f"AR tests {sample.endogenous[0]} = 0.")
        else:
            notes.append(
                "AR tests that all the endogenous coefficients are zero. Each F is the "
                "regressor's own, which can be large when the regressors are weak jointly."
            )
    estimable = params[~np.isnan(params[:, -m:]).any(axis=1)]
    if n_lost := int(np.isnan(estimable).any(axis=0).sum()):
        notes.append(
            f"Controls that are not identified without some {unit}, and are NaN there: {n_lost:,}."
        )
    if sample.frequency and groups.are_rows:
        notes.append("A row leaves with all the observations that its frequency counts.")
    return notes


def get_influence(fit: Fit, sample: Sample, given: Any) -> Influence:
    design = fit.design
    design.require_rows("Influence", "Use a pandas frame, such as data.compute() gives")
    codes, labels, notes = read_groups(fit, sample, given)
    groups, unit = Groups(design, codes), "row" if codes is None else "cluster"
    estimates = estimates_without(groups, fit.estimator, fit.covariance, "Influence")
    left_out = counted(groups.count, unit)
    if codes is not None and labels.name is not None:
        left_out += f" of {labels.name}"
    facts = [("Method", fit.estimator.label), ("Left out in turn", left_out)]

    tests, m = None, fit.moments.n_endogenous
    if fit.estimator.uses_instruments:
        form, tester = default_form(fit), Tester(fit, groups, estimates)
        tests = Tests(
            form,
            *figures_of(fit, form),
            f=np.full((groups.count, m), np.nan),
            pvalues=np.full((groups.count, len(FORMS)), np.nan),
            done=np.zeros(groups.count, dtype=bool),
            tester=tester,
        )
        follows = fit.covariance.for_tests.label
        facts.append(("F and AR", f"{follows}, AR in {form} form" if form else "nonrobust"))

    fitted = (*sample.controls, *sample.endogenous)
    order = pd.Index(fitted).get_indexer(sample.regressors)
    influence = Influence(
        notes=(*notes, *_notes(fit, sample, groups, estimates.params, unit)),
        _labels=labels,
        _unit=unit,
        _facts=tuple(facts),
        _names=sample.regressors,
        _endogenous=sample.endogenous,
        _params=fit.params[order],
        _params_without=estimates.params[:, order],
        _scales=np.sqrt(abs(np.diag(fit.bread)[-m:])),
        _nobs=groups.nobs + groups.n_singletons,
        _shares=_shares(fit, groups),
        _tests=tests,
    )
    if tests is not None:
        budget = _checks.FEW_SECONDS if groups.are_rows else _SECONDS_FOR_CLUSTERS
        affordable = np.cumsum(tester.seconds[influence._ranking()]) <= budget
        tests.n_default = max(int(affordable.sum()), N_SHOWN)
    return influence
