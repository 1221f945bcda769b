"""A confidence set, and the plot of several."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakiv._questions.shared.answer import Output
from weakiv._report import set_plots, tables, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Output):
    """The values of a coefficient that a test does not reject.

    With weak instruments such a set need not be an interval. A method that is valid at any strength
    must sometimes give an unbounded set, which says that the data cannot bound the effect. An empty
    set says that no value fits, because the instruments disagree. Report the set as it is, and not
    only its finite ends.

    ``x in s`` tells whether the set holds a value, and ``f"{s:.3f}"`` writes it on one line.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The sorted pieces, whose ends may be infinite.
    alpha : float
        The level of the test.
    name : str
        The regressor.
    test : str
        The test that was inverted.
    notes : tuple of str
        What the set's shape means.
    form : str
        The form of a robust AR, K or CLR test. Otherwise it is empty.

    See Also
    --------
    IVResults.clr_confidence_set : The set for several instruments.
    IVResults.ar_confidence_set : The set for one instrument.
    plot_confidence_sets : Draws sets side by side.

    References
    ----------
    Dufour, J.-M. (1997). Some impossibility theorems in econometrics with applications to
    structural and dynamic models. *Econometrica* 65, 1365-1387.

    Davidson, R. and MacKinnon, J. G. (2011). Confidence sets based on inverting Anderson-Rubin
    tests. Queen's Economics Department Working Paper 1257.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = weakiv.IVModel.from_formula(formula, card).fit()
    >>> found = res.clr_confidence_set()
    >>> found.kind, 0 in found, f"{found:.2f}"
    ('interval', False, '[0.08, 0.34]')
    """

    intervals: tuple[tuple[float, float], ...]
    alpha: float
    name: str
    test: str
    notes: tuple[str, ...] = ()
    form: str = field(default="", compare=False)
    _estimate: float = field(default=math.nan, compare=False)  # the fit's, which plots mark
    # Why it is unbounded, if the covariance is the cause. Tables repeat this one of the notes.
    _covariance_fault: str = field(default="", repr=False, compare=False)

    @property
    def length(self) -> float:
        """The total length of the pieces: zero if there are none, infinite if one is unbounded.

        See Also
        --------
        ConfidenceSet.kind : The shape of the set.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> round(res.clr_confidence_set().length, 3)
        0.258
        """
        return float(sum(high - low for low, high in self.intervals))

    @property
    def bounded(self) -> bool:
        """Whether every end is finite. An empty set is bounded.

        See Also
        --------
        ConfidenceSet.kind : Tells an empty set from an interval.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.clr_confidence_set().bounded, res.clr_confidence_set(alpha=1e-5).bounded
        (True, False)
        """
        return math.isfinite(self.length)

    @property
    def kind(self) -> str:
        """The shape of the set: "interval", "two rays", "real line", "empty" or "union".

        Two rays are the whole line less a gap. Any other set of several pieces is a union.

        See Also
        --------
        ConfidenceSet.to_frame : The ends of the pieces.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.clr_confidence_set().kind, res.k_confidence_set().kind
        ('interval', 'union')
        """
        if not self.intervals:
            return "empty"
        both_ways = self.intervals[0][0] == -math.inf and self.intervals[-1][1] == math.inf
        if len(self.intervals) == 1:
            return "real line" if both_ways else "interval"
        return "two rays" if both_ways and len(self.intervals) == 2 else "union"

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return wording.intervals(self.intervals, lambda end: format(end, spec))

    def summary(self) -> tables.Summary:
        """Tabulate the set and its shape, with notes that say what the shape means.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        ConfidenceSet.to_frame : The ends as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> "95% CLR confidence set for educ" in res.clr_confidence_set().summary().as_text()
        True
        """
        title = f"{wording.percent(self.alpha)} {self.test} confidence set for {self.name}"
        lines = [("Set", wording.intervals(self.intervals)), ("Shape", self.kind)]
        if self.form:
            lines.append(("Form", self.form))
        return tables.Summary(title, [tables.Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the ends of the pieces as a DataFrame.

        Returns
        -------
        DataFrame
            A row for each piece, in order, with the columns ``low`` and ``high``. An end may be
            infinite, and an empty set has no rows.

        See Also
        --------
        ConfidenceSet.summary : The same as a printed table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.k_confidence_set().to_frame().round(3)
             low   high
        0 -0.521 -0.177
        1  0.074  0.351
        """
        return pd.DataFrame(list(self.intervals), columns=["low", "high"], dtype=float)


def make_set(
    intervals: Iterable[tuple[float, float]],
    alpha: float,
    name: str,
    test: str,
    notes: Iterable[str] = (),
    undefined: bool = False,
    form: str = "",
    estimate: float = math.nan,
) -> ConfidenceSet:
    """A set with the notes that its shape calls for."""
    pieces, shape = tuple(intervals), []
    if not pieces:
        shape.append(
            f"The {test} set is empty: the test rejects every value. That is evidence against the "
            "over-identifying restrictions (see the Sargan or Hansen test), not a precise estimate."
        )
    elif math.isinf(pieces[0][0]) or math.isinf(pieces[-1][1]):
        shape.append(
            f"The {test} set is unbounded: the instruments are too weak for this test to rule out "
            "arbitrarily large values."
        )
    if undefined:
        shape.append(
            "The set keeps values that cannot be tested, because the covariance is not positive "
            "definite there."
        )
    return ConfidenceSet(pieces, alpha, name, test, (*shape, *notes), form, float(estimate))


def plot_confidence_sets(
    sets: Iterable[ConfidenceSet] | Mapping[str, Any], ax: "Axes | None" = None
) -> "Figure":
    """Draw confidence sets side by side.

    A dot marks the estimate of the fit that gave a set. A filled arrow marks an unbounded piece,
    and an open one an end outside the picture.

    Parameters
    ----------
    sets : list or dict
        Confidence sets, or a dict from labels to sets or to ``(low, high)`` pairs.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Figure
        The figure that holds the plot.

    Raises
    ------
    ValueError
        If there are no sets, or an item is neither a set nor a pair.

    See Also
    --------
    IVResults.plot_pvalues : Draws one fit's sets under their p-values.
    Fits.plot : Draws the sets of several fits.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = weakiv.IVModel.from_formula(formula, card).fit()
    >>> sets = {"Wald": res.conf_int().loc["educ"], "CLR": res.clr_confidence_set()}
    >>> figure = weakiv.plot_confidence_sets(sets)
    """
    if not isinstance(sets, Mapping):
        listed = [sets] if isinstance(sets, ConfidenceSet) else list(sets)
        labels = [f"{getattr(item, 'test', 'interval')}" for item in listed]
        sets = {
            f"{label} ({j + 1})" if labels.count(label) > 1 else label: item
            for j, (label, item) in enumerate(zip(labels, listed, strict=True))
        }
    pieces = {}
    for label, item in sets.items():
        if not isinstance(item, ConfidenceSet) and pd.Series(item).size != 2:
            raise ValueError(f"{label!r} must be a ConfidenceSet or a (low, high) pair.")
        pieces[label] = item.intervals if isinstance(item, ConfidenceSet) else (tuple(item),)
    if not pieces:
        raise ValueError("There are no sets to plot.")
    names = dict.fromkeys(s.name for s in sets.values() if isinstance(s, ConfidenceSet))
    estimates = [s._estimate if isinstance(s, ConfidenceSet) else math.nan for s in sets.values()]
    return set_plots.confidence_sets(pieces, estimates, ", ".join(names) or "the regressor", ax)
