"""First-stage diagnostics, and the verdict that summaries draw from them."""

from typing import Any

import numpy as np
from scipy import special

from weakiv._analysis import common
from weakiv._estimators.fit import Fit
from weakiv._inference import critical_values, strength
from weakiv._outputs.first_stage import FirstStage
from weakiv._outputs.test_result import TestResult

_SIZES, _BIASES = (0.10, 0.15, 0.20, 0.25), (0.05, 0.10, 0.20, 0.30)


def _effective_f_critical(fit: Fit, liml: bool, biases: tuple[float, ...]) -> dict[float, float]:
    meat = strength.corrected_scores(fit).meat
    worst = critical_values.worst_bias(meat, fit.moments.residual, liml)
    return {bias: critical_values.effective_f_critical(meat, worst / bias) for bias in biases}


def _effective_f_defined(fit: Fit) -> bool:
    return fit.moments.n_endogenous == 1 and not fit.exact_fit and strength.has_positive_meat(fit)


def weakness(fit: Fit) -> str | None:
    """Why the instruments count as weak for the fit's Wald interval, or None if they do not."""
    moments, robust, liml = fit.moments, fit.covariance.robust, fit.estimator.uses_liml
    effective, bounds = _effective_f_defined(fit) and (robust or liml), []
    if effective:
        label, f = "effective F" if robust else "first-stage F", strength.effective_f(fit)
        bias = _effective_f_critical(fit, liml, (0.10,))[0.10]
        bounds.append((bias, "Montiel Olea and Pflueger's bound for 10% bias"))
    else:
        label = "first-stage F" if moments.n_endogenous == 1 else "lowest Sanderson-Windmeijer F"
        f = float(strength.sanderson_windmeijer_f(fit).min())
    # With two or three instruments TSLS has little bias, but its Wald test still over-rejects.
    if not (effective and liml):
        size = critical_values.stock_yogo_size(moments.n_restrictions + 1, 0.10)
        bounds.append((size, "Stock and Yogo's bound for a Wald test of size 10%"))
    critical, source = max(bounds)
    return f"the {label} of {f:.2f} is below {critical:.1f}, {source}" if f < critical else None


def first_stage(fit: Fit, results: Any) -> FirstStage:
    moments, covariance = fit.moments, fit.covariance
    k, df = moments.n_instruments, moments.n_restrictions + 1
    # Too few clusters can leave a covariance invertible by rounding error alone.
    usable = 1.0 if common.has_enough_clusters(fit) else np.nan
    f = usable * strength.first_stage_f(fit)
    table = {
        "f": f,
        "pvalue": special.fdtrc(k, covariance.df(moments.df_resid), f),
        "partial_r2": strength.partial_r2(moments),
        "shea_r2": strength.shea_r2(moments),
        "sw_f": usable * strength.sanderson_windmeijer_f(fit),
    }
    critical = {
        "stock_yogo_size": {size: critical_values.stock_yogo_size(df, size) for size in _SIZES},
        "stock_yogo_bias": {bias: critical_values.stock_yogo_bias(df, bias) for bias in _BIASES},
    }
    notes, effective = [], np.nan
    if _effective_f_defined(fit):
        effective = strength.effective_f(fit)
        critical["effective_f_tsls"] = _effective_f_critical(fit, False, _BIASES)
        critical["effective_f_liml"] = _effective_f_critical(fit, True, _BIASES)
    elif moments.n_endogenous > 1:
        notes.append(
            "The effective F needs one endogenous regressor. Judge each Sanderson-Windmeijer (SW) "
            f"F by the Stock-Yogo values, which are those for {df} instrument{'s' * (df > 1)}."
        )
    if df < 3:
        del critical["stock_yogo_bias"]
    if covariance.robust:
        notes.append("Cragg-Donald's F and the Stock-Yogo values assume homoskedastic errors.")
    rank, kleibergen_paap = usable * strength.rank_lm(fit), usable * strength.kleibergen_paap_f(fit)
    if np.isnan([*f, *table["sw_f"], rank, kleibergen_paap]).any():
        notes.append(str(common.singular(fit, "Each statistic shown as '-'")))
    crowding = common.crowding_notes(fit, "the rank test over-rejects. Judge by the F statistics.")
    pvalue = float(special.chdtrc(df, rank))
    author = "Kleibergen-Paap" if covariance.robust else "Anderson"
    title, null = f"{author} LM test of under-identification", "the model is not identified"
    return FirstStage(
        effective_f=effective,
        cragg_donald=strength.cragg_donald_f(moments),
        kleibergen_paap_f=kleibergen_paap,
        rank_test=TestResult(title, null, rank, pvalue, df, f"chi2({df})", pvalue, (*crowding,)),
        notes=(*notes, *crowding),
        _table=table,
        _critical_values=critical,
        _results=results,
    )
