"""The collection of fits that make a study."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from weakiv import _checks
from weakiv._parallel import Runner
from weakiv._questions.shared.bootstrap_options import check_rng
from weakiv._questions.shared.test_result import TestResult
from weakiv._refusals import Unavailable
from weakiv._report.paper_table import PaperTable
from weakiv._report.wording import listing
from weakiv._stored import Stored
from weakiv._study import plot
from weakiv._study.findings import Request, findings_of, kept_terms
from weakiv._study.frame import frame_of
from weakiv._study.member import Member
from weakiv._study.study import Joint, Study
from weakiv._study.table import lay_out
from weakiv._study.table_notes import table_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A larger collection shows its table only when asked, since its sets take time.
_MOST_SHOWN = 100


class Fits(Stored):
    """Several fits, with the table and the plot that a paper shows of them.

    It is a sequence of ordinary results. It has a length and can be iterated, sliced and joined
    with ``+``. ``fits[0]`` takes a member by position, and ``fits["label"]`` by label. It prints
    as its table, in a terminal and in a notebook.

    Parameters
    ----------
    fits : list or dict
        Results of weakiv or of statsmodels, or a dict from labels to results. The members of a
        list are labelled "(1)", "(2)" and so on. An item may itself be a `Fits`, whose label in a
        dict then heads all its columns.

    Raises
    ------
    ValueError
        If a member is not a fitted model of one equation.

    See Also
    --------
    fit_many : Fits several outcomes, specifications, methods and subsamples.
    local_projection : Fits each horizon of an impulse response.
    IVResults.stages, IVResults.balance : The fits that go with one fit.
    table_rows : The same figures, for the tables of other packages.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> model = weakiv.IVModel.from_formula("lwage ~ exper + expersq + [educ ~ nearc4]", card)
    >>> fits = weakiv.Fits({"OLS": model.fit("ols"), "IV": model.fit()})
    >>> len(fits), fits["IV"].method
    (2, 'tsls')
    """

    _members: tuple[Member, ...]
    _joint: Joint | None

    def __init__(self, fits: Iterable[Any] | Mapping[Hashable, Any]) -> None:
        self._members, self._joint = (), None
        if isinstance(fits, Fits):
            self._members, self._joint = fits._members, fits._joint
        elif isinstance(fits, Mapping):
            self._members = tuple(m for label, item in fits.items() for m in _titled(label, item))
        elif pd.api.types.is_list_like(fits):
            self._members = tuple(member for item in fits for member in _untitled(item))
        else:
            raise ValueError(
                f"Fits takes a list or a dict of results, as in Fits([res]), not "
                f"{type(fits).__name__}."
            )

    @classmethod
    def _of(cls, members: Iterable[Member], joint: Joint | None = None) -> "Fits":
        fits = cls(())
        fits._members, fits._joint = tuple(members), joint
        return fits

    @property
    def labels(self) -> list[Hashable]:
        """The label of each member, in order. Those of a projection are its horizons.

        See Also
        --------
        Fits.loc : Takes a member by its label.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> fits = weakiv.fit_many("lwage ~ exper + [educ ~ nearc4]", card, method=["ols", "tsls"])
        >>> fits.labels
        ['OLS', 'TSLS']
        """
        wanted = [
            f"({position})" if member.label is None else member.label
            for position, member in enumerate(self._members, 1)
        ]
        labels: dict[Hashable, None] = {}
        for label in wanted:
            unique, count = label, 1
            while unique in labels:  # as after joining two collections
                count += 1
                unique = f"{label} ({count})"
            labels[unique] = None
        return list(labels)

    @property
    def loc(self) -> Mapping[Hashable, Any]:
        """The members by label, even if it is a number: ``fits.loc[4]`` is horizon 4.

        See Also
        --------
        Fits.labels : The labels that it takes.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> fits = weakiv.fit_many("lwage ~ exper + [educ ~ nearc4]", card, method=["ols", "tsls"])
        >>> fits.loc["TSLS"].method
        'tsls'
        """
        return _ByLabel(zip(self.labels, self, strict=True))

    @property
    def joint_test(self) -> TestResult:
        """After `IVResults.balance`, the test that all the variables are balanced at once.

        Among many variables, some look unbalanced by chance, so judge by this test. Other
        collections of fits do not have it.

        See Also
        --------
        IVResults.balance : Makes the fits, and describes the test.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> round(res.balance(["momdad14", "sinmom14"]).joint_test.pvalue, 2)
        0.59
        """
        if self._joint is None:
            raise AttributeError("Only the fits that balance() returns have a joint test.")
        return self._joint.require()

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Any]:
        return (member.results for member in self._members)

    def __reversed__(self) -> Iterator[Any]:
        return (member.results for member in reversed(self._members))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Fits._of(self._members[key])
        if isinstance(key, list):
            return Fits._of(self._members[self._position(each)] for each in key)
        return self._members[self._position(key)].results

    def _position(self, key: Any) -> int:
        if isinstance(key, bool | np.bool_):
            raise KeyError("Choose members by position or by label, not by True and False.")
        if not isinstance(key, int | np.integer):
            return _ByLabel((label, j) for j, label in enumerate(self.labels))[key]
        if not -len(self) <= key < len(self):
            raise IndexError(
                f"There is no position {key} among {len(self)} fits. For a label that is a "
                f"number, such as a horizon, write fits.loc[{key}]."
            )
        return int(key)

    def __add__(self, other: Any) -> "Fits":
        if not isinstance(other, Fits | list | tuple | Mapping):
            return NotImplemented
        return Fits._of(self._members + Fits(other)._members)

    def __radd__(self, other: Any) -> "Fits":
        if not isinstance(other, list | tuple | Mapping):
            return NotImplemented
        return Fits(other) + self

    def _study(
        self, keep: Any, alpha: float, sets: str | None = "default", rng: Any = None
    ) -> Study:
        """The members with their findings."""
        request = Request(kept_terms(self._members, keep), _checks.probability(alpha), sets, rng)
        findings = []
        with Runner().bar(len(self), unit=" fits") as bar:
            for member in self._members:
                findings.append(findings_of(member, request))
                bar.update()
        members = [
            member if member.label is None else replace(member, label=label)
            for member, label in zip(self._members, self.labels, strict=True)
        ]
        return Study(members, findings, request, self._joint)

    def _require_members(self) -> None:
        if not self._members:
            raise ValueError("There are no fits to show.")

    def summary(
        self,
        keep: Any = None,
        labels: Mapping[Any, str] | Sequence[str] | None = None,
        sets: str | None = "default",
        digits: int = 3,
        stars: bool = False,
        alpha: float = 0.05,
        rng: Any = None,
    ) -> PaperTable:
        """Return the paper's table.

        Each fit has its estimates and standard errors, the confidence set that its own summary
        recommends, the F by which that summary judges the instruments, the p-value of
        over-identification, and its rows and clusters. Each control, effect or instrument that
        differs between the fits gets a yes or a no. Figures of different definitions, such as an
        AR set and a CLR set, never share a row. A fit is a column, except in a projection and a
        balance table, where it is a row.

        Parameters
        ----------
        keep : str or list of str, optional
            The coefficients to show, in order, or "all". A factor's name stands for its dummies.
            By default the endogenous regressors, and the instruments of a first stage.
        labels : dict or list, optional
            A dict gives the text to print for any name: a coefficient, outcome, control, effect,
            subsample or label. Controls that are given the same text share a row. A list gives
            a heading for each column.
        sets : {"default", "bootstrap", None}
            The set that each fit's summary recommends, that of its ``bootstrap()``, or none.
        digits : int
            The decimals of the estimates, errors and sets. An error that would print as zero
            gets more.
        stars : bool
            Whether to mark p-values below 0.10, 0.05 and 0.01. For an instrumented coefficient
            they are those of the robust test, and not of the estimate over its error.
        alpha : float
            One less the coverage of the sets.
        rng : int or numpy Generator, optional
            The seed of the bootstraps.

        Returns
        -------
        PaperTable
            It has ``as_text()``, ``as_html()`` and ``as_latex()``.

        Raises
        ------
        Unavailable
            If ``sets`` is "bootstrap" and no fit has a bootstrap. If only some lack one, their
            cells read "n/a" and a note gives the cause.

        See Also
        --------
        to_frame : The same figures as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> fits = weakiv.fit_many("lwage ~ csw(exper, black) + [educ ~ nearc4]", card)
        >>> latex = fits.summary(labels={"educ": "Years of school"}, stars=True).as_latex()
        >>> "Years of school" in latex
        True
        """
        self._require_members()
        sets = None if sets is None else _checks.choice(sets, ("default", "bootstrap"), "sets")
        digits = _checks.count(digits, "digits", low=0, high=12)
        stars = _checks.flag(stars, "stars")
        if sets != "bootstrap":
            check_rng(rng)
        names, titles = _read_labels(labels, len(self))
        study = self._study(keep, alpha, sets, rng)
        study = replace(study, labels=names, digits=digits, stars=stars)
        if titles is not None:
            titled = zip(study.members, titles, strict=True)
            members = [replace(member, label=title, is_titled=True) for member, title in titled]
            study = replace(study, members=members)
        if sets == "bootstrap":
            _require_a_bootstrap(study)
        return PaperTable(lay_out(study), table_notes(study))

    def to_frame(self, keep: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each fit and kept coefficient.

        Parameters
        ----------
        keep : str or list of str, optional
            The coefficients, or "all". By default the endogenous regressors, and the
            instruments of a first stage.
        alpha : float
            One less the coverage of the sets.

        Returns
        -------
        DataFrame
            ``fit`` is the member's label. ``outcome``, ``method``, ``term``, ``estimate``,
            ``std_error`` and ``nobs`` are as they say. For an instrumented coefficient,
            ``pvalue`` and ``set`` come from the test that the fit's summary recommends, and are
            NaN and None if it is unavailable, and ``first_stage_f`` is the F by which that summary
            judges the instruments. Any other coefficient has Wald's p-value, no set and no F.

        See Also
        --------
        summary : The same figures as a table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> fits = weakiv.fit_many("lwage ~ exper + [educ ~ nearc4]", card, method=["ols", "tsls"])
        >>> fits.to_frame()[["fit", "estimate", "first_stage_f"]].round(2)
            fit  estimate  first_stage_f
        0   OLS      0.09            NaN
        1  TSLS      0.26          58.02
        """
        return frame_of(self._study(keep, alpha), self.labels)

    def plot(self, ax: "Axes | None" = None, *, keep: Any = None, alpha: float = 0.05) -> "Figure":
        """Draw each estimate with its robust set and its Wald interval.

        A projection is drawn by horizon, with the sets as a band. A filled arrow marks an
        unbounded piece, and an open one an end outside the picture.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        keep : str or list of str, optional
            The coefficients to draw. By default the endogenous regressors, and the instruments
            of a first stage.
        alpha : float, default 0.05
            One less the coverage of the sets and intervals.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        See Also
        --------
        plot_confidence_sets : Draws any sets side by side.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> figure = weakiv.fit_many("lwage ~ exper + [educ ~ nearc4]", card, by="south").plot()
        """
        self._require_members()
        return plot.draw(self._study(keep, alpha), ax)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the fits, for ``statsmodels.api.load`` in this or any later release.

        Members from statsmodels are stored as it pickles them, but without the coding of their
        formula, so their ``predict`` then needs ``transform=False``.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool, default False
            Whether to leave the rows out of the file, which still gives the table, the frame and
            the plot. These fits keep them.

        See Also
        --------
        IVResults.save : Stores one fit.

        Examples
        --------
        >>> import io
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> fits = weakiv.fit_many("lwage ~ exper + [educ ~ nearc4]", card, by="south")
        >>> fits.save(io.BytesIO(), remove_data=True)
        """
        members = self._members
        if _checks.flag(remove_data, "remove_data"):
            members = tuple(member.without_rows() for member in members)
        save_pickle(Fits._of(members, self._joint), fname)

    def __repr__(self) -> str:
        if 0 < len(self) <= _MOST_SHOWN:
            return self.summary().as_text()
        return f"<Fits: {len(self):,} members. See summary() and to_frame().>"

    def _repr_html_(self) -> str | None:
        return self.summary().as_html() if 0 < len(self) <= _MOST_SHOWN else None


class _ByLabel(dict[Hashable, Any]):
    def __missing__(self, label: Hashable) -> Any:
        known = listing([repr(each) for each in self], most=20)
        raise KeyError(f"No fit is labelled {label!r}. The labels are {known}.")


def _untitled(item: Any) -> Sequence[Member]:
    return item._members if isinstance(item, Fits) else [Member.of(item)]


def _titled(label: Hashable, item: Any) -> Sequence[Member]:
    """The label of a whole collection heads all its columns, as a subsample does."""
    if not isinstance(item, Fits):
        return [Member.of(item, label=label, is_titled=True)]
    members = []
    for member, own in zip(item._members, item.labels, strict=True):
        group = f"{label}, {member.group}" if member.group else str(label)
        if member.horizon is None and not member.is_titled:
            own = f"{label}, {own}" if len(item) > 1 else label
        members.append(replace(member, label=own, group=group))
    return members


def _read_labels(labels: Any, n_members: int) -> tuple[Mapping[Any, Any], list[str] | None]:
    """The text for each name, and the columns' headings if they were listed."""
    if labels is None or isinstance(labels, Mapping | pd.Series):
        return dict({} if labels is None else labels), None
    titles = [str(title) for title in labels] if pd.api.types.is_list_like(labels) else []
    if len(titles) != n_members:
        raise ValueError(
            "labels must be a dict from names to the text to print, such as "
            f"{{'educ': 'Schooling'}}, or a list with a heading for each of the {n_members} fits."
        )
    return {}, titles


def _require_a_bootstrap(study: Study) -> None:
    answers = study.robust_answers
    if answers and not study.sets:
        raise Unavailable(answers[0].reason, answers[0].cause, "Use sets='default'.")
