"""Read a wide or sparse matrix in ``cov_kwds``, and the values that go with its columns."""

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from weakiv._arrays import Array
from weakiv._inputs.data import user_tables
from weakiv._inputs.data.row_mask import Rows, Vector, find_labels
from weakiv._inputs.fitted_columns import FittedColumn

_PIVOT = "A table in long form must first be pivoted, to a row for each observation."
_FILL = "If the rows that it lacks are all zero, add them with .reindex(data.index, fill_value=0)."


class Matrix(NamedTuple):
    """A copy of a user's matrix, on the rows of the sample."""

    name: str
    # An array or a sparse array. It is transposed, since a covariance has rows on the last axis.
    values: Any
    labels: pd.Index | None  # those of the user's columns, if they had any
    rows: Rows

    def by_column(self, given: Any, key: str) -> pd.DataFrame:
        """Copy a table that has a row for each column of the matrix, in the order of those.

        A pandas object is matched by label if the columns have labels. All else goes by position.
        """
        table, has_labels = _as_table(given, key)
        if has_labels and self.labels is not None:
            positions = self._find(table.index, self.labels, key)
            if len(table) > len(self.labels):
                self._refuse_observations(table.index, key)
            return table.iloc[positions].set_axis(self.labels)
        width = self.values.shape[0]
        if len(table) != width:
            raise ValueError(
                f"{key} has {len(table):,} rows, but {self.name} has {width:,} columns. Give one "
                "row for each of those columns, not for each observation."
            )
        return table if self.labels is None else table.set_axis(self.labels)

    def _refuse_observations(self, index: pd.Index, key: str) -> None:
        """Rows and columns are often both numbered 0, 1, ..., so a column of the data matches."""
        if (find_labels(index, self.rows.labels, self.rows.index) >= 0).all():
            raise ValueError(
                f"{key} has a label for each row of the data, but it must describe the "
                f"{self.values.shape[0]:,} columns of {self.name}, not the observations. If it "
                f"does, keep only their labels, as with .loc[{self.name}.columns]."
            )

    def _find(self, index: pd.Index, labels: pd.Index, key: str) -> Array:
        if index.equals(labels):
            return np.arange(len(labels))
        way_out = "Give both the same labels, or pass .to_numpy() to match by position."
        for repeating in (labels, index):
            if not repeating.is_unique:
                raise ValueError(
                    f"{key} cannot be aligned with the columns of {self.name}: the label "
                    f"{repeating[repeating.duplicated()].tolist()[0]!r} repeats. {way_out}"
                )
        positions = np.full(len(labels), -1)
        if index.nlevels == labels.nlevels:
            positions = index.get_indexer(labels)
        if (positions < 0).all() and len(index):
            raise ValueError(
                f"{key} cannot be aligned with the columns of {self.name}: it has labels such as "
                f"{index.tolist()[0]!r}, and they have labels such as {labels.tolist()[0]!r}. "
                f"{way_out} {_PIVOT}"
            )
        if absent := labels[positions < 0].tolist():
            raise ValueError(
                f"{key} cannot be aligned with the columns of {self.name}: its index lacks "
                f"{len(absent):,} of their labels, such as {absent[0]!r}. {way_out}"
            )
        return positions


def read_matrix(given: Any, name: str, rows: Rows) -> Matrix:
    """Match a DataFrame's rows with the sample by label, and any other matrix's by position."""
    labels, advice = None, ""
    if isinstance(given, FittedColumn):
        places, values = given.places(), given.require_values().T
    elif isinstance(given, pd.DataFrame):
        values, labels = _numbers(given, name), given.columns.copy(deep=True)
        places = Vector(name, pd.Series(np.arange(len(given)), given.index), rows.labelled)
        advice = _FILL if given.index.is_unique else _PIVOT
    else:
        values = _numbers(given, name)
        places = Vector(name, pd.Series(np.arange(values.shape[0])), False)
    positions = rows.pick(places, advice).to_numpy()
    if absent := np.count_nonzero(np.isnan(positions)):
        raise ValueError(
            f"{name} comes from a fit that left out {absent:,} of this model's rows. Pass the "
            "matrix itself."
        )
    if np.array_equal(positions, np.arange(values.shape[0])):
        return Matrix(name, values.copy().T, labels, rows)
    return Matrix(name, values[positions.astype(np.intp)].T, labels, rows)


def _numbers(given: Any, name: str) -> Any:
    """The matrix in floats, with NaN where a value is missing. It may share the user's memory."""
    shown = type(given).__name__
    if isinstance(given, pd.DataFrame):
        given = _values_of_frame(given, name)
    elif not sparse.issparse(given):
        given = _as_array(given)
    if given.ndim != 2 or not given.shape[1]:
        raise ValueError(
            f"{name} must be a DataFrame, an array or a sparse matrix, with a row for each "
            f"observation and some columns, not a {shown} of shape {given.shape}. {_PIVOT}"
        )
    if given.dtype.kind == "O":
        return _values_of_frame(pd.DataFrame(given), name)
    if given.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not values of type {given.dtype}.")
    if not sparse.issparse(given):
        return given.astype(float, copy=False)
    compressed = sparse.csc_array if given.format == "csc" else sparse.csr_array
    return compressed(given, dtype=float)


def _values_of_frame(frame: pd.DataFrame, name: str) -> Any:
    dtypes = set(frame.dtypes)
    if dtypes and all(_is_sparse_around_zero(dtype) for dtype in dtypes):
        return frame.sparse.to_coo()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=float)
    return np.column_stack(
        [as_numbers(column, f"The column {label!r} of {name}") for label, column in frame.items()]
    )


def _is_sparse_around_zero(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def holds_numbers(column: pd.Series) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
    return pd.api.types.infer_dtype(column) in kinds


def as_numbers(column: pd.Series, what: str) -> Array:
    """A column in floats, with NaN where a value is missing."""
    if not holds_numbers(column):
        raise ValueError(f"{what} must hold numbers, not values of type {column.dtype}.")
    values, present = np.full(len(column), np.nan), column.notna().to_numpy()
    values[present] = np.asarray(column[present], dtype=float)
    return values


def _as_array(given: Any) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        return np.array(given.tolist(), dtype=object)  # which has None where a value is masked
    if isinstance(given, list | tuple):  # its rows may differ in length, or in type
        return np.array(given, dtype=object)
    return np.asarray(given)


def _as_table(given: Any, key: str) -> tuple[pd.DataFrame, bool]:
    """A copy of the values as a frame, and whether the user gave its index."""
    if isinstance(given, Mapping):
        if not all(map(pd.api.types.is_list_like, given.values())):
            return pd.Series(dict(given)).to_frame(), True
        has_labels = any(isinstance(column, pd.Series) for column in given.values())
        return pd.DataFrame(dict(given), copy=True), has_labels
    if isinstance(given, pd.Series | pd.DataFrame):
        return pd.DataFrame(given).copy(), True
    if isinstance(given, pd.MultiIndex):
        given = given.to_flat_index()
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given, copy=True).to_frame(), False
    if user_tables.is_polars_column(given):
        return user_tables.from_polars(given).to_frame().copy(), False
    values = given.toarray() if sparse.issparse(given) else _as_array(given)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{key} must be a Series, a DataFrame or an array, not {reprlib.repr(given)}."
        )
    return pd.DataFrame(values, copy=True).infer_objects(), False
