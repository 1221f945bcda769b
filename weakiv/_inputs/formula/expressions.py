"""Evaluate one expression of a formula, such as ``w``, ``C(q)`` or ``center(np.log(w))``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.data import column_types
from weakiv._inputs.formula.evaluation import Evaluation
from weakiv._inputs.formula.other_rows import OtherRows
from weakiv._inputs.formula.row_values import Data, agree, aligned, missing
from weakiv._inputs.formula.transforms import Learnt
from weakiv._inputs.formula.trials import attempt
from weakiv._inputs.formula.usage import analyse


@dataclass(frozen=True)
class Value:
    """Values in the rows used: ``numbers`` as (column, row), or ``codes`` into ``levels``."""

    numbers: Array | None = None
    codes: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    levels: list[Any] = field(default_factory=list)
    contrast: Any = None
    precision: float = 0.0  # the machine epsilon of the coarsest float that it is made from

    @property
    def absent(self) -> Array:
        return np.asarray(self.codes < 0 if self.numbers is None else missing(self.numbers.T))


class Expression:
    """One part of a term, evaluated on all rows. patsy calls it a factor.

    Its transforms learn from the rows ``used``, unless they have ``learnt``.
    ``labels`` says whether digits held as text stay text. By default leading zeros decide.
    A ``trial`` needs the values alone, and does not ask how functions treat missing values.
    """

    def __init__(
        self,
        code: str,
        data: Data,
        used: Array,
        learnt: Mapping[str, Learnt] | None = None,
        labels: bool | None = None,
        trial: bool = False,
    ) -> None:
        self.code = code
        self.usage = analyse(code)
        own = {
            name: data.variables[name] for name in self.usage.variables if name in data.variables
        }
        self.data = data._replace(variables=own)
        self.evaluation = evaluation = Evaluation(
            self.data, used, learnt or {}, self.usage.categorical, trial
        )
        self.values, self.box = self._run(evaluation)
        self._count_booleans()
        self.name = self.usage.subject or code
        self.padded = False  # whether it is text with leading zeros, which stays text
        if column_types.is_text(self.values) and self.box is None and not labels:
            self.padded = labels is None and column_types.has_leading_zeros(self.values[used], code)
            numbers = None if self.padded else column_types.from_text(self.values, code, used)
            if numbers is not None:
                evaluation.digits[self.name] = self.values
                self.values = numbers
        self.absent = missing(self.values) | evaluation.hidden

    @cached_property
    def other_rows(self) -> OtherRows:
        """How its values depend on other rows."""
        return OtherRows(self.evaluation, self.values, self.absent, self._values_for)

    def _count_booleans(self) -> None:
        """Make the result of arithmetic on booleans a number, though numpy gives a boolean."""
        variables, evaluation = self.data.variables, self.evaluation
        flags = {name: v.astype(float) for name, v in variables.items() if _is_boolean(v)}
        if not flags or self.usage.subject or self.box is not None or not _is_boolean(self.values):
            return
        as_numbers = self.data._replace(variables={**variables, **flags})
        counted = Evaluation(
            as_numbers, evaluation.used, evaluation.learnt, labels=False, trial=True
        )
        outcome = attempt(self._run, counted)
        if outcome is not None:
            numbers, _ = outcome
            if agree(self.values, numbers).all():
                self.values = numbers

    def _run(self, evaluation: Evaluation) -> tuple[Any, Any]:
        """Return the values, and the box in which C() puts them with a contrast, or None."""
        code = self.code
        try:
            result = (
                evaluation.columns[self.usage.variables[0]]
                if self.usage.bare
                else evaluation.run(code)
            )
        except Exception as error:
            for name, column in self.data.variables.items():  # numbers with stray text
                if column_types.is_text(column) and not self.usage.categorical:
                    column_types.check_text(column[evaluation.used], name)
            reason = f"{type(error).__name__}: {error}"
            raise ValueError(f"Cannot evaluate the term {code!r}: {reason}") from error
        box = result if hasattr(result, "contrast") and hasattr(result, "levels") else None
        result = result if box is None else box.data
        values = aligned(result, evaluation.data.index)
        if values is None and hasattr(result, "iloc"):
            raise ValueError(
                f"The term {code!r} gives values whose index is not the data's. Keep the index, "
                "return an array, or compute the term as a column first."
            )
        if values is None:
            raise ValueError(
                f"The term {code!r} does not give one value for each of the "
                f"{len(evaluation.used):,} rows. Check that it is built from columns of the data, "
                "and is dense."
            )
        return (column_types.widen(pd.Series(values)) if values.ndim == 1 else values), box

    def tried_on(self, data: Data) -> "Expression":
        """Return a trial of the same code on other data, with the transforms as they are now."""
        everywhere = np.ones(len(data.index), dtype=bool)
        return Expression(self.code, data, everywhere, self.evaluation.learnt, trial=True)

    def _values_for(self, data: Data) -> Any:
        return self.tried_on(data).values

    @property
    def is_labelled(self) -> bool:
        """Whether its values are levels. A number that i() multiplies its dummies by is not."""
        if self.box is None:
            return self.values.ndim == 1 and self.values.dtype.kind not in "iuf"
        second = getattr(self.box.contrast, "place", 0) == 2
        return not second or column_types.widen(self.values.dropna()).dtype.kind == "O"

    def value(self, keep: Array) -> Value:
        """Return its numbers or levels in the rows ``keep``, none of which is absent."""
        code, box = self.code, self.box
        values = self.values if keep.all() else self.values[keep]
        if values.ndim == 2:
            table = pd.DataFrame(values)
            if box is not None or not table.size or any(t.kind not in "biuf" for t in table.dtypes):
                raise ValueError(
                    f"The term {code!r} is a table, whose columns must all be numbers."
                )
            precision = max(self.evaluation.precision, column_types.precision(table))
            return Value(table.to_numpy(dtype=float).T, precision=precision)
        column_types.check_real(column := column_types.widen(values), code)
        if box is not None and not self.is_labelled:
            numbers = column_types.numbers(column, code)[0][None]
            return Value(numbers, contrast=box.contrast, precision=self.evaluation.precision)
        if box is not None:
            return self._declared(self._whole_again(column, keep))
        if column.dtype.kind in "iuf":
            return Value(column.to_numpy(dtype=float)[None], precision=self.evaluation.precision)
        if column_types.is_time(column):
            raise column_types.dates_error(code)
        if column_types.is_text(column) and not self.padded:
            for name, given in self.data.variables.items():  # as in I(a * 2)
                if column_types.is_text(given) and self.evaluation.elementwise:
                    column_types.check_text(given[keep], name)
            column_types.check_text(column, self.name)
        elif column.dtype == "category" and self.usage.bare:
            column_types.check_categories(column, code)
        return _categorical(code, column, None, None, declared=False)

    def _whole_again(self, column: pd.Series, keep: Array) -> pd.Series:
        """Restore integers that only missing rows made floats, so that a level is not 2001.0."""
        if column.dtype.kind != "f" or keep.all() or self.usage.subject or (column % 1).any():
            return column
        alone = attempt(self._values_for, self.data.take(np.flatnonzero(keep)))
        if alone is not None and alone.dtype.kind == "i":
            return column.astype(np.int64)
        return column

    def _declared(self, column: pd.Series) -> Value:
        """In C(), digits sort as numbers, unless that would merge two or a reference is text."""
        quoted = isinstance(getattr(self.box.contrast, "reference", None), str)
        if self.usage.subject and column_types.is_text(column) and not quoted:
            numbers = column_types.from_text(column, self.code)
            if numbers is not None and numbers.nunique() == column.nunique():
                column = numbers
        return _categorical(self.code, column, self.box.levels, self.box.contrast, declared=True)


def _is_boolean(values: Any) -> bool:
    return values.ndim == 1 and pd.api.types.infer_dtype(values) == "boolean"


def _categorical(code: str, column: pd.Series, wanted: Any, contrast: Any, declared: bool) -> Value:
    if column.dtype == bool and wanted is None:
        return Value(None, column.to_numpy(dtype=int), [False, True], contrast)
    codes, levels = column_types.labels(column, code, declared)
    if wanted is not None:
        wanted = list(wanted) if np.iterable(wanted) else [wanted]
        positions = column_types.locate(levels, wanted)
        if (positions < 0).any():
            unlisted = levels[positions.argmin()]
            raise ValueError(f"The term {code!r} meets {unlisted!r}, which its levels omit.")
        used, ranks = np.unique(positions, return_inverse=True)
        codes, levels = ranks[codes], [wanted[j] for j in used]
    return Value(None, codes, levels, contrast)
