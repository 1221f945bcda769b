"""Coverage, shape and length of confidence sets."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.coefficient import CoefficientBootstrap, percentile_t
from weakiv._bootstrap.process import imposes_null
from weakiv._designs.moments import Moments
from weakiv._estimators.fit import Fit, fit_model
from weakiv._estimators.kclass import slope
from weakiv._inference.overid import homoskedastic_overid
from weakiv._inference.sets import ar_arc, clr_arc
from weakiv._inference.statistics import wald_critical
from weakiv._parallel import Chunk
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv.simulate import _experiment as experiment
from weakiv.simulate._designs import AnyDesign

SETS = (*(f"wald_{method}" for method in experiment.ESTIMATORS), "ar", "clr")
KINDS = ("interval", "two rays", "real line", "empty", "union")


class Found(NamedTuple):
    """What one kind of set looks like in each sample of a chunk."""

    covers: Array
    kind: Array
    length: Array


def _asymptotic(name: str, moments: Moments, alpha: float) -> Found:
    beta = moments.offset[0]
    if name.startswith("wald"):
        fitted = slope(moments, experiment.ESTIMATORS[name.removeprefix("wald_")])
        critical = wald_critical(alpha, moments.nobs - moments.n_controls - 1)
        reach = critical * np.sqrt(fitted.variance(moments))
        low, high = beta + fitted.estimate - reach, beta + fitted.estimate + reach
    else:
        low, high = (ar_arc if name == "ar" else clr_arc)(moments, alpha)
    absent = "undefined" if name.startswith("wald") else "empty"
    rays = low > high  # this is how an arc stands for two rays
    above, below = low <= beta, beta <= high
    kind = np.select(
        [np.isnan(low), np.isinf(low), rays], [absent, "real line", "two rays"], "interval"
    )
    return Found(np.where(rays, above | below, above & below), kind, high - low)


def _bootstrapped(
    name: str, fit: Fit, alpha: float, inner: experiment.Resampling, rng: np.random.Generator
) -> ConfidenceSet | None:
    test, _, method = name.partition("_")
    fit = fit_model(fit.design, experiment.ESTIMATORS[method or "tsls"], fit.covariance)
    if np.isnan(fit.beta_se[0]):
        return None
    bootstrap = CoefficientBootstrap(inner.engine(fit, rng), inner.method)
    if imposes_null(inner.method):
        intervals, _ = bootstrap.invert(test, alpha)
    else:
        intervals = percentile_t(fit.beta[0], fit.beta_se[0], bootstrap.draws(0).wald, alpha)
    return ConfidenceSet(tuple(intervals), alpha, "x", name)


def _tally(
    sets: Sequence[str],
    alpha: float,
    inner: experiment.Resampling | None,
    design: AnyDesign,
    chunk: Chunk,
) -> experiment.Tally:
    if inner is None:
        moments = design._moments(chunk.rng, (chunk.size,))
        found = {name: _asymptotic(name, moments, alpha) for name in sets}
        sargan = homoskedastic_overid("sargan", moments)
    else:
        fits, found = list(experiment.fits(design, chunk)), {}
        for name in sets:
            each = (_bootstrapped(name, fit, alpha, inner, chunk.rng) for fit in fits)
            figures = [
                (design._base.beta in s, s.kind, s.length) if s else (False, "undefined", np.nan)
                for s in each
            ]
            found[name] = Found(*map(np.array, zip(*figures, strict=True)))
        sargan = np.array([homoskedastic_overid("sargan", fit.moments) for fit in fits])
    restrictions = design._layout.instruments - 1
    pvalue = special.chdtrc(restrictions, sargan) if restrictions else np.full(chunk.size, np.nan)
    conditions = {
        "any": np.ones(chunk.size, dtype=bool),
        "modest": pvalue > 0.5,
        "large": pvalue < 0.1,
    }
    total: experiment.Tally = {}
    unit = 4 * experiment.standard_error(design)
    for name, (covers, kind, length) in found.items():
        total[name] = experiment.count(kind != "undefined")
        for condition, met in conditions.items():
            chosen = met & (kind != "undefined")
            bounded = chosen & (kind == "interval")
            total[name, condition, "coverage"] = experiment.count(covers, chosen)
            total[name, condition, "interval_coverage"] = experiment.count(covers, bounded)
            total[name, condition, "length"] = experiment.histogram(length[bounded] / unit)
            total |= {
                (name, condition, shape): experiment.count(kind == shape, chosen) for shape in KINDS
            }
    return total


def _summarise(
    sets: Sequence[str], by_sargan: bool, design: AnyDesign, total: experiment.Tally
) -> list[experiment.Row]:
    rows, unit = [], 4 * experiment.standard_error(design)
    for name in sets:
        experiment.warn_undefined(name, *total[name])
        for condition in ("any", "modest", "large") if by_sargan else ("any",):
            row: experiment.Row = {"set": name, "sargan": condition} if by_sargan else {"set": name}
            for figure in ("coverage", *KINDS, "interval_coverage"):
                row |= experiment.rate(figure.replace(" ", "_"), total[name, condition, figure])
            for level in (1, 50, 99):
                lengths = total[name, condition, "length"]
                row |= experiment.quantile(f"length_{level:02}", lengths, level / 100, unit)
            rows.append(row)
    return rows


def coverage(
    designs: experiment.Designs,
    *,
    sets: Sequence[str] | None = None,
    by_sargan: bool = False,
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
    """Simulate the coverage, shape and length of confidence sets.

    For each design, this draws many samples and counts how often each set holds the true
    coefficient, which should be 1 - alpha of the time. It also counts the shapes, since a valid set
    pays for weak instruments by being unbounded.

    Parameters
    ----------
    designs : design or list of designs
        The models to simulate.
    sets : list of str, optional
        From "wald_tsls", "wald_liml", "wald_fuller", "wald_btsls", "ar" and "clr". By default
        the first two and the last two, or with a bootstrap the first two.
    by_sargan : bool, default False
        Add rows for the samples whose Sargan statistic is "modest" (p > 0.5) and "large"
        (p < 0.1).
    alpha : float, default 0.05
        One less the coverage that the sets claim.
    reps : int, default 10000
        The number of samples for each design. All the designs share their random numbers.
    bootstrap : {"REC", "RE", "RI", "UE", "UI", "pairs", "WREC", "WRE"}, optional
        The method of `IVResults.bootstrap` whose sets replace the asymptotic ones. Each set takes
        some milliseconds, so start with few ``reps``.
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
        A row for each design and set, with its ``coverage`` and the share of each shape. Among the
        bounded intervals, it gives ``interval_coverage`` and the percentiles ``length_01``,
        ``length_50`` and ``length_99``. A column whose name ends in ``_se`` holds a Monte Carlo
        standard error.

    Raises
    ------
    ValueError
        If an AR or CLR set is asked of a bootstrap that does not impose the null.

    See Also
    --------
    rejection_rates : The same question for tests.
    plot : Draws the table.

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (2011). Confidence sets based on inverting Anderson-Rubin
    tests. Queen's Economics Department Working Paper 1257.

    Examples
    --------
    With very weak instruments, the AR set keeps its coverage by rarely being an interval.

    >>> from weakiv import simulate
    >>> design = simulate.Design(nobs=400, n_instruments=7, a=1)
    >>> table = simulate.coverage(design, sets=["wald_tsls", "ar"], rng=0)
    >>> table[["set", "coverage", "interval"]].round(2)
             set  coverage  interval
    0  wald_tsls      0.09      1.00
    1         ar      0.95      0.08
    """
    alpha, by_sargan = _checks.probability(alpha), _checks.switch(by_sargan, "by_sargan")
    inner = experiment.coefficient_resampling(bootstrap, boot_reps, errors, wild)
    if sets is None:
        sets = ("wald_tsls", "wald_liml") if inner else ("wald_tsls", "wald_liml", "ar", "clr")
    sets = experiment.choices(sets, SETS, "set")
    if inner and not imposes_null(inner.method) and {"ar", "clr"} & set(sets):
        raise ValueError(f"The {inner.method} bootstrap gives Wald sets only. Use 'RE' or 'REC'.")
    tally = partial(_tally, sets, alpha, inner)
    summarise = partial(_summarise, sets, by_sargan)
    size = experiment.ROWS_CHUNK if inner else experiment.MOMENTS_CHUNK
    return experiment.run(designs, tally, summarise, reps, size, rng, n_jobs, progress)
