"""Kernels over dates: Newey and West's (1987) for a series or within units, and Driscoll-Kraay."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array, intersection
from weakiv._covariances.base import Covariance, Term
from weakiv._covariances.cluster import count_groups
from weakiv._covariances.pattern import Dependence, Pattern, Smoothed
from weakiv._designs.basis import DenseBasis
from weakiv._designs.design import Design
from weakiv._inputs.cov_kwds.kernel_dates import KernelDates, read_kernel_dates
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._refusals import Unavailable

# More lags than this are quicker by the Fourier transform.
_LONGEST_DIRECT = 64


def _quadratic_spectral(x: Array) -> Array:
    a = 6 * np.pi * x / 5
    # Near zero the closed form loses its digits, so its Taylor series is used there.
    near = 1 - a**2 / 10 + a**4 / 280
    a = np.maximum(a, 0.02)
    return np.where(a > 0.02, 3 * (np.sin(a) / a - np.cos(a)) / a**2, near)


# The kernels of Andrews (1991) take the lag over the bandwidth. All but "qs" end at one.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "bartlett": lambda x: 1 - x,
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
    "qs": _quadratic_spectral,
    "uniform": np.ones_like,
}


class _BandwidthRule(NamedTuple):
    """A kernel's figures in Newey and West's (1994) choice of the bandwidth."""

    exponent: float  # how fast the number of lags that are looked at grows with the span
    order: int
    constant: float


_AUTOMATIC = {
    "bartlett": _BandwidthRule(2 / 9, 1, 1.1447),
    "parzen": _BandwidthRule(4 / 25, 2, 2.6614),
    "qs": _BandwidthRule(2 / 25, 2, 1.3221),
}


class _Grid(NamedTuple):
    """Every unit's dates laid end to end on one line, so that one convolution smooths them all."""

    codes: Array | None  # each row's unit and date, or None if the rows are those already
    places: Array  # where each unit and date lies on the line
    reach: int  # the longest lag that has weight and occurs


@dataclass(frozen=True, eq=False)
class Lags(Smoothed):
    """The pattern that gives two rows of one unit the weight of the lag between their dates."""

    units: Array
    dates: Array
    weights: Array

    @cached_property
    def _grid(self) -> _Grid:
        codes = intersection(self.units, self.dates)
        units = np.empty(int(codes.max()) + 1, dtype=np.int64)
        dates = np.empty_like(units)
        units[codes] = self.units
        dates[codes] = self.dates
        unit_ends = np.flatnonzero(np.diff(units))
        first_dates = dates[np.append(0, unit_ends + 1)]
        last_dates = dates[np.append(unit_ends, -1)]
        reach = min(len(self.weights) - 1, int((last_dates - first_dates).max()))
        # A gap that the kernel cannot cross is shortened to save memory. One such parts the units.
        gaps = np.minimum(np.diff(dates), reach + 1)
        gaps[unit_ends] = reach + 1
        in_order = len(dates) == len(codes) and bool((np.diff(codes) == 1).all())
        return _Grid(None if in_order else codes, np.append(0, np.cumsum(gaps)), reach)

    @property
    def codes(self) -> Array | None:  # type: ignore[override]
        return self._grid.codes

    def smooth(self, sums: Array) -> Array:
        from scipy import ndimage, signal

        places, reach = self._grid.places, self._grid.reach
        window = np.append(self.weights[reach:0:-1], self.weights[: reach + 1])
        if reach <= _LONGEST_DIRECT and places[-1] < len(places):  # the line has no gaps
            return ndimage.convolve1d(sums, window, mode="constant")
        line = np.zeros(places[-1] + 1)
        out = np.empty_like(sums)
        for series, smoothed in zip(sums, out, strict=True):
            line[places] = series
            if reach <= _LONGEST_DIRECT:
                smoothed[:] = ndimage.convolve1d(line, window, mode="constant")[places]
            else:
                smoothed[:] = signal.fftconvolve(line, window)[places + reach]
        return out

    def within(self, levels: Array) -> Pattern:
        return replace(self, units=intersection(self.units, levels))

    def squared(self) -> Pattern:
        squares = self.weights**2
        return self if np.array_equal(squares, self.weights) else self.reweighted(squares)

    def reweighted(self, weights: Array) -> "Lags":
        """The same dates under as many other weights."""
        other = replace(self, weights=weights)
        vars(other)["_grid"] = self._grid  # spares a second sort of the rows
        return other


def _read_kernel(keywords: Keywords, span: int | None) -> dict[str, Any]:
    """Read the kernel and its lags, which may not exceed ``span`` if that is given."""
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    kernel = kernel if callable(kernel) else _checks.choice(kernel, KERNELS, "kernel")
    maxlags = keywords.require("maxlags")
    if isinstance(maxlags, str) and maxlags.lower() == "auto":
        if kernel not in _AUTOMATIC:
            raise ValueError(
                "maxlags='auto' needs the bartlett, parzen or qs kernel. Give a number."
            )
        return {"kernel": kernel, "maxlags": "auto"}
    if kernel == "qs" and _checks.number(maxlags, "maxlags") % 1 and maxlags > 0:
        return {"kernel": kernel, "maxlags": float(maxlags)}
    maxlags = _checks.count(maxlags, "maxlags", low=0, high=np.inf if span is None else span)
    if not callable(kernel):
        return {"kernel": kernel, "maxlags": maxlags}
    weights = np.asarray(kernel(maxlags), dtype=float)
    if weights.shape != (maxlags + 1,) or weights[0] != 1 or not np.isfinite(weights).all():
        raise ValueError(
            "A kernel function must give maxlags + 1 finite weights, the first being 1."
        )
    return {"kernel": "custom", "maxlags": maxlags, "weights": weights.tolist()}


def _most_automatic_lags(kernel: str, span: int) -> int:
    """How many lags Newey and West (1994) look at to choose the bandwidth."""
    return int(20 * (span / 100) ** _AUTOMATIC[kernel].exponent)


def _checked_options(
    options: dict[str, Any], found: KernelDates, within_units: bool
) -> dict[str, Any]:
    """Check that the kernel suits the dates, and add their names and their step to its options."""
    kernel, lags = options["kernel"], options["maxlags"]
    if kernel == "qs" or lags == "auto":
        found.check_span(every_unit=within_units and kernel == "qs")
    if lags == "auto" and found.periods is not None:
        lags = _most_automatic_lags(kernel, int(found.periods.max()) + 1)
    # The qs kernel has weight at every lag, but next to none beyond its bandwidth.
    found.check_step(lags + 1 if kernel == "qs" and lags else lags, within_units)
    return options | found.names | {"step": found.step}


class Kernel(Covariance):
    """A covariance in which two rows have the kernel's weight at the lag between their dates.

    ``columns`` holds "time", and also "groups" if lags stay within units.
    """

    no_bootstrap = (
        "No bootstrap here is valid with autocorrelated (HAC) errors.",
        "Use {}, or cluster on blocks.",
    )
    remedy = "Use fewer instruments or fewer lags, and any kernel but the uniform one."
    more_clusters = (
        "More dates would help, or fewer lags where the dependence allows. If lags among the "
        "controls leave the instruments unpredictable, as in a local projection on one series, "
        "cov_type='HC1' is valid."
    )
    title = "HAC"

    @property
    def label(self) -> str:
        kernel = self.options["kernel"]
        named = "" if kernel == "bartlett" else f"{kernel}, "
        return f"{self.title} ({named}{round(self.options['maxlags'], 2):g} lags)"

    @property
    def definite(self) -> bool:
        return self.options["kernel"] not in ("uniform", "custom")

    @property
    def _correction_clusters(self) -> int:
        """The clusters in the small-sample correction, or 0 for that of HC1."""
        return self.n_groups[0] if self.options["use_correction"] == "cluster" else 0

    def _lags(self, weights: Array) -> Lags:
        dates = self.columns["time"]
        return Lags(self.columns.get("groups", np.zeros_like(dates)), dates, weights)

    @cached_property
    def terms(self) -> list[Term]:
        kernel, maxlags = self.options["kernel"], self.options["maxlags"]
        last = self.columns["time"].max()
        lags = np.arange((last if kernel == "qs" else min(maxlags, last)) + 1)
        weights = self.options.get("weights") or KERNELS[kernel](lags / (maxlags + 1))
        return [Term(self._lags(np.asarray(weights)), 1, self._correction_clusters)]

    @property
    def companion(self) -> Dependence | None:
        """Bartlett's kernel of the same bandwidth."""
        if self.definite:
            return None
        own = cast(Lags, self.terms[0].pattern)
        lags = np.arange(len(own.weights))
        weights = KERNELS["bartlett"](lags / (self.options["maxlags"] + 1))
        return Dependence.of(own.reweighted(weights))

    def overall_correction(self, nobs: Any, n_params: Any) -> Any:
        return self.correction(nobs, n_params, self._correction_clusters) if self.corrected else 1.0

    def bound(self, design: Design) -> Self:
        if self.options["maxlags"] == "auto":
            self = replace(self, options={**self.options, "maxlags": self._automatic(design)})
        return super().bound(design)

    def _automatic(self, design: Design) -> float:
        """Newey and West's (1994) bandwidth less one, on the scores that Stata's ivreg2 uses."""
        rule = _AUTOMATIC[self.options["kernel"]]
        # The score is the TSLS residual times the sum of the instruments, less the constant.
        instruments = np.ones((1, design.n_exogenous))
        if design.constant is not None:
            instruments[0, : len(design.constant)] -= design.constant
        errors = design.combine(design.errors(design.tsls)[None])
        basis = DenseBasis(design.combine(instruments))
        span = int(np.ptp(self.columns["time"])) + 1
        lags = np.arange(_most_automatic_lags(self.options["kernel"], span) + 1.0)
        level = self._lags(np.ones_like(lags)).trace(errors, errors, basis)
        curvature = self._lags(lags**rule.order).trace(errors, errors, basis)
        best = np.inf
        if level:
            best = rule.constant * (span * (curvature / level) ** 2) ** (1 / (2 * rule.order + 1))
        best = min(best, lags[-1])
        return float(best) if self.options["kernel"] == "qs" else int(best)


def _refuse_repeats(keywords: Keywords, units: Array, dates: Array, problem: str) -> None:
    """Refuse two rows of one unit at one date. ``problem`` is the message, with {} for a count."""
    if keywords.sample.frequency:
        raise Unavailable(
            "covariance",
            "Frequency weights repeat a row at its date, which Newey and West's covariance does "
            "not allow.",
            "Use cov_type='driscoll-kraay' or 'cluster', or analytic weights.",
        )
    if (repeats := len(dates) - int(intersection(units, dates).max()) - 1) > 0:
        message = problem.format("1 row" if repeats == 1 else f"{repeats:,} rows")
        if (step := keywords.get("step", None)) is not None:
            message += f" Dates in one period of step={step!r} count as one date."
        raise ValueError(message)


class Series(Kernel):
    """One series. Without dates, the order of the rows is time."""

    keywords = (
        "maxlags",
        "kernel",
        "weights_func",
        "time",
        "step",
        "use_correction",
        "df_correction",
    )

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        found = read_kernel_dates(keywords)
        if found.periods is None:
            found.periods = np.arange(keywords.n_rows)
            found.notes += keywords.row_order_notes()
        dates = found.periods
        problem = (
            "HAC is for one series, but two rows share a date ({} too many). For a panel use "
            "cov_type='hac-panel' or 'driscoll-kraay'. Otherwise drop the duplicates."
        )
        _refuse_repeats(keywords, np.zeros_like(dates), dates, problem)
        keywords.flag("df_correction", True)  # as in statsmodels, it has no effect here
        options = _read_kernel(keywords, int(dates.max()))
        options["use_correction"] = keywords.flag("use_correction", False)
        options = _checked_options(options, found, within_units=False)
        return cls(name, options, {"time": dates}, notes=tuple(found.notes))


def _read_panel_options(keywords: Keywords, correction: str) -> dict[str, Any]:
    """Read a panel's kernel. ``correction`` is what use_correction=True stands for."""
    asked = keywords.flag("use_correction", True, also=("hac", "cluster"))
    return _read_kernel(keywords, None) | {
        "use_correction": correction if asked is True else asked,
        "df_correction": keywords.flag("df_correction", True),
    }


class WithinUnits(Kernel):
    """Newey and West's covariance for each unit, with none between units."""

    keywords = (*Series.keywords, "groups")
    title = "panel HAC"

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        found = read_kernel_dates(keywords)
        if found.units is None and found.periods is not None:
            found.guess_units()
        units, dates = found.units, found.periods
        if units is None:
            raise ValueError(
                "cov_type='hac-panel' needs cov_kwds={'groups': ..., 'time': ...}, or a model "
                "built with panel=(unit, date)."
            )
        if dates is None:  # as in statsmodels, each unit's rows are then in order
            order = np.argsort(units, kind="stable")
            counts = np.bincount(units)
            rows_before_unit = np.repeat(np.cumsum(counts) - counts, counts)
            dates = found.periods = np.empty(len(units), dtype=np.int64)
            dates[order] = np.arange(len(units)) - rows_before_unit
            found.notes += keywords.gap_notes()
            found.notes.append(
                "No time was given, so each unit's rows are taken as consecutive dates."
            )
        problem = "Two rows share a unit and a date ({} too many). Drop the duplicates."
        _refuse_repeats(keywords, units, dates, problem)
        options = _checked_options(_read_panel_options(keywords, "hac"), found, within_units=True)
        return cls(name, options, {"groups": units, "time": dates}, notes=tuple(found.notes))

    def bound(self, design: Design) -> Self:
        if (units := count_groups(self.columns["groups"], design.copies)) < 2:
            raise ValueError("groups has a single unit. For one series, use cov_type='HAC'.")
        return replace(super().bound(design), n_groups=(units,))


class DriscollKraay(Kernel):
    """Newey and West's covariance of the sums by date (Driscoll and Kraay 1998)."""

    keywords = Series.keywords
    title = "Driscoll-Kraay"

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        found = read_kernel_dates(keywords)
        if found.periods is None:
            raise ValueError(
                "Driscoll-Kraay needs cov_kwds={'time': ...}, or a model built with panel=."
            )
        options = _read_panel_options(keywords, "cluster")
        options = _checked_options(options, found, within_units=False)
        return cls(name, options, {"time": found.periods}, notes=tuple(found.notes))

    def bound(self, design: Design) -> Self:
        # The dates are coded afresh, so that a stray one costs no memory.
        codes = intersection(np.zeros_like(self.columns["time"]), self.columns["time"])
        if (dates := count_groups(codes, design.copies)) < 2:
            raise ValueError(
                "time has a single date. Driscoll-Kraay needs many: use HC1 or cluster."
            )
        return replace(super().bound(design), n_groups=(dates,))

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.n_groups

    @property
    def _correction_clusters(self) -> int:
        # The first-stage statistics always carry the correction. It is that of clusters by date
        # unless the user chose the other.
        return 0 if self.options["use_correction"] == "hac" else self.n_groups[0]
