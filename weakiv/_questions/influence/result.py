"""The result of `get_influence`: its frame, its summary and its plot."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._questions.influence.omitted_tests import Tester
from weakiv._questions.shared import common
from weakiv._questions.shared.answer import Output
from weakiv._questions.shared.forms import FORMS
from weakiv._refusals import Unavailable
from weakiv._report.influence_plot import Omissions, plot_influence
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import listing, number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

N_SHOWN, _NAMED = 10, 5
_LONGEST_NAME = 24


@dataclass(eq=False)
class Tests:
    """The F and the AR p-value of each group, which are computed when they are first needed."""

    form: str  # that of the whole sample's tests, or empty after a nonrobust fit
    whole_f: Array
    whole_pvalues: Array  # one for each of FORMS
    f: Array
    pvalues: Array
    done: Array
    n_default: int = 0  # how many of the most influential groups a frame tests
    tester: Tester | None = field(default=None, repr=False)

    def fill(self, chosen: Array) -> None:
        wanted = chosen[~self.done[chosen]]
        if not len(wanted):
            return
        if self.tester is None:
            raise Unavailable(
                "no rows",
                "Further robust tests need the rows, which a saved influence does not hold.",
                "Use get_influence() on the fit again.",
            )
        self.f[wanted], self.pvalues[wanted] = self.tester.figures(wanted)
        self.done[wanted] = True

    def __deepcopy__(self, memo: Any) -> "Tests":
        return self  # copies may share what either computes


@dataclass(frozen=True, repr=False, eq=False)
class Influence(Output):
    """The fit without each row or cluster, as `IVResults.get_influence` returns it.

    Attributes
    ----------
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.get_influence : Computes it, and gives the formula.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
    >>> res.get_influence().dfbeta.shape
    (3010, 3)
    """

    notes: tuple[str, ...]
    _labels: pd.Index
    _unit: str  # "row" or "cluster"
    _facts: tuple[tuple[str, str], ...]
    _names: tuple[str, ...]  # of the coefficients
    _endogenous: tuple[str, ...]
    _params: Array
    _params_without: Array
    _scales: Array  # a standard error of each endogenous coefficient, by which changes compare
    _nobs: Array
    _shares: Array  # of the instruments' variation, or after OLS of the regressors'
    _tests: Tests | None  # None after OLS

    @property
    def params_not_obsi(self) -> pd.DataFrame:
        """The coefficients without each row or cluster, as a DataFrame with a row for each.

        NaN marks a coefficient that the other rows do not identify.

        See Also
        --------
        Influence.dfbeta : The same as changes in the estimates.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> without = res.get_influence("age").params_not_obsi["educ"]
        >>> print(round(without.min(), 2), round(without.max(), 2))
        0.26 0.28
        """
        return pd.DataFrame(self._params_without, self._labels, list(self._names), copy=True)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """What each row or cluster adds to the estimates: ``params`` less `params_not_obsi`.

        See Also
        --------
        Influence.summary_frame : Adds the first-stage F and the AR p-value.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> print(res.get_influence("age").dfbeta["educ"].abs().idxmax())
        34
        """
        return self._params - self.params_not_obsi

    @property
    def _positions(self) -> list[int]:
        return [self._names.index(name) for name in self._endogenous]

    @property
    def _estimates(self) -> Array:
        return self._params_without[:, self._positions]

    @property
    def _identified(self) -> Array:
        return ~np.isnan(self._estimates.sum(axis=1))

    def _ranking(self) -> Array:
        """The groups from the most influential down. Those that identify the model lead."""
        changes = abs(self._estimates - self._params[self._positions]) / self._scales
        return np.argsort(-np.nan_to_num(changes.max(axis=1), nan=np.inf), kind="stable")

    def _test(self, count: int) -> None:
        if self._tests is not None:
            chosen = self._ranking()[:count]
            self._tests.done[~self._identified] = True  # their figures stay NaN
            self._tests.fill(chosen)

    def _complete(self) -> None:
        """Compute all that a frame shows by default, so that a file holds it."""
        if self._tests is not None:
            self._test(self._tests.n_default)

    def _by_regressor(self, column: str, values: Array) -> dict[str, Array]:
        if len(self._endogenous) == 1:
            return {column: values[:, 0]}
        return {f"{column}_{name}": values[:, j] for j, name in enumerate(self._endogenous)}

    def summary_frame(self, form: str | None = None, n_tested: int | None = None) -> pd.DataFrame:
        """Return a row for each row or cluster, with the figures of the fit without it.

        Parameters
        ----------
        form : {"adjusted", "score", "wald"}, optional
            The form of the robust AR test. By default it is that of the whole sample's
            ``ar_test()``, so that the p-values compare.
        n_tested : int, optional
            How many of the most influential rows or clusters get the F and the AR p-value. By
            default all do, unless robust ones would take more than a few seconds for rows, or two
            minutes for clusters. A warning then says how many do, and the others hold NaN.

        Returns
        -------
        DataFrame
            ``estimate`` and ``dfbeta`` are those of the endogenous regressor. ``first_stage_f``
            and ``ar_pvalue``, which tests a coefficient of zero, follow the fit's covariance.
            ``instrument_share`` is the row's or cluster's share of the instruments' variation
            after the controls, and ``nobs`` counts its observations. Where ``identified`` is
            False, the other rows give no estimate, and the first four columns hold NaN.

            With several regressors, the first three columns come for each, as ``estimate_x1``
            does, and AR tests that all are zero. After OLS there is no F or AR, and
            ``regressor_share`` replaces ``instrument_share``.

        Raises
        ------
        Unavailable
            If ``n_tested`` asks a loaded result for more tests than were saved.

        See Also
        --------
        Influence.summary : The ten that move the estimate most.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> frame = res.get_influence("age").summary_frame()
        >>> bool(frame.ar_pvalue.max() < 0.05)
        True
        """
        form = None if form is None else _checks.choice(form, FORMS, "form")
        n_tested = None if n_tested is None else _checks.count(n_tested, "n_tested", low=0)
        changes = self._params[self._positions] - self._estimates
        columns = self._by_regressor("estimate", self._estimates)
        columns |= self._by_regressor("dfbeta", changes)
        if (tests := self._tests) is None:
            columns["regressor_share"] = self._shares
        else:
            self._test(tests.n_default if n_tested is None else n_tested)
            if n_tested is None and not tests.done.all():
                _checks.warn(
                    f"Robust F and AR are given only for the {tests.done.sum():,} most influential "
                    f"of {len(tests.done):,} {self._unit}s, since all would take long. Pass "
                    "n_tested= to summary_frame for more."
                )
            columns |= self._by_regressor("first_stage_f", tests.f)
            columns["ar_pvalue"] = tests.pvalues[:, FORMS.index(form or tests.form or "score")]
            columns["instrument_share"] = self._shares
        columns |= {"nobs": self._nobs, "identified": self._identified}
        return pd.DataFrame(columns, self._labels, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """Return `summary_frame` with its defaults.

        Returns
        -------
        DataFrame
            A row for each row or cluster, with the figures of the fit without it.

        See Also
        --------
        Influence.summary_frame : Describes the columns.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.get_influence("age").to_frame()["estimate"].head(2).round(3).to_dict()
        {24: 0.27, 25: 0.256}
        """
        return self.summary_frame()

    def _name(self, group: int) -> str:
        label = self._labels[group]
        text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        return text.removesuffix(" 00:00:00")

    def _table(self, j: int, shown: Array) -> Table:
        """The most influential groups, for one of the endogenous regressors."""
        tests, whole = self._tests, self._params[self._positions[j]]
        header = ["Left out", self._endogenous[j], "change", "share"]
        rows = [["Nothing", number(whole), "", ""]]
        for group, estimate in zip(shown, self._estimates[shown, j], strict=True):
            cells = [number(estimate), number(estimate - whole)]
            if np.isnan(estimate):
                cells = ["not identified", "-"]
            rows.append([self._name(group), *cells, f"{100 * self._shares[group]:.3g}%"])
        if tests is not None:
            header += ["first-stage F", "AR p-value"]
            form = FORMS.index(tests.form or "score")
            f = [tests.whole_f[j], *tests.f[shown, j]]
            pvalues = [tests.whole_pvalues[form], *tests.pvalues[shown, form]]
            for row, statistic, pvalue in zip(rows, f, pvalues, strict=True):
                row += [number(statistic, 2), probability(pvalue)]
        return Table(rows, header)

    def summary(self) -> Summary:
        """Tabulate the fit without each of the ten rows or clusters that move the estimate most.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        Influence.summary_frame : All of them, as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> "Left out" in res.get_influence("age").summary().as_text()
        True
        """
        self._test(N_SHOWN)
        shown, count = self._ranking()[:N_SHOWN], len(self._labels)
        parts = [Table.of_lines(self._facts)]
        parts += [self._table(j, shown) for j in range(len(self._endogenous))]
        notes = [note] if (note := self._unidentified_note()) else []
        if count > N_SHOWN:
            notes.append(
                f"These {N_SHOWN} of the {count:,} {self._unit}s move the estimate most. "
                "summary_frame() lists them all."
            )
        return Summary(f"Influence of Each {self._unit.title()}", parts, [*notes, *self.notes])

    def _unidentified_note(self) -> str:
        lost = np.flatnonzero(~self._identified)
        if not len(lost):
            return ""
        which = self._unit if len(lost) == 1 else f"any one of the {self._unit}s"
        names = listing([self._name(group) for group in lost.tolist()], most=5)
        return f"The model is not identified without {which} {names}."

    def plot(
        self, ax: "Axes | None" = None, name: str | None = None, n_named: int = _NAMED
    ) -> "Figure":
        """Plot the estimate without each row or cluster, against its share of the instruments.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        name : str, optional
            The endogenous regressor. By default, the first.
        n_named : int
            How many of those that move the estimate most get their label. At most 15.

        Returns
        -------
        matplotlib Figure
            Its title names any row or cluster without which the model is not identified.

        See Also
        --------
        Influence.summary_frame : The numbers behind the plot.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> figure = res.get_influence("age").plot()
        """
        j = 0 if name is None else common.position(name, self._endogenous)
        n_named = _checks.count(n_named, "n_named", low=0, high=15)
        estimates, whole = self._estimates[:, j], self._params[self._positions[j]]
        named = np.argsort(-abs(estimates - whole))[: min(n_named, self._identified.sum())]
        names = [_shortened(self._name(group)) for group in named]
        variation = "regressors" if self._tests is None else "instruments"
        xlabel = f"The {self._unit}'s share of the {variation}' variation"
        points, note = Omissions(self._shares, estimates, named, names), self._unidentified_note()
        return plot_influence(ax, points, whole, self._endogenous[j], self._unit, xlabel, note)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."
