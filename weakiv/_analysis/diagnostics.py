"""The diagnostics under a summary's coefficients, and the rows for a table of several fits."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._analysis import common, overid
from weakiv._analysis.coefficient import coefficient_test
from weakiv._analysis.first_stage import weakness
from weakiv._analysis.sets import confidence_set
from weakiv._estimators.fit import Fit
from weakiv._inference import strength
from weakiv._report import tables


def _strength_rows(fit: Fit, names: Sequence[str]) -> list[tuple[str, float, float]]:
    moments, covariance = fit.moments, fit.covariance
    usable = 1.0 if common.has_enough_clusters(fit) else np.nan
    if len(names) > 1:
        conditional = zip(names, usable * strength.sanderson_windmeijer_f(fit), strict=True)
        joint = "Kleibergen-Paap F" if covariance.robust else "Cragg-Donald F"
        rows = [(f"Sanderson-Windmeijer F, {name}", f, np.nan) for name, f in conditional]
        return [*rows, (joint, usable * strength.kleibergen_paap_f(fit), np.nan)]
    f = usable * strength.first_stage_f(fit)[0]
    pvalue = special.fdtrc(moments.n_instruments, covariance.df(moments.df_resid), f)
    rows = [("First-stage F", f, pvalue)]
    if covariance.robust and strength.has_positive_meat(fit):
        rows.append(("Effective F", strength.effective_f(fit), np.nan))
    return rows


def _planned_tests(fit: Fit, names: Sequence[str]) -> list[tuple[str, str, str | None]]:
    """Label, test and regressor. A regressor of None is the joint test, with no set."""
    if len(names) == 1:
        return [(f"{test.upper()}, {names[0]} = 0", test, names[0]) for test in ("ar", "clr")]
    if fit.covariance.robust:
        return [(f"Joint {test.upper()}, all = 0", test, None) for test in ("ar", "k")]
    return [("Joint AR, all = 0", "ar", None), *((f"CLR, {n} = 0", "clr", n) for n in names)]


def diagnostics(fit: Fit, names: Sequence[str], alpha: float) -> tuple[tables.Table, list[str]]:
    rows, notes, unbounded = [], [], False

    def add(label: str, statistic: float, pvalue: float, found: str = "") -> None:
        shown = "" if np.isnan(pvalue) else tables.probability(pvalue)
        first, *others = found.split(" U ")
        rows.append([label, tables.number(statistic), shown, first])
        rows.extend(["", "", "", f"U {piece}"] for piece in others)

    for row in _strength_rows(fit, names):
        add(*row)
    for label, test, name in _planned_tests(fit, names):
        try:
            result = coefficient_test(fit, names, test, {name: 0} if name else 0, "score")
            found = confidence_set(fit, names, test, alpha, name, "score") if name else None
        except ValueError as error:
            add(label, np.nan, np.nan)
            notes.append(str(error))
            continue
        shown = tables.intervals(found.intervals) if found else ""
        add(label, result.statistic, result.pvalue, shown)
        notes += found.notes if found else result.notes
        unbounded |= found is not None and not found.bounded
    if fit.moments.n_restrictions and not fit.exact_fit:
        name = overid.default_statistic(fit)
        value = overid.asymptotic_overid(fit, name) if common.has_enough_clusters(fit) else np.nan
        pvalue = special.chdtrc(fit.moments.n_restrictions, value)
        add(f"Over-identification, {overid.LABELS[name]}", value, pvalue)
        notes += overid.crowding_notes(fit, name)
    if fit.estimator.method == "btsls":
        notes += common.crowding_notes(fit, "BTSLS removes too little bias. Use LIML or Fuller.")
    reason = weakness(fit) if common.has_enough_clusters(fit) else None
    if reason or unbounded:
        cause = f"The instruments are weak: {reason}. " if reason else ""
        remedy = "the joint tests" if fit.covariance.robust and len(names) > 1 else "the CLR set"
        notes.insert(0, f"{cause}Do not trust the Wald interval or its p-value. Use {remedy}.")
    header = ["", "statistic", "p-value", f"{tables.percent(alpha)} confidence set"]
    return tables.Table(rows, header), list(dict.fromkeys(notes))


class _Row(list[str]):
    """A row's cells, which also computes a fit's cell on request, as summary_col asks."""

    def __init__(self, cell: Callable[[Any], str], fits: Iterable[Any]) -> None:
        self._cell = cell
        super().__init__(map(self, fits))

    def __call__(self, results: Any) -> str:
        return self._cell(results) if hasattr(results, "clr_confidence_set") else ""


def table_rows(fits: Iterable[Any], alpha: float = 0.05, digits: int = 3) -> dict[str, list[str]]:
    """Return the first-stage F and the CLR set of each fit, as rows for a regression table.

    Pass the result as ``info_dict`` to statsmodels' ``summary_col``, as
    ``custom_model_stats`` to maketables' ``ETable``, or item by item to stargazer's
    ``add_line``.

    Parameters
    ----------
    fits : list
        The table's fits in order. Those that are not IV fits get empty cells, and a
        statistic that a fit does not have is shown as "n/a".
    alpha : float
        One less the sets' coverage.
    digits : int
        Decimals in the sets.

    Returns
    -------
    dict of str to list of str

    Examples
    --------
    >>> weakiv.table_rows([res])
    {'First-stage F': ['9.45'], 'CLR set (0.95)': ['[0.079, 0.337]']}
    """
    alpha, digits, fits = _checks.probability(alpha), _checks.count(digits, "digits"), list(fits)

    def first_stage_f(results: Any) -> str:
        fit = results._fit
        values = strength.first_stage_f(fit) if common.has_enough_clusters(fit) else [np.nan]
        return "; ".join("n/a" if np.isnan(f) else f"{f:.2f}" for f in values)

    def clr_set(results: Any) -> str:
        names = results.model.endogenous_names
        try:
            sets = [results.clr_confidence_set(alpha, name=name) for name in names]
        except ValueError:
            return "n/a"
        return "; ".join(f"{found:.{digits}f}" for found in sets)

    # The label has no percent sign, which some of these packages pass raw to LaTeX.
    return {
        "First-stage F": _Row(first_stage_f, fits),
        f"CLR set ({1 - alpha:g})": _Row(clr_set, fits),
    }
