"""The tests of the over-identifying restrictions, all together or some of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.overid import OVERID_BOOTSTRAPS, overid_draws
from weakiv._bootstrap.pvalues import upper_tail
from weakiv._covariances.independent import HC0
from weakiv._designs.moments import Scores
from weakiv._designs.recast import Recast
from weakiv._estimators.fit import Fit
from weakiv._estimators.known import Known
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference.overid import ESTIMATORS, c_statistic, homoskedastic_overid, robust_overid
from weakiv._inputs.sample import Sample
from weakiv._parallel import Runner
from weakiv._questions.shared import common
from weakiv._questions.shared.bootstrap_options import (
    Drawing,
    degenerate_notes,
    enumeration_notes,
    make_engine,
    require_one_way,
)
from weakiv._questions.shared.forms import choose_form
from weakiv._questions.shared.test_result import TestResult, chi2_result
from weakiv._questions.shared.weakness import judge_strength
from weakiv._refusals import Unavailable
from weakiv._report.wording import listing

LABELS = {
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr": "LR",
    "lr_linear": "Linearised LR",
    "lr_fuller": "Fuller LR",
    "hansen": "Hansen J",
}


def default_statistic(fit: Fit) -> str:
    return "hansen" if fit.covariance.robust else fit.estimator.overid_statistic


def _uncorrected(fit: Fit, name: str) -> float:
    if fit.covariance.robust:
        return float(robust_overid(name, fit.moments, fit.scores("score")))
    return float(homoskedastic_overid(name, fit.moments))


def _crowding_correction(fit: Fit, name: str) -> float:
    """Return the multiplier of a statistic that ignores the rows that many controls use up.

    Basmann's statistic and the linearised LR allow for them, and DM15's (49) needs no scale.
    """
    if fit.covariance.robust:
        counts_all_rows = name == "hansen"
    else:
        counts_all_rows = name not in ("basmann", "lr_linear")
    return common.crowding_factor(fit) if counts_all_rows else 1.0


def asymptotic_overid(fit: Fit, name: str) -> float:
    # GMM and CUE have already minimised a J of their own.
    own = name == "hansen" and not np.isnan(fit.criterion)
    return _crowding_correction(fit, name) * (fit.criterion if own else _uncorrected(fit, name))


def _weak_notes(fit: Fit, bootstrap: str | None, name: str) -> list[str]:
    favoured = bootstrap in ("LIML-ER", "F1-ER") and name.startswith("lr")
    if favoured or not judge_strength(fit, like_liml=False).weak:
        return []
    note = (
        "The instruments are weak, so asymptotic tests can be far off: Sargan's and its kin may "
        "over-reject severely, and LR under-rejects."
    )
    if fit.moments.n_endogenous == 1:
        note += (
            " Davidson and MacKinnon (2015) favour statistic='lr_fuller' with bootstrap='F1-ER', "
            "or 'lr' with 'LIML-ER'."
        )
    return [note]


def overid_test(
    fit: Fit, statistic: str | None, bootstrap: str | None, drawing: Drawing, runner: Runner
) -> TestResult:
    name = default_statistic(fit) if statistic is None else statistic
    name = _checks.choice(name, ESTIMATORS, "statistic")
    if bootstrap is not None:
        bootstrap = _checks.choice(bootstrap, OVERID_BOOTSTRAPS, "bootstrap")
    df = fit.moments.n_restrictions
    if not df:
        raise Unavailable(
            "instruments",
            "The model is exactly identified, so it has no over-identifying restriction to test.",
            "That takes more instruments than endogenous regressors.",
        )
    what = "The over-identification test"
    choose_form(fit, "score", what)
    engine = None
    if bootstrap is not None:
        common.require_one_regressor(fit, "The bootstrap")
        instead = "overid_test() without a bootstrap"
        require_one_way(fit, "The bootstrap of over-identification", instead)
        engine = make_engine(fit, drawing, runner, instead)
        if engine.scheme.errors == "wild" and not fit.covariance.robust:
            # DM15 pairs wild errors with its robust statistic.
            engine = replace(engine, fit=replace(engine.fit, covariance=HC0, known=Known()))
    tested = engine.fit if engine else fit
    if name == "hansen" and not tested.covariance.robust:
        raise Unavailable(
            "covariance",
            "Hansen's J needs a robust fit, such as cov_type='HC1'.",
            "After a nonrobust one, use statistic='sargan', which is what J then becomes.",
        )
    if name != "hansen" and fit.covariance.robust and engine is None:
        raise Unavailable(
            "covariance",
            f"The {LABELS[name]} statistic is not chi-square under a robust covariance.",
            "Use statistic='hansen', or pass bootstrap='F1-ER' for its wild bootstrap.",
        )
    # The draws are of the two-step J, so after CUE the sample's must be too.
    value = asymptotic_overid(replace(tested, criterion=np.nan) if engine else tested, name)
    if np.isnan(value):
        raise common.singular(fit, what)
    title, null = f"{LABELS[name]} test of over-identification", "all the instruments are valid"
    result = chi2_result(title, null, value, df, _weak_notes(fit, bootstrap, name))
    if engine is None or bootstrap is None:
        return result
    return _with_bootstrap(result, engine, name, bootstrap)


def _with_bootstrap(result: TestResult, engine: Engine, name: str, bootstrap: str) -> TestResult:
    """Give the asymptotic test's result the p-value of a bootstrap."""
    draws, scheme = overid_draws(engine, [name], bootstrap)[0], engine.scheme
    pvalue = float(upper_tail(np.array(_uncorrected(engine.fit, name)), draws))
    distribution = f"{bootstrap} bootstrap, {scheme.reps} draws, {scheme.label} errors"
    notes = [*result.notes, *degenerate_notes(np.isnan(draws)), *enumeration_notes(engine)]
    if engine.fit.covariance.robust and name != "hansen":
        title = f"Robust test of over-identification ({ESTIMATORS[name].label} residuals)"
        result = replace(result, name=title, asymptotic_pvalue=np.nan)
        notes.append("Statistic (49) of Davidson and MacKinnon (2015) has no asymptotic p-value.")
    return replace(result, pvalue=pvalue, distribution=distribution, notes=tuple(notes))


def c_test(
    fit: Fit, suspects: list[int], title: str, null: str, notes: Sequence[str]
) -> TestResult:
    """Test the moments of these columns: controls, instruments or endogenous regressors."""
    layout = fit.design.layout
    controls = [j for j in layout.control_columns if j not in suspects]
    trusted = [j for j in layout.instrument_columns if j not in suspects]
    regressors = [*(j for j in suspects if j < layout.controls), *layout.endogenous_columns]
    if len(trusted) < len(regressors):
        raise Unavailable(
            "instruments",
            f"Without the suspects the model is not identified: {len(trusted)} instruments are "
            f"left for {len(regressors)} regressors.",
            "Name fewer, or use overid_test().",
        )
    design = Recast(fit.design, controls, [*trusted, *suspects], regressors)
    reduced, moments = ReducedForm.of(design, fit.covariance), design.moments
    if fit.covariance.robust:
        scores = reduced.scores("score")
    else:  # as in Sargan's statistic, the variance is the SSR over n
        identity = np.eye(moments.n_instruments)[:, :, None, None]
        scores = Scores(design.sums, identity * moments.total / moments.nobs)
    value = c_statistic(moments, scores, len(trusted)) * common.crowding_factor(fit)
    if np.isnan(value) or not common.has_enough_clusters(reduced):
        raise common.singular(reduced, "The C test")
    df = moments.n_instruments - len(trusted)
    return chi2_result(common.titled(fit, title), null, value, df, notes)


def suspect_test(fit: Fit, sample: Sample, suspect: Any, others_given: bool) -> TestResult:
    if others_given:
        raise ValueError("The C test has no other statistic and no bootstrap. Pass suspect alone.")
    common.require_noise(fit)
    names, suspects = (*sample.controls, *sample.instruments), set()
    listed = list(suspect) if pd.api.types.is_list_like(suspect) else [suspect]
    for term in listed or [None]:
        # A factor's name stands for all its dummies.
        found = {j for j, name in enumerate(names) if name == term or name.startswith(f"{term}[")}
        if not found:
            raise ValueError(
                f"suspect must name instruments or controls, not {term!r}. The instruments are "
                f"{listing(sample.instruments)}."
            )
        suspects |= found
    null = f"{listing(listed)} {'is' if len(listed) == 1 else 'are'} valid, if the others are"
    notes = []
    if judge_strength(fit, like_liml=False).weak:
        notes.append("The instruments are weak, so this asymptotic test can be far off.")
    return c_test(fit, sorted(suspects), "C test of suspect instruments", null, notes)
