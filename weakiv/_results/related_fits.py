"""The methods of a fit that return other fits on its rows."""

from typing import Any

from weakiv._inputs.formula.names import caller_names


class RelatedFits:
    """`_study` is built on `IVResults`, so these methods import it only when they are called."""

    def stages(self) -> Any:
        """Return OLS, each first stage, the reduced form and this fit, all on the same rows.

        The first stages regress the endogenous regressors on the controls and instruments, and
        the reduced form does so for the outcome. All have this fit's weights, absorbed effects
        and covariance. Shift-share errors do not apply to OLS, which then has HC1's.

        Returns
        -------
        Fits
            Its labels are "OLS", "First stage", "Reduced form" and this fit's estimator, such as
            "TSLS". With several regressors a first stage is labelled as "First stage, x1" is. The
            first stages and the reduced form are statsmodels results.

        Raises
        ------
        Unavailable
            After OLS, with over 1,000 instruments, and if the rows were discarded or are in a Dask
            DataFrame.

        See Also
        --------
        first_stage : The strength of the instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.stages().labels
        ['OLS', 'First stage', 'Reduced form', 'TSLS']
        """
        from weakiv._study.stages import stages

        return stages(self)  # type: ignore[arg-type]

    def balance(self, variables: Any) -> Any:
        """Check that the instruments do not move variables which were fixed before them.

        Each variable takes the place of the outcome in turn. The estimator, rows, weights,
        absorbed effects and covariance stay. So do the controls, except those that are made from
        the variable itself. With valid instruments every coefficient is zero.

        The joint test asks whether the instruments predict any of the variables. It stacks their
        Anderson-Rubin moments, or after a jackknife their jackknife scores, under one covariance.
        So it allows for the correlation between the variables, and holds with weak instruments.
        It uses the rows that have every variable, and none of them as a control.

        Parameters
        ----------
        variables : list of str, DataFrame or dict
            Names of the data's columns, or terms as in a formula, such as ``"np.log(income)"``.
            A model that was built from arrays or loaded from a file has no data frame, and takes
            the names of its controls or the columns themselves. A factor gives a dummy for each
            of its levels. A row that lacks a variable leaves that variable's fit alone.

        Returns
        -------
        Fits
            It has a member for each variable, under its name. ``joint_test`` is a `TestResult`,
            which the table shows too.

        Raises
        ------
        Unavailable
            If the rows were discarded or are in a Dask DataFrame.
        ValueError
            If a variable is part of the instruments, or the rest of the model determines it.

        See Also
        --------
        overid_test : Tests the instruments against each other.

        References
        ----------
        Pei, Z., Pischke, J.-S. and Schwandt, H. (2019). Poorly measured confounders are more
        useful on the left than on the right. Journal of Business & Economic Statistics 37,
        205-216.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ black + south + smsa + [educ ~ nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit(cov_type="HC1")
        >>> table = res.balance(["motheduc", "fatheduc"])
        >>> table.labels, table.joint_test.df
        (['motheduc', 'fatheduc'], 2)
        """
        from weakiv._study.balance import balance

        return balance(self, variables, caller_names(0, depth=1))  # type: ignore[arg-type]

    def compliers(self, variables: Any = None) -> Any:
        """Describe the compliers: those whose binary treatment the instruments change.

        With a treatment d and an instrument z that are 0 or 1, the share of compliers is the first
        stage. The mean of a variable w among treated compliers is the TSLS of w d on d, and among
        untreated ones that of w (d - 1). The column ``compliers`` pools the two, with the mean of
        z as the weight of the first. Always-takers and never-takers are found alike. Every
        regression has the fit's controls, absorbed effects, weights and covariance.

        With controls, each cell of them counts by the instrument's variance in it. With several
        instruments, or one that is not binary, a mean averages the compliers of each step in the
        predicted treatment, the treated and untreated count equally, and there are no shares.
        After a jackknife fit, as with judges, the means are by that jackknife. The errors need a
        strong first stage, and the notes say if it is weak.

        Parameters
        ----------
        variables : list of str, DataFrame or dict, optional
            What was fixed before the instruments: names of the data's columns, or terms as in a
            formula, such as ``"age > 30"``. A model that was built from arrays or loaded from a
            file takes the names of its controls or the columns themselves. A factor gives a dummy
            for each of its levels. A variable uses the rows that have it. Without variables, the
            result has the shares alone.

        Returns
        -------
        Compliers
            It has ``share``, ``share_se``, ``shares``, ``summary()`` and ``save``. ``to_frame()``
            has a row for each variable, with the columns ``sample``, ``compliers`` and others.

        Raises
        ------
        Unavailable
            Unless there is one endogenous regressor and it takes two values, of which the higher
            is the treatment. Also after OLS, without an intercept, and if the rows were discarded
            or are in a Dask DataFrame.

        See Also
        --------
        balance : Tests that the instruments do not move such variables.

        References
        ----------
        Abadie, A. (2003). Semiparametric instrumental variable estimation of treatment response
        models. Journal of Econometrics 113, 231-263.

        Marbach, M. and Hangartner, D. (2020). Profiling compliers and noncompliers for
        instrumental-variable analysis. Political Analysis 28, 435-444.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card)
        >>> found = model.fit(cov_type="HC0").compliers(["black"])
        >>> found.to_frame()[["sample", "compliers"]].round(3)
               sample  compliers
        black   0.234       0.21
        """
        from weakiv._study.compliers import compliers

        return compliers(self, variables, caller_names(0, depth=1))  # type: ignore[arg-type]
