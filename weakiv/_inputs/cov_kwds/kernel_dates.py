"""Find the unit and the period of each row for a kernel, from ``cov_kwds`` or the model's panel."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.cov_kwds.keywords import Column, Keywords
from weakiv._inputs.data.calendar import (
    Calendar,
    doubt_about_step,
    find_calendar,
    gaps_within_units,
)
from weakiv._inputs.data.dates import Dates, read_dates
from weakiv._inputs.data.steps import Step, read_step
from weakiv._inputs.fitted_columns import FittedColumn

# A kernel's weights fill the periods that it spans, so a span far beyond the data is refused.
_LONGEST_SPAN = 1_000_000
_MOST_CELLS = 50_000_000
_EMPTY_FOR_EACH = 100


@dataclass
class KernelDates:
    """The units and periods that a kernel runs over. Either is None if nothing gave it."""

    units: Array | None = None
    periods: Array | None = None  # counted from the first
    step: Step | None = None
    # The names of the "groups" and "time" of cov_kwds. None means that it was not given there.
    names: dict[str, str | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    dates: Dates | None = None  # as the user gave them, unless only the periods were kept
    calendar: Calendar | None = None  # that of ``dates``

    def guess_units(self) -> None:
        """Start a new unit wherever the dates turn back, be they listed oldest or newest first."""
        assert self.periods is not None
        changes = np.diff(self.periods, prepend=self.periods[0])
        newest_first = (changes < 0).sum() > (changes > 0).sum()
        self.units = np.cumsum(changes > 0 if newest_first else changes < 0)
        n_units = int(self.units[-1]) + 1
        note = (
            f"No groups were given, so a new unit starts wherever the date "
            f"{'rises' if newest_first else 'falls'}, which gives {n_units:,} units."
        )
        most_at_a_date = np.unique(self.periods, return_counts=True)[1].max()
        # An unbalanced panel in order also has more units than any date has rows. But it seldom
        # has twice as many, and none of its units repeats a date.
        repeats = (changes[1:] == 0).any()
        if n_units > most_at_a_date and (repeats or n_units > 2 * most_at_a_date):
            note += (
                f" No date has more than {most_at_a_date:,} rows, so the rows may not be in order "
                "of unit and date. Pass cov_kwds={'groups': ...}."
            )
            _checks.warn(note)
        self.notes.append(note)

    def check_step(self, lags: float, within_units: bool) -> None:
        """Refuse a step with which ``lags`` join no two dates, and warn of a doubtful one."""
        if self.dates is None or self.calendar is None or self.periods is None or not lags:
            return
        gaps = gaps_within_units(self.periods, self.units)
        doubt = doubt_about_step(self.dates, self.calendar, gaps)
        joinable = gaps if within_units else gaps_within_units(self.periods, None)
        if len(joinable) and joinable.min() > lags:
            cause = doubt or (
                f"The nearest dates in {self.dates.name!r} are {joinable.min():,} steps of "
                f"{self.step!r} apart. Name a longer step=, or use more lags."
            )
            raise ValueError(
                f"A kernel with {lags:g} lags joins no two dates, so the errors would ignore "
                f"autocorrelation. {cause}"
            )
        if doubt is not None:
            _checks.warn(doubt)
            self.notes.append(doubt)

    def check_span(self, every_unit: bool) -> None:
        """Refuse a stray date, for a kernel or a bandwidth that depends on the whole span."""
        if self.dates is None or self.periods is None:
            return
        span = int(self.periods.max())
        n_units = int(self.units.max()) + 1 if every_unit and self.units is not None else 1
        too_long = span > max(_LONGEST_SPAN, _EMPTY_FOR_EACH * len(self.dates.distinct))
        too_many = span * n_units > max(_MOST_CELLS, _EMPTY_FOR_EACH * len(self.periods))
        if too_long or too_many:
            furthest = abs(self.periods - np.median(self.periods)).argmax()
            raise ValueError(
                f"The dates in {self.dates.name!r} span {span:,} steps of {self.step!r}, nearly "
                "all of them empty, and the qs kernel and maxlags='auto' depend on the whole "
                f"span. The furthest date is {self.dates.distinct[self.dates.codes[furthest]]}. "
                "Correct it, name a longer step=, or use another kernel with a number of lags."
            )


def read_kernel_dates(keywords: Keywords) -> KernelDates:
    """The units and dates of ``cov_kwds``, or else those of the model's panel."""
    given = {key: each[0] for key, each in keywords.columns("groups", "time", single=True).items()}
    panel = keywords.sample.panel
    step = read_step(keywords.get("step", None))
    found = KernelDates(names={"time": None} | {key: column.name for key, column in given.items()})
    if "groups" in given:
        found.units = given["groups"].codes()
    elif panel is not None:
        found.units = panel.units

    time = keywords.get("time", None)
    if isinstance(time, FittedColumn) and time.needs_values(keywords.sample.rows):
        return _already_counted(found, given["time"].numbers(), time.step, step)
    if "time" in given:
        dates = _read_time(given["time"])
    elif panel is not None and panel.dates is not None:
        dates = panel.dates
    elif panel is not None:
        return _already_counted(found, panel.periods, None, step)
    elif step is not None:
        raise ValueError("step needs dates. Pass cov_kwds={'time': ...}, or build with panel=.")
    else:
        return found

    if step is None and panel is not None and dates.name == panel.names[-1]:
        step = panel.named_step
    found.dates = dates
    found.calendar = find_calendar(dates, step)
    found.periods = found.calendar.periods(dates)
    found.step = found.calendar.step
    return found


def _read_time(column: Column) -> Dates:
    """The sample's dates. As with panel=, the dates of rows that were left out are known too."""
    dates = read_dates(column.values, column.name)
    if column.given is None or len(column.given) == len(column.values):
        return dates
    given = column.given.dropna().drop_duplicates()
    if dates.distinct.dtype.kind in "if":  # rows that were left out may hold anything
        given = pd.to_numeric(given.astype(object), errors="coerce").dropna()
        if dates.distinct.dtype.kind == "i":
            given = given[given % 1 == 0]
    distinct = read_dates(given, column.name).distinct.union(dates.distinct)
    return Dates(column.name, distinct, distinct.get_indexer(dates.distinct)[dates.codes])


def _already_counted(
    found: KernelDates, periods: Array, counted_in: Step | None, asked: Step | None
) -> KernelDates:
    """Take the periods of an earlier fit or of an old file, whose dates were not kept."""
    if asked not in (None, counted_in):
        raise ValueError(
            f"These dates were already counted in periods, so step={asked!r} cannot apply. Pass "
            "the dates themselves as cov_kwds={'time': ...}."
        )
    found.periods = (periods - periods.min()).astype(np.int64)
    found.step = counted_in
    return found
