"""A fit as tables and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakiv import _checks
from weakiv._questions.plots import pvalue_plot, region, stage_plots
from weakiv._questions.summary.diagnostics import diagnostics
from weakiv._report.tables import Summary
from weakiv._results.summary import Summary2, coefficient_frame, fit_summary
from weakiv._results.wrapper import RegressionWrapper

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Presentation(RegressionWrapper):
    """The summaries and plots of `IVResults`."""

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients as a DataFrame.

        Its p-values and intervals are Wald's, which need strong instruments.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the Wald intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the columns ``params``, ``bse``, ``tvalues`` and
            ``pvalues``, and the interval's ends ``low`` and ``high``.

        See Also
        --------
        IVResults.summary : Adds the diagnostics and the robust confidence set.
        Fits.to_frame : The robust p-values and sets of several fits.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.to_frame()[["params", "bse", "low", "high"]].round(3)
                   params    bse    low   high
        Intercept   1.795  0.587  0.644  2.946
        exper       0.112  0.015  0.083  0.141
        educ        0.262  0.034  0.194  0.330
        """
        frame = coefficient_frame(self._results, alpha, self.model.exog_names)
        return frame.set_axis(["params", "bse", "tvalues", "pvalues", "low", "high"], axis=1)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Tabulate the estimates, with the diagnostics that suit the fit.

        Under the usual table of coefficients come the strength of the instruments, the test of
        over-identification, and the tests and sets that hold with weak instruments. The notes say
        whether the instruments are weak or disagree, and which set to report. A part that would
        take over five seconds is left out, with a line that names its call.

        Parameters
        ----------
        yname : str, optional
            The name to print for the outcome.
        xname : list of str, optional
            The names to print for the regressors, one for each.
        title : str, optional
            The title of the table.
        alpha : float, default 0.05
            One less the coverage of the intervals and sets.

        Returns
        -------
        Summary
            A statsmodels summary, with ``as_text``, ``as_html`` and ``as_latex``.

        Raises
        ------
        ValueError
            If ``xname`` does not have a name for each regressor.

        See Also
        --------
        IVResults.to_frame : The coefficients as numbers.
        Fits.summary : A paper's table of several fits.

        Examples
        --------
        Show it with ``print(res.summary())``. Here the notes warn of Card's weak instruments.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> "Do not trust the Wald interval" in res.summary().extra_txt
        True
        """
        tables, notes = diagnostics(self._fit, self._sample, _checks.probability(alpha))
        return fit_summary(
            self._results, self._coefficients(xname, alpha), tables, notes, yname, title
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Return `summary` as statsmodels' second kind, whose tables are DataFrames.

        Parameters
        ----------
        yname : str, optional
            The name to print for the outcome.
        xname : list of str, optional
            The names to print for the regressors, one for each.
        title : str, optional
            The title of the table.
        alpha : float, default 0.05
            One less the coverage of the intervals and sets.
        float_format : str, default "%.4f"
            How to print the numbers in the table of coefficients.

        Returns
        -------
        statsmodels summary2.Summary
            Its ``tables[1]`` holds the coefficients.

        Raises
        ------
        ValueError
            If ``xname`` does not have a name for each regressor, or ``float_format`` is no format.

        See Also
        --------
        IVResults.summary : The usual kind.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> print(res.summary2().tables[1].loc["educ", "Coef."].round(4))
        0.1608
        """
        try:
            str(float_format) % 1.0
        except (TypeError, ValueError):
            raise ValueError(f"float_format must be like '%.4f', not {float_format!r}.") from None
        first = self.summary(yname, xname, title, alpha)
        return Summary2(first, self._coefficients(xname, alpha), float_format)

    def _coefficients(self, xname: Sequence[str] | None, alpha: float) -> Any:
        names = self.model.exog_names if xname is None else xname
        if not hasattr(names, "__len__") or len(names) != len(self.model.exog_names):
            raise ValueError(
                f"xname must have {len(self.model.exog_names)} names, one a regressor."
            )
        return coefficient_frame(self._results, alpha, names)

    def plot_pvalues(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Draw the Wald, AR, K and CLR p-values against beta0, over their confidence sets.

        A set holds the values at which its curve is above alpha. With strong instruments the curves
        are close to each other. With weak ones the robust curves are lopsided and wider than
        Wald's, and one that levels off above alpha gives an unbounded set. After a jackknife fit,
        the curves are those of the Wald and jackknife tests.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, default 0.05
            The level to mark, and one less the coverage of the sets.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        See Also
        --------
        plot_confidence_sets : Draws the sets alone.
        IVResults.clr_confidence_set : Gives the ends as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> figure = res.plot_pvalues()
        """
        return pvalue_plot.plot_pvalues(self._fit, self._sample, self._t_df, alpha, ax)

    def plot_ar_region(
        self, names: Sequence[str] | None = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the joint AR region of two coefficients, with Wald's ellipse.

        The region holds the pairs of values that `ar_test` accepts in its default form, with any
        other coefficients left free. Unlike the ellipse, it keeps its coverage with weak
        instruments. Filled arrows show where an unbounded region leaves the picture. The title
        gives each coefficient's range over the whole region, or says that it is empty.

        Parameters
        ----------
        names : list of two str, optional
            The coefficients on the horizontal and the vertical axis. Each is an endogenous
            regressor, a control or a sum of them. By default, the two endogenous regressors.
        alpha : float, default 0.05
            One less the coverage of the region and of the ellipse.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Raises
        ------
        Unavailable
            If there is one endogenous regressor and no ``names``, or if a control is named and
            the rows were discarded.

        See Also
        --------
        ar_confidence_set : The set for one coefficient, or for a sum of them.

        References
        ----------
        Stock, J. H. and Wright, J. H. (2000). GMM with weak identification. Econometrica 68,
        1055-1096.

        Examples
        --------
        >>> import weakiv
        >>> formula = "lwage ~ exper + black + [educ + educ:black ~ nearc4 + nearc4:black]"
        >>> res = weakiv.IVModel.from_formula(formula, weakiv.datasets.load_card()).fit()
        >>> figure = res.plot_ar_region()
        """
        return region.plot_ar_region(self._fit, self._sample, names, self._t_df, alpha, ax)

    def plot_first_stage(self, ax: "Axes | None" = None, *, name: str | None = None) -> "Figure":
        """Draw the regressor against the instrument, with the controls partialled out.

        The plot shows whether the first stage is there, and whether a few rows make it. The points
        are grouped in bins, under the fitted line. With several instruments, the horizontal axis is
        their fitted combination. With many, or after a jackknife fit, it is a prediction that
        leaves out each row or cluster, since otherwise even noise would line up. One instrument
        with two values gets the two means, with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        name : str, optional
            The regressor whose first stage gives the horizontal axis, if several are endogenous.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Raises
        ------
        Unavailable
            If the rows were discarded by ``remove_data``, or are in a Dask DataFrame.
        ValueError
            If several regressors are endogenous and ``name`` does not choose one.

        See Also
        --------
        IVResults.plot_reduced_form : The outcome against the same axis.
        IVResults.first_stage : The strength in numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> figure = res.plot_first_stage()
        """
        return stage_plots.plot_stage(self._fit, self._sample, False, name, ax)

    def plot_reduced_form(self, ax: "Axes | None" = None, *, name: str | None = None) -> "Figure":
        """Draw the outcome against the instrument, with the controls partialled out.

        The horizontal axis is that of `plot_first_stage`. With one endogenous regressor, the ratio
        of the two plots' slopes is the TSLS estimate, or a jackknife estimate where the axis leaves
        rows out. One instrument with two values gets the two means, and the estimate is then the
        ratio of the two plots' gaps.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        name : str, optional
            The regressor whose first stage gives the horizontal axis, if several are endogenous.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Raises
        ------
        Unavailable
            If the rows were discarded by ``remove_data``, or are in a Dask DataFrame.
        ValueError
            If several regressors are endogenous and ``name`` does not choose one.

        See Also
        --------
        IVResults.plot_first_stage : The regressor against the same axis.
        IVResults.reduced_form : The regression in numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> figure = res.plot_reduced_form()
        """
        return stage_plots.plot_stage(self._fit, self._sample, True, name, ax)
