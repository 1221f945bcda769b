"""Local projections: a fit for each horizon of an impulse response."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._covariances.independent import Heteroskedastic
from weakiv._covariances.registry import read_options
from weakiv._estimators.registry import read_estimator
from weakiv._inputs.dask.passes import is_dask_frame
from weakiv._inputs.data import user_tables
from weakiv._inputs.data.panel import panel_names
from weakiv._inputs.formula.horizons import Projection
from weakiv._inputs.formula.names import caller_names
from weakiv._inputs.sample import Sample
from weakiv._model import IVModel
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._shared_fits import SharedFits
from weakiv._study.fits import Fits
from weakiv._study.fitting import MOST_MEMBERS, Progress, check_count, check_model_options
from weakiv._study.member import Description, Member, describe

# The share of unpredictable instruments that bring a warning of autocorrelation all the same.
_FALSE_ALARMS = 0.01
_FEWEST_LAGS = 4


def local_projection(
    formula: str,
    data: Any,
    horizons: Iterable[int] = range(21),
    panel: str | tuple[str, str] | None = None,
    cumulative: bool = False,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    *,
    method: str = "tsls",
    fuller: float = 1.0,
    kappa: float | None = None,
    use_t: bool | None = None,
    heterogeneous: bool = False,
    progress: bool | None = None,
    **model_options: Any,
) -> Fits:
    """Estimate an impulse response by instrumented local projections.

    At horizon h, the outcome h periods ahead is regressed on today's endogenous regressors and
    controls, with today's instruments. Each horizon uses all the rows that it can.

    Parameters
    ----------
    formula : str
        The model at horizon 0, such as ``"y ~ lag(y, range(1, 5)) + [x ~ z]"``.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is not changed.
    horizons : list or range of int
        The horizons. A negative one looks back, as a placebo does.
    panel : str or (str, str)
        The date of one series, or the unit and the date. It is required, since leads follow it.
    cumulative : bool
        Whether to sum the outcome and the endogenous regressors over horizons 0 to h, which gives
        multipliers. In an interaction such as ``x:s``, a factor that is also among the controls
        or instruments is a state: it stays at today's date, and the rest is summed.
    cov_type : str, optional
        For one series the default is "HC1". That is valid if the controls leave the instruments
        unpredictable, and a warning says so if they are still autocorrelated. A panel must name
        its covariance, such as "cluster" or "driscoll-kraay".
    cov_kwds : dict, optional
        The covariance's keywords. A kernel without ``maxlags`` takes h + 1 lags.
    method : str
        The estimator, such as "tsls", "liml" or "ols".
    fuller : float
        The constant of "fuller".
    kappa : float, optional
        The kappa of "kclass".
    use_t : bool, optional
        Whether Wald tests use t and F in place of the normal and chi-square.
    heterogeneous : bool
        Whether TSLS gets Lee's errors, which allow the instruments to identify different effects.
    progress : bool, optional
        Whether to show a progress bar. By default it appears when the work is long.
    **model_options
        Keywords of `IVModel.from_formula`, such as ``weights``, ``absorb``, ``step`` and
        ``subset``.

    Returns
    -------
    Fits
        Its labels are the horizons, so ``fits.loc[4]`` is the fit at horizon 4. The coefficients
        have the same names at every horizon.

    Raises
    ------
    ValueError
        If a horizon cannot be fitted. The error names the horizon and the cause.

    See Also
    --------
    Fits.plot : Draws the response and its bands.

    References
    ----------
    Jorda, O. (2005). Estimation and inference of impulse responses by local projections.
    American Economic Review 95, 161-182.

    Montiel Olea, J. L. and Plagborg-Moller, M. (2021). Local projection inference is simpler
    and more robust than you think. Econometrica 89, 1789-1823.

    Ramey, V. A. and Zubairy, S. (2018). Government spending multipliers in good times and in
    bad: evidence from US historical data. Journal of Political Economy 126, 850-901.

    Examples
    --------
    >>> import numpy as np, pandas as pd, weakiv
    >>> z, u, v = np.random.default_rng(0).standard_normal((3, 400))
    >>> x = z + u + v
    >>> y = np.convolve(x + u, 0.5 ** np.arange(30))[:400]
    >>> data = pd.DataFrame({"t": range(400), "y": y, "x": x, "z": z})
    >>> fits = weakiv.local_projection("y ~ lag(y, 1) + [x ~ z]", data, range(3), panel="t")
    >>> fits.labels, 0.5 in fits.loc[1].ar_confidence_set()
    ([0, 1, 2], True)
    """
    check_model_options(model_options, local_projection)
    cumulative = _checks.flag(cumulative, "cumulative")
    horizons = _read_horizons(horizons, cumulative)
    estimator = read_estimator(method, fuller, kappa, heterogeneous)
    names = caller_names(model_options.pop("eval_env", 0), depth=1)
    if is_dask_frame(data):
        raise Unavailable(
            "dask",
            "A projection's leads need the rows in one place, and they are in a Dask DataFrame.",
            "Use data.compute(), or make each lead a column and list them in fit_many.",
        )
    cov_type = _read_cov_type(cov_type, panel)
    kind, _, keywords = read_options(cov_type, cov_kwds)
    chooses_lags = "maxlags" in kind.keywords and keywords.get("maxlags") is None
    frame = user_tables.as_frame(data)
    projection = Projection(formula, frame, names)
    shift = projection.summed if cumulative else projection.led
    shifts = {horizon: shift(horizon) for horizon in horizons}
    formulas = [shifted.formula for shifted in shifts.values()]
    shared = SharedFits(formulas, frame, names, panel=panel, **model_options)
    if cumulative and 0 not in horizons:
        shared.check_roles(formula)  # a sum hides that a control holds its first term

    fitted = {}
    with Progress(len(horizons), progress) as work:
        for horizon, shifted in shifts.items():
            if chooses_lags:
                keywords = {**keywords, "maxlags": abs(horizon) + 1}
            with work.member(f"horizon {horizon}", partial(_shortened, shifted.short_names)):
                results = shared.fit(shifted.formula, estimator, cov_type, keywords, use_t)
            fitted[horizon] = _with_short_names(results, shifted.short_names)
            work.advance()

    rule, notes = "h + 1" if min(horizons) >= 0 else "|h| + 1", []
    if cumulative:
        notes.append("The outcome and the endogenous regressors are sums up to each horizon.")
    if issubclass(kind, Heteroskedastic):  # it takes the rows to be uncorrelated
        nearest, farthest = min(horizons, key=abs), max(map(abs, horizons))
        if fault := _autocorrelation(fitted[nearest], max(farthest, _FEWEST_LAGS)):
            _checks.warn(f"{fault} Add more lags to the controls, or use {_kernel_for(panel)}.")
            notes.append(fault)
    return Fits._of(
        Member(
            results,
            _describe(results, projection.outcome, rule if chooses_lags else None),
            label=horizon,
            horizon=horizon,
            cumulative=cumulative,
            notes=tuple(notes),
        )
        for horizon, results in fitted.items()
    )


def _read_horizons(horizons: Any, cumulative: bool) -> list[int]:
    if isinstance(horizons, str) or not np.iterable(horizons):
        raise ValueError(f"horizons must list the horizons, as range(21) does, not {horizons!r}.")
    listed = list(islice(horizons, MOST_MEMBERS + 1))
    check_count(len(listed), "Use fewer horizons.")
    if any(_checks.number(horizon, "Each horizon") % 1 for horizon in listed):
        raise ValueError("Each horizon must be a whole number of periods.")
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("horizons must list at least one horizon, and none twice.")
    if cumulative and min(listed) < 0:
        raise ValueError("With cumulative=True the sums start at 0, so no horizon is negative.")
    return [int(horizon) for horizon in listed]


def _read_cov_type(cov_type: str | None, panel: Any) -> str:
    if panel is None:
        raise ValueError(
            "A projection needs dates for its leads. Pass panel='quarter' for one series, or "
            "panel=('country', 'year') for a panel."
        )
    if len(panel_names(panel)) == 2 and cov_type is None:
        raise ValueError(
            "A projection on a panel must name its cov_type: 'driscoll-kraay', or 'cluster' by "
            f"date, if the units share their shocks, and else cov_type='cluster' with "
            f"cov_kwds={{'groups': {panel[0]!r}}}."
        )
    return "HC1" if cov_type is None else cov_type


def _kernel_for(panel: Any) -> str:
    return "cov_type='HAC'" if len(panel_names(panel)) == 1 else "'cluster' or 'driscoll-kraay'"


def _shortened(short_names: Mapping[str, str], text: str) -> str:
    for long, short in short_names.items():
        text = text.replace(long, short)
    return text


def _renamed(
    sample: Sample, short: Callable[[str], str], reread: Callable[[Sample], Sample]
) -> Sample:
    """The sample under its short names, which it keeps when its formula is evaluated again."""
    assert sample.predictor is not None
    products = tuple(
        replace(product, term=short(product.term), names=tuple(map(short, product.names)))
        for product in sample.predictor.products
    )
    return replace(
        sample,
        outcome=short(sample.outcome),
        endogenous=tuple(map(short, sample.endogenous)),
        regressors=tuple(map(short, sample.regressors)),
        references=tuple(map(short, sample.references)),
        predictor=replace(sample.predictor, products=products),
        reread=lambda fewer: _renamed(reread(fewer), short, reread),
    )


def _with_short_names(results: IVResults, short_names: Mapping[str, str]) -> IVResults:
    """A multiplier keeps its regressor's name, so that it is one coefficient at all horizons."""
    sample = results._sample
    if not short_names or sample.reread is None:
        return results
    sample = _renamed(sample, partial(_shortened, short_names), sample.reread)
    return IVResults._of(IVModel._of(sample, results.model._design), results._fit, results.use_t)


def _describe(results: IVResults, outcome: str, lags: str | None) -> Description:
    """All the horizons are described alike, with the rule for a kernel's ``lags`` if any."""
    described = replace(describe(results), outcome=outcome)
    if lags is None:
        return described
    return replace(described, errors=re.sub(r"\d+ lags?", f"{lags} lags", described.errors))


def _autocorrelation(results: IVResults, n_lags: int) -> str | None:
    """What to say if the controls leave the instruments predictable from their own past.

    Each autocorrelation gets a t test that allows for heteroskedasticity, and Bonferroni's bound
    allows for their number.
    """
    fit, panel = results._fit, results._sample.panel
    assert panel is not None
    if fit.estimator.uses_instruments:
        shocks, what = fit.design.instruments.values, "instrument"
    else:
        shocks, what = fit.design.outcomes[1:], "regressor"
    units = np.zeros_like(panel.periods) if panel.units is None else panel.units
    # The units lie on one line, so far apart that no lag reaches from one to the next.
    places = units.astype(np.int64) * (int(panel.periods.max()) + n_lags + 1) + panel.periods
    statistics, correlations = np.zeros((2, n_lags, len(shocks)))
    for lag in range(1, n_lags + 1):
        _, later, earlier = np.intersect1d(places, places + lag, True, return_indices=True)
        products = shocks[:, later] * shocks[:, earlier]
        spread = np.linalg.norm(products, axis=1)
        statistics[lag - 1] = abs(products.sum(axis=1)) / np.where(spread > 0, spread, np.inf)
        correlations[lag - 1] = products.sum(axis=1) / np.sum(shocks**2, axis=1)
    if 2 * special.ndtr(-statistics.max()) * statistics.size > _FALSE_ALARMS:
        return None
    worst = np.unravel_index(statistics.argmax(), statistics.shape)
    return (
        f"After the controls the {what} is still autocorrelated ({correlations[worst]:.2f} at lag "
        f"{worst[0] + 1}), so {fit.covariance.label} errors and sets are not valid."
    )
