"""Read the values of ``cov_kwds``, and align its columns with the sample."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.cov_kwds.matrices import Matrix, read_matrix
from weakiv._inputs.data import column_types
from weakiv._inputs.data.row_mask import MOST_VECTORS, Rows, Vector, group_codes, longest_first
from weakiv._inputs.fitted_columns import FittedColumn
from weakiv._inputs.sample import Sample


class Column(NamedTuple):
    """A value for each row of the sample."""

    name: str
    values: pd.Series
    given: pd.Series | None = None  # the values before any row was dropped

    def codes(self) -> Array:
        return group_codes(self.values, self.name)[0]

    def numbers(self) -> Array:
        values, label = column_types.numbers(self.values, self.name)
        if label is not None:
            raise ValueError(f"{self.name!r} must hold numbers, not labels like {label!r}.")
        return values


class Keywords:
    """A user's ``cov_kwds``. Reading a column drops from ``sample`` the rows that lack it."""

    def __init__(self, cov_type: str, given: dict[str, Any], sample: Sample) -> None:
        self.cov_type, self.sample = cov_type, sample
        self._given = {key: value for key, value in given.items() if value is not None}
        self.by_value: list[str] = []  # the names of the columns that came as arrays or Series

    @property
    def n_rows(self) -> int:
        return self.sample.columns.shape[1]

    def get(self, key: str, default: Any) -> Any:
        return self._given.get(key, default)

    def require(self, key: str) -> Any:
        if key not in self._given:
            raise ValueError(f"cov_type={self.cov_type!r} needs cov_kwds={{{key!r}: ...}}.")
        return self._given[key]

    def flag(self, key: str, default: bool, also: tuple[str, ...] = ()) -> bool | str:
        """True, False, or one of the words ``also``."""
        value = self.get(key, default)
        if also and isinstance(value, str):
            return _checks.choice(value, also, f"{key}, other than True or False,")
        return _checks.flag(value, key)

    def columns(self, *keys: str, single: bool = False) -> dict[str, list[Column]]:
        """The columns under each of these keywords that was given."""
        rows = self.sample.rows.copy()
        given = {key: self.vectors(key, rows) for key in keys if key in self._given}
        for key, vectors in given.items():
            if single and len(vectors) != 1:
                raise ValueError(f"{key} must be one column here, not {len(vectors)}.")
        flat = [vector for vectors in given.values() for vector in vectors]
        readers = {id(flat[j]): rows.complete(flat[j]) for j in longest_first(flat)}
        if rows.keep is not self.sample.rows.keep:
            if self.sample.formula is not None and self.sample.reread is None:
                raise ValueError(
                    "Missing groups change the sample, and a loaded model cannot evaluate its "
                    "formula again. Build the model from the data."
                )
            self.sample = self.sample.on_rows(rows)
        return {
            key: [Column(vector.name, readers[id(vector)](), vector.values) for vector in vectors]
            for key, vectors in given.items()
        }

    def matrix(self, key: str) -> Matrix:
        """A matrix of any width, dense or sparse. It drops no rows, so read any columns first."""
        self.by_value.append(key)
        return read_matrix(self.require(key), key, self.sample.rows)

    def vectors(self, key: str, rows: Rows) -> list[Vector]:
        """Read one keyword, which may come from the ``cov_kwds`` of an earlier fit."""
        value = self._given[key]
        items = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, FittedColumn) for item in items[:MOST_VECTORS]):
            vectors = []
            for item in items:
                if isinstance(item, FittedColumn) and item.needs_values(rows):
                    vectors.append(item.vector())
                    _drop_rows_left_out(vectors[-1], rows)
                else:
                    vectors += rows.vectors(item, key)
        else:
            vectors = rows.vectors(value, key)
        self.by_value += [vector.name for vector in vectors if not vector.source]
        return vectors

    def gap_notes(self) -> list[str]:
        """Say where dropped rows leave gaps, for a kernel that takes the order of rows as time."""
        kept = np.flatnonzero(self.sample.rows.keep)
        count = int((np.diff(kept) > 1).sum())
        if not count:
            return []
        gaps = "1 gap" if count == 1 else f"{count:,} gaps"
        return [
            f"Dropped rows leave {gaps} in the series, across which rows "
            "count as neighbours. Pass cov_kwds={'time': ...} to count lags by date."
        ]

    def row_order_notes(self) -> list[str]:
        """`gap_notes`, and a warning if there is a sign that the rows are not one series."""
        sign = _disorder(self.sample.rows.labels)
        if sign is None and self.sample.effects:
            sign = f"the absorbed {self.sample.effects[0].name!r} suggests a panel"
        if sign is None:
            return self.gap_notes()
        note = (
            f"HAC takes the order of the rows as time, but {sign}. Pass cov_kwds={{'time': ...}} "
            "for one series, and use cov_type='hac-panel' or 'driscoll-kraay' for a panel."
        )
        _checks.warn(note)
        return [note, *self.gap_notes()]


def _drop_rows_left_out(vector: Vector, rows: Rows) -> None:
    """Drop the rows that an earlier fit left out, as UJIVE does, if missing values are refused.

    That fit kept no value for them, but the user's data lack none.
    """
    if rows.missing == "drop":
        return
    left_out = rows.pick(vector).isna().to_numpy()
    if left_out.any():
        _checks.warn(
            f"{vector.name!r} comes from a fit that left out {left_out.sum():,} of these "
            f"{len(left_out):,} rows, so this fit leaves them out too. To offer it every row, pass "
            "the values themselves in cov_kwds."
        )
        rows.drop(left_out, f"the earlier fit has no {vector.name!r}")


def _disorder(index: pd.Index) -> str | None:
    """What in the index shows that the rows are not one series in order, if anything does.

    Numbers are taken for dates only if the user named the index.
    """
    if index.nlevels > 1:
        return f"the index has {index.nlevels} levels, as a panel's does"
    dated = column_types.is_time(index.to_series()) or (index.name and index.dtype.kind in "iuf")
    if dated and not index.is_unique:
        return "the index repeats its labels"
    if dated and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return "the index is not in order"
    return None
