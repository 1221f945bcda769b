"""The bootstrap tests of the coefficient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._analysis import common
from weakiv._analysis.coefficient import reference
from weakiv._analysis.drawing import degenerate_notes, enumeration_notes, make_engine
from weakiv._bootstrap.coefficient import CoefficientBootstrap, observed
from weakiv._bootstrap.process import RECIPES, imposes_null
from weakiv._bootstrap.pvalues import TESTS, Outcomes, bootstrap_pvalue
from weakiv._estimators.fit import Fit
from weakiv._inference.statistics import Statistics
from weakiv._outputs.bootstrap_results import LABELS, BootstrapResults
from weakiv._parallel import Runner

METHODS = (*RECIPES, "pairs", "WRE", "WREC")


def read_method(method: str, errors: str) -> tuple[str, str]:
    """The process and the errors, given that a leading W asks for wild ones."""
    method = _checks.choice(method, METHODS, "method")
    if not method.startswith("W"):
        return method, errors
    if str(errors).lower() not in ("auto", "wild"):
        raise ValueError(f"{method} has wild errors. For errors={errors!r}, use {method[1:]!r}.")
    return method[1:], "wild"


def _method_notes(bootstrap: CoefficientBootstrap, beta0: float) -> list[str]:
    notes = []
    if not imposes_null(bootstrap.method):
        notes.append(
            "These draws are centred on the estimate, not on the null, and are unreliable with "
            "weak instruments. Prefer method='REC'."
        )
    if bootstrap.method == "pairs":
        notes.append(
            "AR, K, LR and CLR have no pairs p-value: they need draws in which all the moment "
            "conditions hold, and resampled rows do not impose them."
        )
        notes += common.crowding_notes(bootstrap.engine.fit, "the draws are too spread out.")
    elif bootstrap.process(beta0).gain == 0:
        notes.append(
            "REC's correction shrank the first stage to zero, so the instruments are irrelevant in "
            "the draws. They are very weak in the sample."
        )
    return notes


def bootstrap(
    fit: Fit,
    names: Sequence[str],
    wald_pvalue: Any,
    method: str,
    beta0: object,
    runner: Runner,
    errors: str,
    **drawing: Any,
) -> BootstrapResults:
    """``wald_pvalue`` turns a t statistic into the fit's asymptotic p-value."""
    method, errors = read_method(method, errors)
    instead = "clr_test or ar_test"
    engine = make_engine(fit, runner, instead, errors=errors, pairs=method == "pairs", **drawing)
    beta0, k = float(common.read_null(beta0, names)[1][0]), fit.moments.n_instruments
    sample = Outcomes(*(values[0] for values in observed(fit, np.array([beta0]))))
    if not common.has_enough_clusters(fit):
        sample = Outcomes(sample.wald, *np.full(4, np.nan))
    resampler = CoefficientBootstrap(engine, method)
    draws, notes = resampler.draws(beta0), _method_notes(resampler, beta0)
    with np.errstate(invalid="ignore"):
        pvalues = np.array([bootstrap_pvalue(test, sample, draws, k) for test in TESTS])
    statistics = np.array([sample.wald, sample.ar / k, sample.k, sample.lr, sample.lr])
    null, others = reference(fit), Statistics(*sample[1:])
    asymptotic = [wald_pvalue(sample.wald), *(null.pvalue(test, others) for test in TESTS[1:])]

    attempted = range(1 if method == "pairs" else len(TESTS))
    if absent := [LABELS[TESTS[j]] for j in attempted if np.isnan(pvalues[j])]:
        cause = (
            common.negative_variance if absent == ["Wald"] and fit.kappa > 1 else common.singular
        )
        error = cause(fit, f"The bootstrap of {', '.join(absent)}")
        if len(absent) == len(attempted):
            raise error
        notes.append(str(error))
    defined = [values for values, p in zip(draws[:4], pvalues, strict=False) if not np.isnan(p)]
    notes += degenerate_notes(np.isnan(np.sum(defined, axis=0)))
    notes += enumeration_notes(engine)
    return BootstrapResults(
        method=method,
        beta0=beta0,
        notes=tuple(notes),
        _name=names[0],
        _scheme=engine.scheme,
        _table={
            "statistic": statistics,
            "pvalue": pvalues,
            "asymptotic_pvalue": np.array(asymptotic),
        },
        _draws=draws._asdict(),
        _fit=fit,
        _runner=runner,
    )
