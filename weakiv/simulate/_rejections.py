"""Size and power of the tests of the coefficient and of over-identification."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array, blocks
from weakiv._bootstrap.coefficient import CoefficientBootstrap, outcomes
from weakiv._bootstrap.normal import draw_normals, normal_draws
from weakiv._bootstrap.overid import (
    OVERID_BOOTSTRAPS,
    overid_draws,
    overid_process,
    overid_statistic,
)
from weakiv._bootstrap.process import RECIPES, Process, error_divisor, estimate_process
from weakiv._bootstrap.pvalues import TESTS, Outcomes, bootstrap_pvalue, upper_tail
from weakiv._bootstrap.reduce import Draws
from weakiv._bootstrap.wald import Wald
from weakiv._covariances.independent import HC0
from weakiv._designs.moments import Moments
from weakiv._estimators.kclass import KClass, slope
from weakiv._inference.conditional_wald import conditional_wald
from weakiv._inference.lattice import COARSE
from weakiv._inference.statistics import Reference, at_null, wald_pvalue
from weakiv._parallel import Chunk
from weakiv.simulate import _experiment as experiment
from weakiv.simulate._designs import AnyDesign

OVERID = ("sargan", "basmann", "lr", "lr_linear", "lr_fuller")

# Each item holds the p-values of one batch of samples, by test.
PValues = Iterator[dict[str, Array]]


def sample_outcomes(moments: Moments, estimator: KClass, beta0: float) -> Outcomes:
    fitted = slope(moments, estimator)
    t = (moments.offset[0] + fitted.estimate - beta0) / np.sqrt(fitted.variance(moments))
    return Outcomes(t, *at_null(moments, None, beta0))


def _batches(design: AnyDesign, chunk: Chunk, width: int) -> Iterator[Moments]:
    """Yield samples shaped (batch, 1), so few that ``width`` draws of each stay in cache."""
    for part in blocks(chunk.size, 2**14 // width):
        yield design._moments(chunk.rng, (part.stop - part.start, 1))


def _normal_bootstrap(process: Process, chunk: Chunk, reps: int) -> tuple[Draws, Array]:
    null = process.moments
    normals = draw_normals(chunk.rng, (len(null.residual), reps), null.n_instruments, null.df_resid)
    moments, endogeneity = normal_draws(normals, process)
    return Draws(moments), endogeneity


def _asymptotic_pvalues(
    design: AnyDesign, chunk: Chunk, beta0: float, estimator: KClass
) -> PValues:
    moments, k = design._moments(chunk.rng, (chunk.size,)), design._layout.instruments
    sample = sample_outcomes(moments, estimator, beta0)
    null = Reference(k, 1, moments.df_resid)
    pvalues = {"wald": wald_pvalue(sample.wald, moments.df_resid + k - 1)}
    yield pvalues | {test: null.pvalue(test, sample.score_tests) for test in TESTS[1:]}


def _bootstrap_pvalues(
    design: AnyDesign, chunk: Chunk, beta0: float, estimator: KClass, inner: experiment.Resampling
) -> PValues:
    k = design._layout.instruments
    if inner.scheme.errors != "normal":  # these errors need the rows of each sample
        for fit in experiment.fits(design, chunk, estimator):
            sample = sample_outcomes(fit.moments, estimator, beta0)
            draws = CoefficientBootstrap(inner.engine(fit, chunk.rng), inner.method).draws(beta0)
            yield {test: bootstrap_pvalue(test, sample, draws, k) for test in TESTS}
        return
    recipe = RECIPES[inner.method]
    for moments in _batches(design, chunk, inner.scheme.reps):
        sample = Outcomes(*(values[:, 0] for values in sample_outcomes(moments, estimator, beta0)))
        beta: Array | float = beta0
        if not recipe.restricted:
            beta = moments.offset[0] + slope(moments, estimator).estimate
        divisor = error_divisor(moments, "normal", clustered=False)
        process = estimate_process(moments, recipe, beta, divisor)
        draws = outcomes(*_normal_bootstrap(process, chunk, inner.scheme.reps), Wald(estimator))
        yield {test: bootstrap_pvalue(test, sample, draws, k) for test in TESTS}


def _conditional_wald_pvalues(
    design: AnyDesign, chunk: Chunk, beta0: float, methods: Sequence[str]
) -> PValues:
    lattice_size, _ = COARSE
    for moments in _batches(design, chunk, lattice_size):
        pvalues = {}
        for method in methods:
            estimator = experiment.ESTIMATORS[method]
            _, pvalues[f"cw_{method}"] = conditional_wald(moments, estimator, beta0, COARSE)
        yield pvalues


def _tally(
    sources: Sequence[Callable[[AnyDesign, Chunk], PValues]],
    alpha: float,
    design: AnyDesign,
    chunk: Chunk,
) -> experiment.Tally:
    total: experiment.Tally = {}
    for source in sources:
        for pvalues in source(design, chunk):
            counts = {t: experiment.count(p < alpha, ~np.isnan(p)) for t, p in pvalues.items()}
            experiment.add(total, counts)
    return total


def _summarise(design: AnyDesign, total: experiment.Tally) -> list[experiment.Row]:
    most = max(defined for _, defined in total.values())
    row: experiment.Row = dict.fromkeys(total)  # the rates come before their errors
    for test, counted in total.items():
        experiment.warn_undefined(test, counted[1], most)
        row |= experiment.rate(test, counted)
    return [row]


def rejection_rates(
    designs: experiment.Designs,
    *,
    beta0: float = 0,
    alpha: float = 0.05,
    reps: int = 10000,
    bootstrap: str | None = None,
    boot_reps: int = 199,
    errors: str = "auto",
    wild: str = "rademacher",
    estimator: str = "tsls",
    conditional_wald: bool | Sequence[str] = False,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the size or the power of the tests of the coefficient.

    For each design, this draws many samples and counts how often each test rejects beta0. If beta0
    is the design's true coefficient, that share is the test's size, which should be alpha.
    Otherwise it is the power. The samples have homoskedastic normal errors.

    Parameters
    ----------
    designs : design or list of designs
        The models to simulate. Those whose ``beta`` is ``beta0`` give size, and the others power.
    beta0 : float, default 0
        The coefficient under the null.
    alpha : float, default 0.05
        The level of the tests.
    reps : int, default 10000
        The number of samples for each design. All the designs share their random numbers.
    bootstrap : {"REC", "RE", "RI", "UE", "UI", "pairs", "WREC", "WRE"}, optional
        The method of `IVResults.bootstrap` that gives the p-values. By default they are asymptotic.
    boot_reps : int, default 199
        The number of bootstrap draws for each sample.
    errors : {"auto", "resample", "normal", "wild"}, default "auto"
        How the bootstrap draws its errors: from the residuals with replacement, from a normal
        distribution, or as the residuals times random weights. "auto" means normal errors, which
        are far quicker, unless the method asks for wild ones.
    wild : {"rademacher", "mammen", "webb"}, default "rademacher"
        The distribution of the weights by which a wild bootstrap multiplies the residuals: random
        signs, Mammen's two skewed values, or Webb's six values, which suit few clusters.
    estimator : {"tsls", "liml", "fuller", "btsls"}, default "tsls"
        The estimator of the Wald test.
    conditional_wald : bool or list of str, default False
        Whether to add the conditional Wald tests, or the estimators for which to add them. They are
        never bootstrapped.
    rng : int or numpy Generator, optional
        The seed or the source of the random numbers. One seed gives one result, whatever
        ``n_jobs``. By default each call draws afresh.
    n_jobs : int, optional
        The number of joblib workers. By default joblib's configuration, or else up to four threads.
    progress : bool, optional
        Whether to show a progress bar. By default it appears when the work is long.

    Returns
    -------
    DataFrame
        A row for each design, with its parameters and the rejection rates ``wald``, ``ar``, ``k``,
        ``lr`` and ``clr``, and ``cw_tsls`` and so on if asked for. A column whose name ends in
        ``_se`` holds a Monte Carlo standard error.

    See Also
    --------
    plot : Draws the table.
    coverage : The same question for confidence sets.

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (2008). Bootstrap inference in a linear equation estimated by
    instrumental variables. *The Econometrics Journal* 11, 443-477.

    Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald tests
    in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132.

    Examples
    --------
    With weak instruments, the Wald test at 5% rejects a true null most of the time.

    >>> from weakiv import simulate
    >>> designs = [simulate.Design(a=a, rho=0.9) for a in (2, 16)]
    >>> simulate.rejection_rates(designs, rng=0)[["a", "wald", "ar"]].round(2)
          a  wald    ar
    0   2.0  0.73  0.05
    1  16.0  0.07  0.05
    """
    beta0, alpha = experiment.read_null(beta0), _checks.probability(alpha)
    wald = experiment.ESTIMATORS[_checks.choice(estimator, experiment.ESTIMATORS, "estimator")]
    inner = experiment.coefficient_resampling(bootstrap, boot_reps, errors, wild)
    if isinstance(conditional_wald, bool | np.bool_):
        conditional_wald = list(experiment.ESTIMATORS) if conditional_wald else []
    methods = experiment.choices(conditional_wald, experiment.ESTIMATORS, "estimator")
    if inner is None:
        sources = [partial(_asymptotic_pvalues, beta0=beta0, estimator=wald)]
    else:
        sources = [partial(_bootstrap_pvalues, beta0=beta0, estimator=wald, inner=inner)]
    if methods:
        sources.append(partial(_conditional_wald_pvalues, beta0=beta0, methods=methods))
    size = inner.chunk_size if inner else experiment.MOMENTS_CHUNK
    tally = partial(_tally, sources, alpha)
    return experiment.run(designs, tally, _summarise, reps, size, rng, n_jobs, progress)


def _overid_pvalues(
    design: AnyDesign, chunk: Chunk, inner: experiment.Resampling | None
) -> PValues:
    if inner is None:
        sample = Draws(design._moments(chunk.rng, (chunk.size,)))
        df = sample.moments.n_restrictions
        yield {name: special.chdtrc(df, overid_statistic(name, sample, 0)) for name in OVERID}
        return

    def pvalues(sample: Draws, draws: dict[str, Array]) -> dict[str, Array]:
        found = {n: upper_tail(overid_statistic(n, sample, 0).ravel(), draws[n]) for n in draws}
        # Monotone functions of each other have one bootstrap p-value.
        twins = {"basmann": "sargan", "lr_linear": "lr"}
        return {name: found[twins.get(name, name)] for name in OVERID}

    distinct = ("sargan", "lr", "lr_fuller")
    if inner.scheme.errors == "normal":
        for moments in _batches(design, chunk, inner.scheme.reps):
            process = overid_process(moments, inner.method)
            drawn = _normal_bootstrap(process, chunk, inner.scheme.reps)
            statistics = {name: overid_statistic(name, *drawn) for name in distinct}
            yield pvalues(Draws(moments), statistics)
        return
    for fit in experiment.fits(design, chunk):
        sample = Draws(fit.moments)
        if inner.scheme.errors == "wild":
            fit = replace(fit, covariance=HC0)
            sample = Draws(fit.moments, fit.scores("score"))
        draws = overid_draws(inner.engine(fit, chunk.rng), distinct, inner.method)
        yield pvalues(sample, dict(zip(distinct, draws, strict=True)))


def overid_rejection_rates(
    designs: experiment.Designs,
    *,
    alpha: float = 0.05,
    reps: int = 10000,
    bootstrap: str | None = None,
    boot_reps: int = 199,
    errors: str = "auto",
    wild: str = "rademacher",
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the size or the power of the tests of over-identification.

    For each design, this draws many samples and counts how often each statistic of
    `IVResults.overid_test` rejects the instruments. With valid instruments that share should be
    alpha, but weak ones can move it far in either direction.

    Parameters
    ----------
    designs : design or list of designs
        The models to simulate. Those whose ``delta`` is zero give size, and the others power.
    alpha : float, default 0.05
        The level of the tests.
    reps : int, default 10000
        The number of samples for each design. All the designs share their random numbers.
    bootstrap : {"IV-R", "IV-ER", "LIML-ER", "F1-ER"}, optional
        The process of `IVResults.overid_test` that gives the p-values. By default they are
        asymptotic. With wild errors, the statistics are the robust ones of Davidson and MacKinnon's
        equation (49).
    boot_reps : int, default 199
        The number of bootstrap draws for each sample.
    errors : {"auto", "resample", "normal", "wild"}, default "auto"
        How the bootstrap draws its errors: from the residuals with replacement, from a normal
        distribution, or as the residuals times random weights. "auto" means normal errors, which
        are far quicker, unless the method asks for wild ones.
    wild : {"rademacher", "mammen", "webb"}, default "rademacher"
        The distribution of the weights by which a wild bootstrap multiplies the residuals: random
        signs, Mammen's two skewed values, or Webb's six values, which suit few clusters.
    rng : int or numpy Generator, optional
        The seed or the source of the random numbers. One seed gives one result, whatever
        ``n_jobs``. By default each call draws afresh.
    n_jobs : int, optional
        The number of joblib workers. By default joblib's configuration, or else up to four threads.
    progress : bool, optional
        Whether to show a progress bar. By default it appears when the work is long.

    Returns
    -------
    DataFrame
        A row for each design, with its parameters and the rejection rates ``sargan``, ``basmann``,
        ``lr``, ``lr_linear`` and ``lr_fuller``. A column whose name ends in ``_se`` holds a Monte
        Carlo standard error.

    Raises
    ------
    ValueError
        If a design has only one instrument.

    See Also
    --------
    rejection_rates : The tests of the coefficient.

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (2015). Bootstrap tests for overidentification in linear
    regression models. *Econometrics* 3, 825-863.

    Examples
    --------
    These instruments are valid but weak, and Sargan's test rejects them far too often.

    >>> from weakiv import simulate
    >>> design = simulate.Design(nobs=400, n_instruments=9, a=2, rho=0.99)
    >>> simulate.overid_rejection_rates(design, rng=0)[["sargan", "lr"]].round(2)
       sargan    lr
    0    0.61  0.05
    """
    listed, alpha = experiment.as_designs(designs), _checks.probability(alpha)
    experiment.check_resampling(boot_reps, errors, wild)
    inner = None
    if any(design._layout.instruments < 2 for design in listed):
        raise ValueError("Over-identification tests need designs with at least two instruments.")
    if bootstrap is not None:
        method = _checks.choice(bootstrap, OVERID_BOOTSTRAPS, "bootstrap")
        inner = experiment.Resampling.read(method, errors, wild, boot_reps)
    size = inner.chunk_size if inner else experiment.MOMENTS_CHUNK
    tally = partial(_tally, [partial(_overid_pvalues, inner=inner)], alpha)
    return experiment.run(listed, tally, _summarise, reps, size, rng, n_jobs, progress)
