"""The unit and the date of each row, and the lags that follow them."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.calendar import (
    Calendar,
    doubt_about_step,
    find_calendar,
    gaps_within_units,
)
from weakiv._inputs.data.dates import Dates, read_dates
from weakiv._inputs.data.steps import Step

# The formula's functions that need a panel.
LAGS = {"lag": "lag", "l": "lag", "lead": "lead", "f": "lead", "diff": "diff", "d": "diff"}


@dataclass(frozen=True)
class Panel:
    """The unit and the date of each row of the sample."""

    units: Array | None  # None for one series
    periods: Array  # counted from the first, as the formula's lags count them
    names: tuple[str, ...]  # the unit's, if any, and the date's
    # Files of 0.2.0 hold none of the following.
    dates: Dates | None = None
    step: Step | None = None
    step_is_named: bool = False

    @property
    def named_step(self) -> Step | None:
        return self.step if self.step_is_named else None

    def take(self, chosen: Array) -> "Panel":
        """The panel in some of its rows, with units and periods counted from 0 again."""
        units = None if self.units is None else pd.factorize(self.units[chosen], sort=True)[0]
        periods = self.periods[chosen]
        if len(periods):
            periods = periods - periods.min()
        dates = None if self.dates is None else self.dates.take(chosen)
        return replace(self, units=units, periods=periods, dates=dates)

    def without_rows(self) -> "Panel":
        """Only the names and the step, which the summary shows."""
        return replace(self, units=None, periods=np.empty(0, dtype=np.int64), dates=None)


def panel_names(panel: Any) -> tuple[str, ...]:
    """The user's ``panel`` as no name, the date's, or the unit's and the date's."""
    if panel is None:
        return ()
    names = tuple(panel) if isinstance(panel, list | tuple) else (panel,)
    are_names = all(isinstance(name, str) for name in names)
    if not are_names or len(names) not in (1, 2) or len(set(names)) < len(names):
        raise ValueError(
            "panel must name the unit and the date, as ('firm', 'year') does, or the date of one "
            "series, as 'quarter' does. Each is a column or a level of the index."
        )
    return names


def with_levels(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The frame, with those of ``names`` that are levels of its index as columns too."""
    levels = [name for name in names if name not in frame.columns and name in frame.index.names]
    return frame.assign(**{n: frame.index.get_level_values(n) for n in levels}) if levels else frame


class Timeline:
    """The rows of a frame by unit and date, among which a lag finds its row.

    The fit's rows find their calendar, from ``step`` if it is named. New rows take the fit's.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        names: tuple[str, ...],
        calendar: Calendar | None = None,
        step: Step | None = None,
    ) -> None:
        keys = [user_tables.get_column(frame, name) for name in names]
        self.names = names
        self.index = frame.index
        # The arrays below hold only the rows that have both a unit and a date.
        self.dated = np.all([key.notna() for key in keys], axis=0)
        if not self.dated.any():
            raise ValueError(f"No row has a value for {' and '.join(map(repr, names))}.")
        self.dates = read_dates(keys[-1], names[-1]).take(self.dated)
        self.calendar = find_calendar(self.dates, step) if calendar is None else calendar
        self.positions = self.calendar.positions(self.dates)
        self.units = np.zeros(len(self.positions), dtype=np.intp)
        if len(names) == 2:
            self.units = column_types.labels(keys[0][self.dated], names[0])[0]
        self.distinct = pd.Index(np.unique(self.positions))
        self.cells = pd.Index(self._cells(0))
        if not self.cells.is_unique:
            raise self._duplicates_error(keys)

    def _duplicates_error(self, keys: list[pd.Series]) -> ValueError:
        row = np.flatnonzero(self.dated)[self.cells.duplicated().argmax()]
        place = " and ".join(f"{key.name} = {key.iloc[row]}" for key in keys)
        way_out = "Drop or combine the duplicates"
        if self.calendar.scale == "named":
            place += f", or a date in the same period of step={self.calendar.step!r}"
            way_out += ", or name another step"
        if len(keys) == 1:
            way_out += f", or name the unit too, as in panel=('firm', {self.names[0]!r})"
        return ValueError(
            f"Two rows have {place}, but a panel has one row for each unit and date. {way_out}."
        )

    def _cells(self, back: int) -> Array:
        """A number for each row's unit at the date ``back`` periods earlier, or else -1."""
        dates = self.distinct.get_indexer(self.positions - back * self.calendar.stride)
        return np.where(dates < 0, -1, self.units * len(self.distinct) + dates)

    def take(self, chosen: Array) -> "Timeline":
        """The timeline of some rows, whose dates keep their periods."""
        dated = self.dated[chosen]
        among_dated = (np.cumsum(self.dated) - 1)[chosen][dated]
        part = copy.copy(self)
        part.index = self.index[chosen]
        part.dated = dated
        part.dates = self.dates.take(among_dated)
        part.positions = self.positions[among_dated]
        part.units = self.units[among_dated]
        part.cells = self.cells[among_dated]
        return part

    def _periods(self) -> Array:
        return (self.positions - self.distinct[0]) // self.calendar.stride

    @cached_property
    def doubt(self) -> str | None:
        """Why the lags may be counted in the wrong step, if there is a sign of it."""
        gaps = gaps_within_units(self._periods(), self.units)
        return doubt_about_step(self.dates, self.calendar, gaps)

    def panel(self, keep: Array) -> Panel:
        """The panel of the rows that are kept."""
        whole = Panel(
            units=self.units if len(self.names) == 2 else None,
            periods=self._periods(),
            names=self.names,
            dates=self.dates,
            step=self.calendar.step,
            step_is_named=self.calendar.scale == "named",
        )
        return whole.take(keep[self.dated])

    def lag(self, x: Any, k: int = 1, fill: Any = None) -> Any:
        """``x`` of the same unit ``k`` periods earlier, or ``fill`` if there is no such row."""
        if _checks.number(k, "The number of periods") % 1:
            raise ValueError(f"The number of periods must be whole, not {k!r}.")
        sources = np.full(len(self.dated), -1)  # the row that each row takes its value from, or -1
        found = self.cells.get_indexer(self._cells(int(k)))
        sources[self.dated] = np.append(np.flatnonzero(self.dated), -1)[found]
        x = pd.Series(x) if x.ndim == 1 else pd.DataFrame(x)
        if x.ndim == 1 and x.dtype.kind in "bi":  # a NaN would make them objects or floats
            x = x.convert_dtypes()
        lagged = x.reset_index(drop=True).reindex(sources).set_axis(self.index)
        if fill is not None:
            lagged = lagged.astype(float) if isinstance(fill, float) else lagged
            lagged[sources < 0] = fill
        return lagged

    def lead(self, x: Any, k: int = 1, fill: Any = None) -> Any:
        return self.lag(x, np.negative(k), fill)

    def diff(self, x: Any, k: int = 1) -> Any:
        x = x.astype(float) if getattr(x, "dtype", np.dtype(float)).kind == "b" else x
        return self.lag(x, 0) - self.lag(x, k)
