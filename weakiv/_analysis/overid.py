"""The tests of the over-identifying restrictions and of exogeneity."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._analysis import common
from weakiv._analysis.drawing import degenerate_notes, enumeration_notes, make_engine
from weakiv._analysis.first_stage import weakness
from weakiv._bootstrap.overid import OVERID_BOOTSTRAPS, overid_draws
from weakiv._bootstrap.pvalues import upper_tail
from weakiv._covariances.covariance import Covariance
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import TSLS
from weakiv._inference.exogeneity import control_function_f
from weakiv._inference.overid import ESTIMATORS, homoskedastic_overid, robust_overid
from weakiv._outputs.test_result import TestResult
from weakiv._parallel import Runner

LABELS = {
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr": "LR",
    "lr_linear": "Linearised LR",
    "lr_fuller": "Fuller LR",
    "hansen": "Hansen J",
}


def default_statistic(fit: Fit) -> str:
    if fit.covariance.robust:
        return "hansen"
    return {"liml": "lr", "fuller": "lr_fuller"}.get(fit.estimator.method, "sargan")


def asymptotic_overid(fit: Fit, name: str) -> float:
    if fit.covariance.robust:
        return float(robust_overid(name, fit.moments, fit.scores("score")))
    return float(homoskedastic_overid(name, fit.moments))


def crowding_notes(fit: Fit, name: str) -> list[str]:
    if name in ("basmann", "lr_linear"):
        return []
    remedy = "a bootstrap" if fit.covariance.robust else "statistic='basmann' or 'lr_linear'"
    return common.crowding_notes(fit, f"the {LABELS[name]} test over-rejects. Use {remedy}.")


def _weak_notes(fit: Fit, bootstrap: str | None, name: str) -> list[str]:
    favoured = bootstrap in ("LIML-ER", "F1-ER") and name.startswith("lr")
    if favoured or weakness(replace(fit, estimator=TSLS)) is None:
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
    fit: Fit, statistic: str | None, bootstrap: str | None, runner: Runner, **drawing: Any
) -> TestResult:
    name = default_statistic(fit) if statistic is None else statistic
    name, df = _checks.choice(name, ESTIMATORS, "statistic"), fit.moments.n_restrictions
    if not df:
        raise ValueError(
            "The model is exactly identified, so it has no over-identifying restriction to test. "
            "That takes more instruments than endogenous regressors."
        )
    what = "The over-identification test"
    common.robust_scores(fit, "score", what)
    engine = None
    if bootstrap is not None:
        bootstrap = _checks.choice(bootstrap, OVERID_BOOTSTRAPS, "bootstrap")
        engine = make_engine(fit, runner, "overid_test() without a bootstrap", **drawing)
        if engine.scheme.errors == "wild" and not fit.covariance.robust:
            # DM15 pairs wild errors with its robust statistic.
            engine = replace(engine, fit=replace(fit, covariance=Covariance("HC0"), meats={}))
    tested = engine.fit if engine else fit
    if name == "hansen" and not tested.covariance.robust:
        raise ValueError(
            "Hansen's J needs a robust fit, such as cov_type='HC1'. After a nonrobust one, use "
            "statistic='sargan', which is what J then becomes."
        )
    if name != "hansen" and fit.covariance.robust and engine is None:
        raise ValueError(
            f"The {LABELS[name]} statistic is not chi-square under a robust covariance. Use "
            "statistic='hansen', or pass bootstrap='F1-ER' for its wild bootstrap."
        )
    value = asymptotic_overid(tested, name)
    if np.isnan(value):
        raise common.singular(fit, what)
    title, notes = f"{LABELS[name]} test of over-identification", _weak_notes(fit, bootstrap, name)
    pvalue = asymptotic = float(special.chdtrc(df, value))
    distribution = f"chi2({df})"
    if engine is None or bootstrap is None:
        notes += crowding_notes(fit, name)
    else:
        draws, scheme = overid_draws(engine, [name], bootstrap)[0], engine.scheme
        pvalue = float(upper_tail(np.array(value), draws))
        distribution = f"{bootstrap} bootstrap, {scheme.reps} draws, {scheme.label} errors"
        notes += degenerate_notes(np.isnan(draws)) + enumeration_notes(engine)
        if tested.covariance.robust and name != "hansen":
            title = f"Robust test of over-identification ({ESTIMATORS[name].label} residuals)"
            asymptotic = np.nan
            notes.append(
                "Statistic (49) of Davidson and MacKinnon (2015) has no asymptotic p-value."
            )
    null = "all the instruments are valid"
    return TestResult(title, null, value, pvalue, df, distribution, asymptotic, tuple(notes))


def exogeneity_test(fit: Fit, names: Sequence[str]) -> TestResult:
    common.require_noise(fit)
    statistic, df, df_resid = control_function_f(fit)
    if np.isnan(statistic) or df_resid < df:
        raise common.singular(fit, "The exogeneity test")
    pvalue = float(special.fdtrc(df, df_resid, statistic))
    weak = weakness(replace(fit, estimator=TSLS)) is not None
    return TestResult(
        "Durbin-Wu-Hausman test" + f": {fit.covariance.label}" * fit.covariance.robust,
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous",
        statistic,
        pvalue,
        (df, df_resid),
        f"F({df}, {df_resid})",
        pvalue,
        ("The instruments are weak, so this test has little power.",) * weak,
    )
