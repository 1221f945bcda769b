"""Evaluate one factor of a formula, such as ``w``, ``C(q)`` or ``center(np.log(w))``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs import columns
from weakiv._inputs.scope import (
    Scope,
    align,
    check_conversions,
    check_texts,
    is_box,
    undefined_inside,
)
from weakiv._inputs.usage import Usage


@dataclass(frozen=True)
class Value:
    """A factor on some rows: ``numbers`` as (column, row), or ``codes`` into ``levels``."""

    numbers: Array | None = None
    codes: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    levels: list[Any] = field(default_factory=list)
    contrast: Any = None
    # What patsy's stateful transforms learnt from the rows, such as the mean in center().
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def absent(self) -> Array:
        if self.numbers is None:
            return self.codes < 0
        return np.asarray(np.isnan(self.numbers).any(axis=0))

    def spread(self, present: Array) -> "Value":
        """The value on more rows, absent from those that are not ``present``."""
        if self.numbers is None:
            codes = np.full(len(present), -1)
            codes[present] = self.codes
            return replace(self, codes=codes)
        numbers = np.full((len(self.numbers), len(present)), np.nan)
        numbers[:, present] = self.numbers
        return replace(self, numbers=numbers)


def evaluate(
    code: str,
    usage: Usage,
    variables: Mapping[str, Any],
    namespace: Mapping[str, Any],
    index: pd.Index,
    seen: Array,
    keep: Array,
    learnt: dict[str, Any] | None = None,
) -> Value:
    """Evaluate ``code`` on the rows ``seen`` of ``variables``, and keep the rows ``keep``."""
    scope = Scope(usage.knowing(namespace), variables, namespace, index, seen)
    defined = seen.copy()
    defined[seen] = ~undefined_inside(scope)
    if defined[keep].all():
        return _value(code, scope, keep, learnt)
    if not defined[keep].any():
        return Value(codes=np.full(keep.sum(), -1))
    if not usage.sequential and scope.data:
        scope = replace(scope, seen=defined)
    return _value(code, scope, keep & defined, learnt).spread(defined[keep])


def _value(code: str, scope: Scope, keep: Array, learnt: dict[str, Any] | None) -> Value:
    usage, data = scope.usage, scope.data
    state: dict[str, Any] = {}
    if usage.bare:
        result, box = data[usage.variables[0]], None
    else:
        result, state = scope.run(code, learnt)
        if learnt is None and scope.namespace.keys() & usage.functions:
            check_conversions(code, scope, result)
        box = result if is_box(result) else None
        result = align(result if box is None else box.data, scope.labels, code)
    if not keep[scope.seen].all():
        result = result[keep[scope.seen]]
    if result.ndim == 2:
        return Value(numbers=_several_columns(result, box, code), state=state)
    column = pd.Series(result)
    if box is None and column.dtype.kind in "iuf":
        return Value(numbers=column.to_numpy(dtype=float, na_value=np.nan)[None], state=state)
    check_texts(data, usage)
    if box is not None:
        return _categorical(code, column, box.levels, box.contrast, state)
    if columns.is_time(column):
        raise columns.dates_error(code)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if usage.bare:
            columns.check_categories(column, code)
    elif column.dtype.kind != "b":
        kind = pd.api.types.infer_dtype(column)
        if kind in ("floating", "integer", "mixed-integer-float", "decimal", "complex"):
            return Value(numbers=columns.numbers(column, code)[0][None], state=state)
        if not usage.bare and kind != "boolean" and column.notna().any():
            columns.check_text(column, code)
    return _categorical(code, column, None, None, state)


def _several_columns(result: Any, box: Any, code: str) -> Array:
    dtypes = result.dtypes if isinstance(result, pd.DataFrame) else [result.dtype]
    dense = isinstance(result, np.ndarray | pd.DataFrame) and result.shape[1]
    if box is not None or not dense or any(dtype.kind not in "biuf" for dtype in dtypes):
        raise ValueError(f"The term {code!r} is a table, whose columns must all be dense numbers.")
    return pd.DataFrame(result).to_numpy(dtype=float, na_value=np.nan).T


def _categorical(
    code: str, column: pd.Series, wanted: Any, contrast: Any, state: dict[str, Any]
) -> Value:
    if column.dtype == bool and wanted is None:
        return Value(None, column.to_numpy(dtype=int), [False, True], contrast, state)
    codes, levels = columns.labels(column, code)
    if wanted is not None:
        wanted = list(wanted) if np.iterable(wanted) else [wanted]
        positions = columns.locate(levels, wanted)
        if (positions < 0).any():
            unlisted = levels[positions.argmin()]
            raise ValueError(f"The term {code!r} meets {unlisted!r}, which its levels omit.")
        used, ranks = np.unique(positions, return_inverse=True)
        codes, levels = np.append(ranks, -1)[codes], [wanted[j] for j in used]
    return Value(None, codes, levels, contrast, state)
