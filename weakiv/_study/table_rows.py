"""A study's figures as rows for the tables of other packages."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._estimators.fit import Fit
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.sample import Sample
from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.shared import weakness
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._questions.shared.forms import default_form
from weakiv._questions.summary.verdict import Verdict, find, verdict
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._study.findings import bootstrap_set
from weakiv._study.table import NOT_AVAILABLE

_FIRST_STAGE_F, _EFFECTIVE_F, _FORM = "First-stage F", "Effective F", "Form of the set"
_CONDITIONAL_F, _JACKKNIFE_F = "Sanderson-Windmeijer F", "Jackknife F"
_OVERALL, _WITHIN = "R-squared (overall)", "R-squared (within)"


def table_rows(fits: Iterable[Any], alpha: float = 0.05, digits: int = 3) -> dict[str, list[str]]:
    """Return each fit's F and robust set, as rows for the table of another package.

    Pass the result as ``info_dict`` to statsmodels' ``summary_col``, as ``custom_model_stats``
    to maketables' ``ETable``, or item by item to stargazer's ``add_line``.

    There is always a row for the first-stage F and one for the CLR set. Further rows appear where
    a fit's summary judges the instruments by another F or recommends another set, where the
    instruments disagree, and where a set is in adjusted form. If the fits' own R-squared are
    overall in some and within absorbed effects in others, each kind gets a row. Leave the other
    package's out then, as ``include_r2=False`` does in ``summary_col``.

    Parameters
    ----------
    fits : list or Fits
        The table's fits in order. A bootstrap gives its own set. OLS and other packages' fits get
        empty cells, and a statistic that an IV fit does not have is shown as "n/a".
    alpha : float
        One less the sets' coverage.
    digits : int
        Decimals in the sets.

    Returns
    -------
    dict of str to list of str
        Each row's label, and its cell for each fit.

    See Also
    --------
    Fits.summary : The whole table, with no other package.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> model = weakiv.IVModel.from_formula(formula, card)
    >>> weakiv.table_rows([model.fit("ols"), model.fit()])
    {'First-stage F': ['', '9.45'], 'CLR set (0.95)': ['', '[0.079, 0.337]']}
    """
    cells = _Cells(_checks.probability(alpha), _checks.count(digits, "digits"), list(fits))
    return {label: _Row(label, cells) for label in cells.labels()}


class _Row(list[str]):
    """A row's cells, which also gives a fit's cell on request, as summary_col asks."""

    def __init__(self, label: str, cells: "_Cells") -> None:
        self._label, self._cells = label, cells
        super().__init__(column.get(label, "") for column in cells.columns)

    def __call__(self, results: Any) -> str:
        return self._cells.column_of(results).get(self._label, "")


class _Cells:
    """Each fit's cells, under the labels of their rows."""

    def __init__(self, alpha: float, digits: int, fits: Sequence[Any]) -> None:
        self.alpha, self.digits, self.fits = alpha, digits, fits
        self.columns = [self._column(results) for results in fits]

    def column_of(self, results: Any) -> dict[str, str]:
        for known, column in zip(self.fits, self.columns, strict=True):
            if known is results:
                return column
        return self._column(results)

    def labels(self) -> list[str]:
        """The rows that say something which the first two do not."""
        always = [_FIRST_STAGE_F, self._set_label("CLR")]
        usual = [_EFFECTIVE_F, _CONDITIONAL_F, self._set_label("AR"), _JACKKNIFE_F]
        found = dict.fromkeys(label for column in self.columns for label in column)
        columns, silent = self.columns, set()
        if all(each.get(_EFFECTIVE_F) in (None, each.get(_FIRST_STAGE_F)) for each in columns):
            silent.add(_EFFECTIVE_F)
        if all(each.get(_FORM) != "adjusted" for each in columns):
            silent.add(_FORM)
        if not (_OVERALL in found and _WITHIN in found):
            silent |= {_OVERALL, _WITHIN}
        last = [_FORM, _OVERALL, _WITHIN]
        ordered = [*usual, *(label for label in found if label not in last), *last]
        wanted = [label for label in ordered if label in found and label not in silent]
        return list(dict.fromkeys([*always, *wanted]))

    def _set_label(self, test: str) -> str:
        # It has no percent sign, which some of these packages pass raw to LaTeX.
        return f"{test[0].upper()}{test[1:]} set ({1 - self.alpha:g})"

    def _sets(self, sets: Iterable[ConfidenceSet]) -> str:
        return "; ".join(f"{found:.{self.digits}f}" for found in sets) or NOT_AVAILABLE

    def _column(self, results: Any) -> dict[str, str]:
        cells = _rsquared_cells(results)
        if not isinstance(results, IVResults | BootstrapResults):
            return cells
        fit = results._fit
        if not fit.estimator.uses_instruments:
            return cells
        sample = results._sample if isinstance(results, IVResults) else _unnamed_sample(fit)
        found = verdict(fit, sample, self.alpha)
        cells |= _strength_cells(fit, found)
        if isinstance(results, BootstrapResults):
            answer = bootstrap_set(results, self.alpha)
            sets = [] if answer.confidence_set is None else [answer.confidence_set]
            cells[self._set_label(answer.test or "bootstrap")] = self._sets(sets)
        else:
            cells |= self._set_cells(fit, sample, found)
        if found.disagree:
            cells["Instruments disagree"] = "Yes"
        return cells

    def _set_cells(self, fit: Fit, sample: Sample, found: Verdict) -> dict[str, str]:
        """The verdict's set, and the CLR set unless the estimator has a test of its own."""
        cells = {}
        if not fit.estimator.leaves_out:
            cells[self._set_label("CLR")] = self._inverted("clr", fit, sample, found)
            cells[_FORM] = default_form(fit)
        if found.by_jackknife or fit.estimator.leaves_out:
            cells[self._set_label("jackknife")] = self._inverted("jackknife", fit, sample, found)
        elif _needs_ar(fit, found, has_clr=cells[self._set_label("CLR")] != NOT_AVAILABLE):
            cells[self._set_label("AR")] = self._inverted("ar", fit, sample, found)
        return cells

    def _inverted(self, test: str, fit: Fit, sample: Sample, found: Verdict) -> str:
        if test == found.test:
            return self._sets(finding.set for finding in found.findings.values())
        try:
            sets = [find(fit, sample, test, name, self.alpha).set for name in sample.endogenous]
        except Unavailable:
            return NOT_AVAILABLE
        return self._sets(sets)


def _needs_ar(fit: Fit, found: Verdict, has_clr: bool) -> bool:
    """With as many instruments as regressors CLR is AR, so its row holds the verdict's set."""
    several = fit.covariance.robust and fit.moments.n_endogenous > 1
    return not has_clr and (several or found.test == "ar")


def _unnamed_sample(fit: Fit) -> Sample:
    """A bootstrap keeps no sample, and its verdict needs only some name for each regressor."""
    endogenous = tuple(f"x{j}" for j in range(fit.moments.n_endogenous))
    controls = tuple(f"w{j}" for j in range(len(fit.params) - len(endogenous)))
    rows = Rows.of(pd.RangeIndex(0), labelled=False, missing="raise")
    return Sample(np.empty((0, 0)), controls, (), endogenous, "y", controls + endogenous, rows)


def _statistics(values: Iterable[float]) -> str:
    return "; ".join(NOT_AVAILABLE if np.isnan(value) else f"{value:.2f}" for value in values)


def _strength_cells(fit: Fit, found: Verdict) -> dict[str, str]:
    cells, n_endogenous = {}, fit.moments.n_endogenous
    if not fit.estimator.leaves_out:
        cells[_FIRST_STAGE_F] = _statistics(weakness.first_stage_f(fit))
        if fit.covariance.robust and n_endogenous > 1:
            cells[_CONDITIONAL_F] = _statistics(weakness.sanderson_windmeijer_f(fit))
    if found.strength is not None:
        cells[found.strength.label] = _statistics([found.strength.value])
    return cells


def _rsquared_cells(results: Any) -> dict[str, str]:
    if not hasattr(results, "rsquared"):
        return {}
    # A first stage or a reduced form is of demeaned variables if its fit absorbs effects.
    is_within = hasattr(results, "_source") and results._source[0]._sample.effects
    return {_WITHIN if is_within else _OVERALL: f"{results.rsquared:.3f}"}
