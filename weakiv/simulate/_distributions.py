"""The distributions of the estimators, and of Z17's diagnostic."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._estimators.kclass import TSLS, KClass, slope
from weakiv._inference.overid import homoskedastic_overid
from weakiv._parallel import SERIAL, Chunk, Runner, make_seed
from weakiv._questions.strength.ks import weak_iv_ks
from weakiv.simulate import _experiment as experiment
from weakiv.simulate._designs import AnyDesign
from weakiv.simulate._rejections import OVERID, sample_outcomes

_ESTIMATORS = {"ols": KClass("kclass", 0)} | experiment.ESTIMATORS
_QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
# Z17 finds the true distance from this many samples.
_TRUE_DISTANCE_REPS = 100_000


def _replicate(design: AnyDesign, beta0: float, chunk: Chunk) -> pd.DataFrame:
    moments, k = design._moments(chunk.rng, (chunk.size,)), design._layout.instruments
    columns = {n: moments.offset[0] + slope(moments, e).estimate for n, e in _ESTIMATORS.items()}
    found = sample_outcomes(moments, TSLS, beta0)
    f = moments.explained[:, 1, 1] / moments.residual[:, 1, 1] * moments.df_resid / k
    columns |= {
        "first_stage_f": f,
        "wald": found.wald,
        "ar": found.ar / k,
        "k": found.k,
        "lr": found.lr,
    }
    columns |= {f"overid_{name}": homoskedastic_overid(name, moments) for name in OVERID if k > 1}
    return pd.DataFrame(columns)


def replications(
    design: AnyDesign,
    *,
    beta0: float = 0,
    reps: int = 10000,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the estimates and statistics themselves, with a row for each sample.

    Use it to draw a histogram, or to ask what the other experiments do not, such as how TSLS
    behaves in the samples whose first-stage F passes 10.

    Parameters
    ----------
    design : design
        The one model to simulate.
    beta0 : float, default 0
        The coefficient under the null of the test statistics.
    reps : int, default 10000
        The number of samples.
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
        The estimates ``ols``, ``tsls``, ``liml``, ``fuller`` and ``btsls``; ``first_stage_f``; the
        statistics ``wald`` (the t of TSLS), ``ar``, ``k`` and ``lr``; and, with several
        instruments, ``overid_sargan`` and the other statistics of over-identification.

    Raises
    ------
    ValueError
        If ``design`` is not one design.

    See Also
    --------
    estimator_distributions : The estimators' quantiles, for many designs.

    Examples
    --------
    The true coefficient is zero. Weak instruments leave TSLS most of the bias of OLS.

    >>> from weakiv import simulate
    >>> draws = simulate.replications(simulate.Design(a=2, rho=0.9), rng=0)
    >>> draws[["ols", "tsls"]].median().round(1).to_dict()
    {'ols': 0.8, 'tsls': 0.6}
    """
    if not isinstance(design, AnyDesign):
        raise ValueError("replications takes one design.")
    reps = _checks.count(reps, "reps", high=_checks.MAX_DRAWS)
    task = partial(_replicate, design, experiment.read_null(beta0))
    parts = Runner(n_jobs, progress).map(task, make_seed(rng), reps, experiment.MOMENTS_CHUNK)
    return pd.concat(parts, ignore_index=True)


def _tally_estimates(design: AnyDesign, chunk: Chunk) -> experiment.Tally:
    moments, se = design._moments(chunk.rng, (chunk.size,)), experiment.standard_error(design)
    return {
        n: experiment.histogram(slope(moments, e).estimate / se) for n, e in _ESTIMATORS.items()
    }


def _distance(design: AnyDesign, counts: Array) -> experiment.Row:
    edges, below = experiment.distribution(counts)
    gaps = abs(below - special.ndtr(edges))
    at_largest = below[gaps.argmax()]
    error = np.sqrt(at_largest * (1 - at_largest) / counts.sum())
    return {"ks": gaps.max(), "ks_se": error} if design._base.a else {"ks": np.nan, "ks_se": np.nan}


def _summarise_estimates(design: AnyDesign, total: experiment.Tally) -> list[experiment.Row]:
    rows = []
    for name, counts in total.items():
        row: experiment.Row = {"estimator": name}
        for column, level in _QUANTILES.items():
            row |= experiment.quantile(
                column, counts, level, experiment.standard_error(design), design._base.beta
            )
        rows.append(row | _distance(design, counts))
    return rows


def estimator_distributions(
    designs: experiment.Designs,
    *,
    reps: int = 10000,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the quantiles of OLS, TSLS, LIML, Fuller's estimator and bias-adjusted TSLS.

    The median shows an estimator's bias, and the outer quantiles its tails. Means are not given,
    since LIML has none, and neither has TSLS with one instrument.

    Parameters
    ----------
    designs : design or list of designs
        The models to simulate.
    reps : int, default 10000
        The number of samples for each design. All the designs share their random numbers.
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
        A row for each design and estimator, with the quantiles ``q025``, ``q25``, ``median``,
        ``q75`` and ``q975``. ``ks`` is the largest gap between its distribution function and the
        usual asymptotic normal one of TSLS. A column whose name ends in ``_se`` holds a Monte Carlo
        standard error.

    See Also
    --------
    replications : The estimates themselves.
    plot : Draws the table.

    References
    ----------
    Zhan, Z. (2017). Detecting weak identification by bootstrap. Working paper, May 2017. The
    distance is his equation (4).

    Examples
    --------
    The true coefficient is zero. LIML is centred on it, and TSLS is not.

    >>> from weakiv import simulate
    >>> table = simulate.estimator_distributions(simulate.Design(a=4, rho=0.9), rng=0)
    >>> table.set_index("estimator")["median"].abs().round(1)[["tsls", "liml"]].to_dict()
    {'tsls': 0.3, 'liml': 0.0}
    """
    size = experiment.MOMENTS_CHUNK
    return experiment.run(
        designs, _tally_estimates, _summarise_estimates, reps, size, rng, n_jobs, progress
    )


def _tally_ks(
    truths: dict[AnyDesign, experiment.Row],
    levels: list[float],
    options: dict[str, Any],
    design: AnyDesign,
    chunk: Chunk,
) -> experiment.Tally:
    total: experiment.Tally = {}
    for fit in experiment.fits(design, chunk):
        found = weak_iv_ks(fit, ["x"], alpha=levels[0], rng=chunk.rng, runner=SERIAL, **options)
        distance = np.array([found.statistic])
        tested = found.weak is not None
        # The first four powers give the mean, the standard deviation and the errors of both.
        part: experiment.Tally = {"powers": distance ** np.arange(5)}
        part["histogram"] = experiment.histogram(distance)
        for alpha in levels:
            low, high = found.conf_int(alpha) if tested else (0, 0)
            covers = np.array(low <= truths[design]["ks"] <= high)
            part["coverage", alpha] = experiment.count(covers, tested)
            part["rejection", alpha] = experiment.count(np.array(found.pvalue < alpha), tested)
        experiment.add(total, part)
    return total


def _summarise_ks(
    truths: dict[AnyDesign, experiment.Row],
    levels: list[float],
    design: AnyDesign,
    total: experiment.Tally,
) -> list[experiment.Row]:
    reps = total["powers"][0]
    mean, second, third, fourth = total["powers"][1:] / reps
    variance = max(second - mean**2, 1e-300)
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    shared = truths[design] | experiment.quantile("ks_median", total["histogram"], 0.5, 1)
    shared |= {"ks_mean": mean, "ks_mean_se": np.sqrt(variance / reps), "ks_sd": np.sqrt(variance)}
    shared["ks_sd_se"] = np.sqrt(max(central - variance**2, 0) / (4 * variance * reps))
    return [
        {"alpha": alpha}
        | shared
        | experiment.rate("coverage", total["coverage", alpha])
        | experiment.rate("rejection", total["rejection", alpha])
        for alpha in levels
    ]


def ks_distances(
    designs: experiment.Designs,
    *,
    alpha: float | Sequence[float] = 0.05,
    threshold: float = 0.05,
    reps: int = 100,
    boot_reps: int = 10000,
    outer_reps: int = 99,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate how well the bootstrap's KS distance detects weak instruments.

    For each design, this finds the true Kolmogorov-Smirnov (KS) distance of TSLS from the normal
    distribution. It then runs `IVResults.weak_iv_ks` on many samples, and compares the estimates,
    intervals and tests with that truth.

    Parameters
    ----------
    designs : design or list of designs
        The models to simulate.
    alpha : float or list of float, default 0.05
        The levels of the test and of the interval.
    threshold : float, default 0.05
        The distance above which the instruments are weak.
    reps : int, default 100
        The number of samples for each design. Each takes a double bootstrap, so this is slow.
    boot_reps : int, default 10000
        The number of bootstrap draws behind each distance.
    outer_reps : int, default 99
        The number of resamples in each sample's second bootstrap. Zero skips the interval and the
        test.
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
        A row for each design and level: the true distance ``ks``, from 100,000 samples;
        ``ks_median``, ``ks_mean`` and ``ks_sd`` of its bootstrap estimate; the interval's
        ``coverage``; and the test's ``rejection`` rate.

    See Also
    --------
    RandomDesign : Zhan's design.

    References
    ----------
    Zhan, Z. (2017). Detecting weak identification by bootstrap. Working paper, May 2017. The
    experiment is that of his Table 1.

    Examples
    --------
    >>> from weakiv import simulate
    >>> design = simulate.RandomDesign(concentration=35, rho=0.99)
    >>> print(simulate.ks_distances(design, reps=5, outer_reps=0, rng=0)["ks"][0].round(2))
    0.05
    """
    listed, seed = experiment.as_designs(designs), make_seed(rng)
    levels = [_checks.probability(level) for level in np.ravel(alpha)]
    if not levels:
        raise ValueError("alpha must hold at least one level.")
    options = {
        "reps": _checks.count(boot_reps, "boot_reps"),
        "outer_reps": _checks.count(outer_reps, "outer_reps", low=0),
        "threshold": _checks.probability(threshold, "threshold"),
    }
    true = estimator_distributions(
        listed, reps=_TRUE_DISTANCE_REPS, rng=seed, n_jobs=1, progress=False
    )
    records = true.loc[true.estimator == "tsls", ["ks", "ks_se"]].to_dict("records")
    truths = dict(zip(listed, records, strict=True))
    tally = partial(_tally_ks, truths, levels, options)
    summarise = partial(_summarise_ks, truths, levels)
    return experiment.run(listed, tally, summarise, reps, 5, seed + 1, n_jobs, progress)
