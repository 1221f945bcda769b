"""The rows of each member: those of its group, and those that all the members can use."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.dask.allowed_terms import works_row_by_row
from weakiv._inputs.dask.passes import is_dask_frame
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.panel import with_levels
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.formula.names import Names
from weakiv._inputs.formula.parts import Parts
from weakiv._inputs.formula.usage import analyse
from weakiv._inputs.from_formula import read_parts
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._shared_fits import SharedFits


@dataclass(frozen=True)
class Subsample:
    """The data and the options of `IVModel.from_formula` that choose some rows."""

    data: Any
    names: Mapping[str, Any]  # what the formulas may take from their author
    options: Mapping[str, Any]
    label: str = ""

    def shared_fits(self, formulas: Sequence[str]) -> SharedFits:
        return SharedFits(formulas, self.data, self.names, **self.options)

    def on(self, keep: Array) -> "Subsample":
        return replace(self, options={**self.options, "subset": keep})

    def _parts(self, formulas: Iterable[str], frame: pd.DataFrame) -> list[Parts]:
        with warnings.catch_warnings(action="ignore"):  # the fits give them
            return [read_parts(formula, frame, self.names) for formula in formulas]

    def needs_no_other_rows(self, formulas: Sequence[str], cov_kwds: Any) -> bool:
        """Whether a frame of some rows gives the same fits as a subset of the whole frame does."""
        given = [
            self.options.get("weights"),
            self.options.get("absorb"),
            *(cov_kwds or {}).values(),
        ]
        if self.options.get("panel") is not None or not all(map(self._has_no_rows, given)):
            return False
        codes = {code for parts in self._parts(formulas, self.data) for code in parts.codes}
        bound = Names(codes, self.data, self.names, formulas[0], dated=False)
        if not all(name in self.data.columns for name in bound.variables):
            return False
        return all(works_row_by_row(code, bound.variables, bound.namespace) for code in codes)

    def _has_no_rows(self, option: Any) -> bool:
        """Whether an option is a plain value or names columns, and is no array of its own."""
        if isinstance(option, list | tuple):
            return all(isinstance(item, str) and item in self.data.columns for item in option)
        return option is None or np.isscalar(option)

    def complete_for(self, formulas: Iterable[str]) -> "Subsample":
        """A Dask frame without the rows that lack a column of any of the formulas."""
        used: set[str] = set()
        for parts in self._parts(formulas, self.data._meta):
            used |= {name for code in parts.codes for name in analyse(code).variables}
            used |= {name for effect in parts.absorb for name in (*effect.levels, *effect.slopes)}
        present = [name for name in self.data.columns if name in used]
        return replace(self, data=self.data.dropna(subset=present))


def shared_rows(members: Sequence[IVResults]) -> Array | None:
    """The rows that all these fits used, or None if they all used the same."""
    if not members[0]._sample.columns.size:  # the rows are in a Dask DataFrame
        if len({results.nobs for results in members}) > 1:
            raise Unavailable(
                "dask",
                "With a Dask DataFrame, same_rows drops the rows with missing values, but here "
                "some terms are undefined in other rows too.",
                "Make those terms columns, or filter the frame first.",
            )
        return None
    masks = [results._sample.rows.keep for results in members]
    shared = np.logical_and.reduce(masks)
    if not shared.any():
        raise ValueError("No row has what every fit needs, so same_rows leaves none. Leave it out.")
    return None if all(np.array_equal(mask, shared) for mask in masks) else shared


class Subsamples:
    """The subsample of each value of the column ``by``, in sorted order."""

    def __init__(self, whole: Subsample, by: Any) -> None:
        self.whole, self.by = whole, by
        if by is None:
            self.values: list[Any] = [None]
        elif not isinstance(by, str):
            raise ValueError(
                f"by must be the name of one column, not {type(by).__name__}. Make the groups a "
                "column first."
            )
        elif is_dask_frame(whole.data):
            user_tables.get_column(whole.data._meta, by)
            self.values = self._read(pd.Series(whole.data[by].drop_duplicates().compute()))[1]
        else:
            self.values = self._read_in_memory()

    def _read(self, column: pd.Series) -> tuple[Array, list[Any]]:
        codes, values = column_types.labels(column, self.by)
        if (codes < 0).any():
            if str(self.whole.options.get("missing", "drop")).lower() != "drop":
                raise ValueError(f"by={self.by!r} has missing values. Pass missing='drop'.")
            _checks.warn(f"The rows in which {self.by!r} is missing are in none of the fits.")
        if not values:
            raise ValueError(f"by={self.by!r} has no values.")
        return codes, values

    def _read_in_memory(self) -> list[Any]:
        frame = with_levels(self.whole.data, (self.by,))
        rows = Rows.of(frame.index, True, "drop")
        if (subset := self.whole.options.get("subset")) is not None:
            rows.restrict(subset)
        self._codes = np.full(len(frame), -1)
        column = user_tables.get_column(frame, self.by)[rows.keep]
        self._codes[rows.keep], values = self._read(column)
        return values

    def __len__(self) -> int:
        return len(self.values)

    def subsamples(self, formulas: Sequence[str], cov_kwds: Any) -> Iterator[Subsample]:
        """Each group in turn, for fits of these formulas."""
        whole = self.whole
        if self.by is None:
            yield whole
            return
        labels = [f"{self.by} = {column_types.level_key(value)}" for value in self.values]
        if is_dask_frame(whole.data):
            for value, label in zip(self.values, labels, strict=True):
                yield replace(whole, data=whole.data[whole.data[self.by] == value], label=label)
            return
        # The first group comes before any look at the terms, so that its fits report their faults.
        yield replace(whole.on(self._codes == 0), label=labels[0])
        own_rows_suffice = whole.needs_no_other_rows(formulas, cov_kwds)
        positions = pd.Series(self._codes).groupby(self._codes).indices
        for code, label in enumerate(labels[1:], 1):
            if own_rows_suffice:  # otherwise each group costs as much as the whole frame
                options = {**whole.options, "subset": None}
                yield Subsample(whole.data.iloc[positions[code]], whole.names, options, label)
            else:
                yield replace(whole.on(self._codes == code), label=label)
