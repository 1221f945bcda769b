"""The summary of a fit: its facts and coefficients, above the diagnostics."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from weakiv._inputs.sample import Sample
from weakiv._questions.summary.verdict import rests_on_jackknife
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import listing, number, probability
from weakiv._results.terms import without_levels


def coefficient_frame(results: Any, alpha: float, names: Sequence[str]) -> pd.DataFrame:
    letter, limits = "t" if results.use_t else "z", results.conf_int(alpha)
    columns = {
        "coef": results.params,
        "std err": results.bse,
        letter: results.tvalues,
        f"P>|{letter}|": results.pvalues,
        f"[{alpha / 2:g}": limits[:, 0],
        f"{1 - alpha / 2:g}]": limits[:, 1],
    }
    return pd.DataFrame(columns, index=list(names))


def _facts(results: Any, sample: Sample, yname: str) -> list[tuple[str, str]]:
    fit = results._fit
    method = fit.estimator.label if sample.weights is None else f"{fit.estimator.label}, weighted"
    rsquared = "R-squared" if results.k_constant else "R-squared (uncentered)"
    return [
        ("Dep. Variable", yname),
        ("Method", method),
        ("Kappa", "-" if pd.isna(fit.kappa) else f"{fit.kappa:.6f}"),
        ("Covariance Type", fit.errors_label),
        (rsquared, number(results.rsquared, 3)),
        ("No. Observations", str(results.nobs)),
        ("Df Residuals", str(results.df_resid)),
        ("Df Model", str(results.df_model)),
        ("F-statistic", number(results.fvalue, 3)),
        ("Prob (F-statistic)", probability(results.f_pvalue)),
    ]


def _terms(names: Sequence[str]) -> dict[str, list[str]]:
    """The columns of each term, told by the levels that patsy and fixest put in their names."""
    terms: dict[str, list[str]] = {}
    for name in names:
        term = without_levels(name) if re.search(r"\[T\.|::|\bC\(", name) else name
        terms.setdefault(term, []).append(name)
    return terms


def _counted(names: Sequence[str]) -> str:
    """The names as a list, in which each factor is one item with the count of its dummies."""
    parts = _terms(names).items()
    return listing([own[0] if len(own) == 1 else f"{t} ({len(own):,} dummies)" for t, own in parts])


def _roles(
    sample: Sample, folded: Sequence[str] | None, instrumented: bool
) -> list[tuple[str, str]]:
    """The lines that name the variables. ``folded`` holds the dummies that the table leaves out.

    If it is None, the table folds nothing, and these lines list every dummy too.
    """
    show = listing if folded is None else _counted
    roles = []
    if instrumented:
        roles.append(("Instrumented", show(sample.endogenous)))
        roles.append(("Instruments", show(sample.instruments)))
    if folded:
        roles.append(("Other controls", _counted(folded)))
    if sample.effects:
        effects = [f"{effect.name} ({len(effect.levels):,} levels)" for effect in sample.effects]
        roles.append(("Absorbed", listing(effects)))
    return roles


def _in_words(unit: str | None, date: str | None, step: Any) -> str:
    parts = {"unit": unit, "date": date, "step": step}
    return ", ".join(f"{role} {value}" for role, value in parts.items() if value is not None)


def _dates(sample: Sample, options: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The unit, the date and the step of the panel, and of the kernel if its own differ."""
    lines = []
    unit = date = None
    if (panel := sample.panel) is not None:
        unit = panel.names[0] if len(panel.names) == 2 else None
        date = panel.names[-1]
        lines.append(("Panel" if unit else "Series", _in_words(unit, date, panel.step)))
    if options.get("step") is not None:
        kernel = _in_words(options.get("groups", unit), options["time"] or date, options["step"])
        if not lines or kernel != lines[0][1]:
            lines.append(("Kernel over", kernel))
    return lines


def _sample_notes(sample: Sample) -> list[str]:
    dropped = sample.rows.n_missing
    if not dropped:
        return list(sample.notes)
    if dropped == 1:
        return ["1 row with missing values was dropped.", *sample.notes]
    return [f"{dropped} rows with missing values were dropped.", *sample.notes]


def _three_decimals(pvalue: float) -> str:
    return "-" if pd.isna(pvalue) else f"{pvalue:.3f}"


def fit_summary(
    results: Any,
    coefficients: pd.DataFrame,
    diagnostics: Sequence[Table],
    notes: Sequence[str],
    yname: str | None,
    title: str | None,
) -> Summary:
    sample = results.model._sample
    formats: list[Callable[[float], str]]
    formats = [number, number, lambda t: number(t, 3), _three_decimals, number, number]
    folded = None
    estimator = results._fit.estimator
    if rests_on_jackknife(results._fit, sample):  # such studies have hundreds of dummies
        folded = [name for own in _terms(sample.controls).values() if len(own) > 1 for name in own]
        coefficients = coefficients[~pd.Index(sample.regressors).isin(folded)]
    rows = [
        [str(name), *(show(value) for show, value in zip(formats, row, strict=True))]
        for name, *row in coefficients.itertuples()
    ]
    roles = _roles(sample, folded, estimator.uses_instruments)
    parts = [
        Table.of_pairs(_facts(results, sample, yname or sample.outcome)),
        Table(rows, ["", *coefficients.columns]),
        Table.of_lines(roles + _dates(sample, results._fit.covariance.options)),
        *diagnostics,
    ]
    default_title = (
        "IV Regression Results" if estimator.uses_instruments else "OLS Regression Results"
    )
    # The formula's lags and the kernel may have the same doubt about the step.
    distinct_notes = list(dict.fromkeys([*notes, *_sample_notes(sample)]))
    return Summary(title or default_title, parts, distinct_notes)


class Summary2(summary2.Summary):
    """statsmodels' second summary class, whose tables are DataFrames."""

    def __init__(self, first: Summary, coefficients: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        for j, part in enumerate(first._parts):
            frame = pd.DataFrame(list(part.rows), columns=part.header)
            if j == 1:
                limits = list(coefficients.columns[2:])
                self.add_df(coefficients.set_axis(["Coef.", "Std.Err.", *limits], axis=1))
            else:
                self.add_df(frame, index=False, header=part.header is not None)
        self.title, self.extra_txt, self._float_format = first.title, first._notes, float_format

    def _render(self) -> Summary:
        parts = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            start = 0 if settings["index"] else 1
            rows = [
                [self._float_format % v if isinstance(v, float) else str(v) for v in row[start:]]
                for row in frame.itertuples()
            ]
            header = ["", *map(str, frame.columns)][start:] if settings["header"] else None
            left = (0,) if header else (0, len(rows[0]) // 2)
            parts.append(Table(rows, header, left))
        return Summary(self.title, parts, self.extra_txt)

    def as_text(self) -> str:
        return self._render().as_text()

    def as_html(self) -> str:
        return self._render().as_html()

    def as_latex(self, label: str = "") -> str:
        latex = self._render().as_latex()
        return f"{latex}\n\\label{{{label}}}" if label else latex
