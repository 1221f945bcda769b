"""The first stage's statistics, with their critical values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv._arrays import Array
from weakiv._estimators.fit import Fit
from weakiv._inference import critical_values, strength
from weakiv._questions.coefficients import jackknife
from weakiv._questions.shared import common, weakness
from weakiv._questions.shared.answer import Output
from weakiv._questions.shared.test_result import TestResult, chi2_result
from weakiv._questions.strength.lewis_mertens import LewisMertens, lewis_mertens_test
from weakiv._questions.summary.verdict import rests_on_jackknife
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import counted, number, probability

_SIZES, _BIASES = (0.10, 0.15, 0.20, 0.25), (0.05, 0.10, 0.20, 0.30)
_CRITERIA = {
    "stock_yogo_size": "Stock-Yogo, size of the 5% Wald test",
    "stock_yogo_bias": "Stock-Yogo, TSLS bias",
    "effective_f_tsls": "Effective F, TSLS bias",
    "effective_f_liml": "Effective F, LIML bias",
    "lewis_mertens": "Lewis-Mertens, TSLS bias",
}


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Output):
    """The strength of the instruments, with the critical values to judge it by.

    `IVResults.first_stage` returns it. With one endogenous regressor, compare ``effective_f`` with
    `critical_values`. With several, use `lewis_mertens`. NaN marks a statistic that does not exist
    for this fit, and ``notes`` say why.

    Attributes
    ----------
    effective_f : float
        Montiel Olea and Pflueger's statistic, for one endogenous regressor. It is the sum of
        squares that the instruments explain, over what noise alone would give under the fit's
        covariance. After a nonrobust fit it is the usual F.
    cragg_donald : float
        The Cragg-Donald F: the first-stage F of the combination of regressors that the instruments
        explain worst. It assumes homoskedastic errors under any fit.
    kleibergen_paap_f : float
        The Kleibergen-Paap Wald F, which is its robust counterpart. After a nonrobust fit it equals
        Cragg-Donald's.
    rank_test : TestResult
        The LM test of the null that the model is not identified: Anderson's, or Kleibergen and
        Paap's after a robust fit. Weak instruments can pass it.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.first_stage : Computes it.
    IVResults.weak_iv_ks : Judges the strength by a bootstrap.

    References
    ----------
    Stock, J. H. and Yogo, M. (2005). Testing for weak instruments in linear IV regression. In
    Andrews, D. W. K. and Stock, J. H. (eds), *Identification and Inference for Econometric Models*,
    80-108. Cambridge University Press.

    Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. *Journal of
    Business & Economic Statistics* 31, 358-369.

    Kleibergen, F. and Paap, R. (2006). Generalized reduced rank tests using the singular value
    decomposition. *Journal of Econometrics* 133, 97-126.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> first = weakiv.IVModel.from_formula(formula, card).fit(cov_type="HC1").first_stage()
    >>> round(first.effective_f, 2), round(first.kleibergen_paap_f, 2)
    (9.64, 9.72)
    """

    effective_f: float
    cragg_donald: float
    kleibergen_paap_f: float
    rank_test: TestResult
    notes: tuple[str, ...]
    _table: dict[str, Array]
    _critical_values: dict[str, dict[float, float]]
    _results: Any

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row of statistics for each endogenous regressor.

        ``f`` and ``pvalue`` test that the instruments' coefficients are zero, under the fit's
        covariance. ``partial_r2`` is the share of the regressor that they explain, net of the
        controls. Shea's ``shea_r2`` and Sanderson and Windmeijer's ``sw_f`` count only what they
        explain apart from the other endogenous regressors.

        See Also
        --------
        FirstStage.to_frame : Adds the joint statistics.

        References
        ----------
        Shea, J. (1997). Instrument relevance in multivariate linear models: a simple measure.
        *Review of Economics and Statistics* 79, 348-352.

        Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. *Journal of Econometrics* 190, 212-221.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.first_stage().table.round(4)
                   f  pvalue  partial_r2  shea_r2    sw_f
        educ  9.4527  0.0001      0.0063   0.0063  9.4527
        """
        return pd.DataFrame(self._table, index=self._results.model.endogenous_names, copy=True)

    @property
    def critical_values(self) -> pd.DataFrame:
        """The 5% critical values, as a DataFrame with a row for each criterion.

        A column is the harm that you tolerate, and the instruments are weak unless F exceeds its
        value. "stock_yogo_size" bounds the true size of a 5% Wald test, and "stock_yogo_bias" the
        bias of TSLS as a share of that of OLS. Both assume homoskedastic errors. The rows for the
        effective F bound the bias under the fit's covariance. The values are computed, so they
        differ a little from the printed tables, which were simulated.

        See Also
        --------
        FirstStage.lewis_mertens : A critical value for several regressors and any covariance.

        References
        ----------
        Stock, J. H. and Yogo, M. (2005). Testing for weak instruments in linear IV regression. In
        Andrews, D. W. K. and Stock, J. H. (eds), *Identification and Inference for Econometric
        Models*, 80-108. Cambridge University Press.

        Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. *Journal of
        Business & Economic Statistics* 31, 358-369.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.first_stage().critical_values.loc["stock_yogo_size"].dropna().round(1).to_dict()
        {0.1: 20.1, 0.15: 11.6, 0.2: 8.8, 0.25: 7.3}
        """
        return pd.DataFrame(self._critical_values).T.sort_index(axis=1)

    @property
    def jackknife_f(self) -> float:
        """The strength of many instruments, which are weak below 4.14.

        It is the covariance of the regressor with its leave-out prediction, in its standard errors
        under irrelevant instruments. The cut-off is borrowed from Mikusheva and Sun. It is NaN
        where `IVResults.jackknife_test` is refused, and that refusal gives the reason.

        See Also
        --------
        IVResults.jackknife_confidence_set : A set that holds at any strength.

        References
        ----------
        Mikusheva, A. and Sun, L. (2022). Inference with many weak instruments. *Review of Economic
        Studies* 89, 2663-2686.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> judge, (u, v) = np.arange(1000) // 20, rng.standard_normal((2, 1000))
        >>> x = rng.standard_normal(50)[judge] + u + v
        >>> cases = {"y": x + u, "x": x, "judge": judge}
        >>> res = weakiv.IVModel.from_formula("y ~ [x ~ C(judge)]", cases).fit("ujive")
        >>> res.first_stage().jackknife_f > 4.14
        True
        """
        return jackknife.jackknife_f(self._results._fit)

    @property
    def regressions(self) -> dict[str, Any]:
        """A dict from each endogenous regressor to the statsmodels results of its first stage.

        Each is the regression on the controls and instruments, under the fit's weights, absorbed
        effects and covariance. It needs the rows.

        See Also
        --------
        IVResults.reduced_form : The same regression for the outcome.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.first_stage().regressions["educ"].params[["nearc2", "nearc4"]].round(3).to_dict()
        {'nearc2': 0.108, 'nearc4': 0.331}
        """
        names = self._results.model.endogenous_names
        return {name: self._results._regression(j) for j, name in enumerate(names)}

    def lewis_mertens(
        self, tau: float = 0.1, criterion: str = "relative", sharp: bool = False
    ) -> LewisMertens:
        """Test for weak instruments, with any number of regressors and any covariance.

        The statistic g_min is the least eigenvalue of the regressors' explained sums of squares,
        relative to their noise. It is the effective F with one regressor, and Cragg and Donald's
        F after a nonrobust fit. The instruments are weak unless it exceeds a critical value, at
        which the bias of TSLS is shown, at the 5% level, to be below ``tau`` times a benchmark.

        Parameters
        ----------
        tau : float
            The bias to tolerate, as a share of the benchmark.
        criterion : {"relative", "absolute"}
            The benchmark. "relative" is Montiel Olea and Pflueger's, the worst bias with
            irrelevant instruments. "absolute" is Stock and Yogo's, the worst bias of OLS.
        sharp : bool
            Whether to search for the worst bias, which takes up to a few seconds. The default is
            a bound on it in closed form, whose critical value is higher.

        Returns
        -------
        LewisMertens
            It has ``statistic``, ``critical_value`` and ``summary()``. A number that is not
            defined is NaN, and ``notes`` say why.

        Raises
        ------
        Unavailable
            If the outcome is fitted exactly, or the absolute criterion follows a robust fit
            whose rows are not at hand.

        See Also
        --------
        IVResults.ar_confidence_set : A set that holds whatever this test finds.

        References
        ----------
        Lewis, D. J. and Mertens, K. (2025). A Robust Test for Weak Instruments for 2SLS with
        Multiple Endogenous Regressors. Review of Economic Studies.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit(cov_type="HC1")
        >>> test = res.first_stage().lewis_mertens()
        >>> round(test.statistic, 2), round(test.critical_value, 2)
        (9.64, 19.43)
        """
        return lewis_mertens_test(self._results._fit, tau, criterion, sharp)

    def summary(self) -> Summary:
        """Tabulate the statistics of the first stage, over their critical values.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        FirstStage.to_frame : The statistics as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> "Effective F" in res.first_stage().summary().as_text()
        True
        """
        rows = [
            [name, number(f), probability(p), number(partial), number(shea), number(sw)]
            for name, f, p, partial, shea, sw in self.table.itertuples()
        ]
        header = ["", "F", "P>F", "partial R2", "Shea R2", "SW F"]
        facts = [
            ("Covariance Type", self._results._fit.covariance.for_tests.label),
            ("Effective F", number(self.effective_f)),
            ("Cragg-Donald F", number(self.cragg_donald)),
            ("Kleibergen-Paap F", number(self.kleibergen_paap_f)),
            ("Rank LM", number(self.rank_test.statistic)),
            ("Prob (rank LM)", probability(self.rank_test.pvalue)),
        ]
        fit, critical = self._results._fit, self.critical_values
        if rests_on_jackknife(fit, self._results.model._sample):
            facts.append(("Jackknife F", number(self.jackknife_f)))
        g_min = weakness.g_min(fit)
        if not np.isnan(g_min):
            bounds = weakness.lewis_mertens_bounds(fit, tuple(critical.columns))
            critical.loc["lewis_mertens"] = pd.Series(bounds)
        limits = [
            [_CRITERIA[name], *(number(v, 2) for v in row)] for name, *row in critical.itertuples()
        ]
        levels = ["Critical F at a tolerance of", *(f"{level:.0%}" for level in critical.columns)]
        parts = [Table(rows, header), Table.of_pairs(facts), Table(limits, levels)]
        if fit.moments.n_endogenous > 1:
            parts.append(Table.of_lines([("Lewis-Mertens g_min", number(g_min))]))
        notes = list(self.notes)
        has_both = "effective_f_tsls" in critical.index and "lewis_mertens" in critical.index
        if fit.moments.n_instruments == 2 and has_both:
            notes.append(
                "With two instruments the effective F's value for TSLS is far too low, because "
                "its approximation of the bias vanishes. Use the larger, Lewis and Mertens'."
            )
        return Summary("First-Stage Diagnostics", parts, notes)

    def to_frame(self) -> pd.DataFrame:
        """Return `table`, with the joint statistics as further columns.

        Returns
        -------
        DataFrame
            A row for each endogenous regressor. The columns ``effective_f``, ``cragg_donald`` and
            ``kleibergen_paap_f`` are the same in every row.

        See Also
        --------
        FirstStage.summary : The same as a printed table, with the critical values.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.first_stage().to_frame()[["f", "effective_f", "cragg_donald"]].round(2)
                 f  effective_f  cragg_donald
        educ  9.45         9.45          9.45
        """
        joint = ("effective_f", "cragg_donald", "kleibergen_paap_f")
        return self.table.assign(**{name: getattr(self, name) for name in joint})


def first_stage(fit: Fit, results: Any) -> FirstStage:
    moments, covariance = fit.moments, fit.covariance
    k, df = moments.n_instruments, moments.n_restrictions + 1
    f, sw_f = weakness.first_stage_f(fit), weakness.sanderson_windmeijer_f(fit)
    kleibergen_paap = weakness.kleibergen_paap_f(fit)
    table = {
        "f": f,
        "pvalue": special.fdtrc(k, covariance.df(moments.df_resid), f),
        "partial_r2": strength.partial_r2(moments),
        "shea_r2": strength.shea_r2(moments),
        "sw_f": sw_f,
    }
    critical = {
        "stock_yogo_size": {size: critical_values.stock_yogo_size(df, size) for size in _SIZES},
        "stock_yogo_bias": {bias: critical_values.stock_yogo_bias(df, bias) for bias in _BIASES},
    }
    notes, effective = weakness.strength_notes(fit), weakness.effective_f(fit)
    if not np.isnan(effective):
        critical["effective_f_tsls"] = weakness.effective_f_bounds(fit, False, _BIASES)
        critical["effective_f_liml"] = weakness.effective_f_bounds(fit, True, _BIASES)
    elif moments.n_endogenous > 1:
        notes.append(
            "The effective F needs one endogenous regressor. "
            "Judge each Sanderson-Windmeijer (SW) F by the Stock-Yogo values, which are those for "
            f"{counted(df, 'instrument')}."
        )
    if df < 3:
        del critical["stock_yogo_bias"]
    if covariance.robust:
        notes.append("Cragg-Donald's F and the Stock-Yogo values assume homoskedastic errors.")
    rank = np.nan
    if common.has_enough_clusters(fit):
        rank = strength.rank_lm(fit) * common.crowding_factor(fit)
    others = [*sw_f, rank, kleibergen_paap]
    if len(f) > 1 and np.isnan(f).any() and not np.isnan(others).any():
        notes.append(
            "A regressor that is zero in part of the sample, as an interaction with a dummy is, "
            "has a singular covariance and so no robust F of its own. Use its SW F."
        )
    elif weakness.is_measurable(fit) and np.isnan([*f, *others]).any():
        notes.append(str(common.singular(fit, "Each statistic shown as '-'")))
    author = "Kleibergen-Paap" if covariance.robust else "Anderson"
    title, null = f"{author} LM test of under-identification", "the model is not identified"
    return FirstStage(
        effective_f=effective,
        cragg_donald=strength.cragg_donald_f(moments),
        kleibergen_paap_f=kleibergen_paap,
        rank_test=chi2_result(title, null, rank, df),
        notes=tuple(notes),
        _table=table,
        _critical_values=critical,
        _results=results,
    )
