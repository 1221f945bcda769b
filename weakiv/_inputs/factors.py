"""Evaluate one factor of a formula, such as ``w``, ``C(q)`` or ``center(np.log(w))``."""

import ast
import builtins
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs import columns
from weakiv._inputs.rows import find_labels
from weakiv._inputs.usage import Usage, called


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


def _prepare(column: pd.Series, name: str, usage: Usage) -> pd.Series:
    """Floats cannot overflow, so arithmetic gets them. Labels and logic keep their type."""
    if (usage.sequential or name in usage.filled) and column.hasnans:
        present = np.flatnonzero(column.notna())
        prepared = _prepare(column.iloc[present].reset_index(drop=True), name, usage)
        prepared = prepared.astype(float) if prepared.dtype == bool else prepared
        return prepared.set_axis(present).reindex(range(len(column)))
    text = "labels" if usage.categorical and name == usage.subject else "numbers"
    # A reference level in quotes, as in Treatment("2"), must find its text too.
    if name in usage.textual or (text == "labels" and usage.quotes):
        text = "kept"
    column = columns.plain(column, name, text)
    as_is = {"b": usage.logical or usage.bare, "i": usage.integral}.get(column.dtype.kind, True)
    return column if as_is or usage.categorical else column.astype(float)


def _prepare_table(table: Any) -> Any:
    if isinstance(table, np.ndarray):
        return table.astype(float) if table.dtype.kind in "iuf" else table
    narrow = {
        name: float
        for name, dtype in table.dtypes.items()
        if dtype.kind in "iuf" and dtype not in (np.int64, np.float64)
    }
    return table.astype(narrow)


def _unshadow(code: str, clashes: set[str], namespace: dict[str, Any]) -> str:
    """Rename the functions that share a name with a column, as in ``I(C + I)``."""
    tree = ast.parse(code.strip(), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := called(node)) in clashes:
            predefined = getattr(patsy.builtins, name, getattr(builtins, name, None))
            namespace[f"_call_{name}"] = namespace.get(name, predefined)
            node.func = ast.Name(f"_call_{name}")
    return ast.unparse(tree)


def _run(
    code: str,
    usage: Usage,
    data: Mapping[str, Any],
    namespace: Mapping[str, Any],
    learnt: dict[str, Any] | None,
) -> tuple[Any, dict[str, Any]]:
    names = dict(namespace)
    if clashes := data.keys() & set(usage.functions):
        code = _unshadow(code, clashes, names)
    factor = EvalFactor(code)
    state: dict[str, Any] = {}
    passes = factor.memorize_passes_needed(state, EvalEnvironment([names]))
    for name, attributes in (learnt or {}).items():
        vars(state["transforms"][name]).update(attributes)
    with np.errstate(all="ignore"):  # non-finite results are reported by name later
        for which in range(passes if learnt is None else 0):
            factor.memorize_chunk(state, which, data)
            factor.memorize_finish(state, which)
        result = factor.eval(state, data)
    return result, {name: dict(vars(item)) for name, item in state["transforms"].items()}


def _check_text(data: Mapping[str, Any], usage: Usage) -> None:
    """Blame a variable that is numbers with stray text, unless the term treats it as labels."""
    for name, column in data.items():
        as_labels = name in usage.textual or (usage.categorical and name == usage.subject)
        if column.ndim == 1 and columns.is_text(column) and not as_labels:
            columns.check_text(column, name)


def _align(result: Any, labels: pd.Index, code: str) -> Any:
    """The result in the order of the rows, which pandas operations may have changed."""
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(labels):
        positions = find_labels(result.index, labels, labels)
        found = bool((positions >= 0).all())
        fresh = result.index.equals(pd.RangeIndex(len(labels)))
        # A fresh index 0, 1, ... may mean positions, unless it could also mean labels.
        if found == fresh:
            raise ValueError(
                f"The term {code!r} gives values whose index is not the data's. Keep the index, "
                "return an array, or compute the term as a column first."
            )
        return result.iloc[positions] if found else result
    if isinstance(result, list | tuple):
        result = pd.Series(result) if all(map(np.isscalar, result)) else pd.DataFrame(result)
    if getattr(result, "ndim", 0) not in (1, 2) or result.shape[0] != len(labels):
        raise ValueError(
            f"The term {code!r} does not give one value for each of the {len(labels):,} rows. "
            "Check that it is built from columns of the data."
        )
    return result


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
    scope = _Scope(usage, variables, namespace, index, seen)
    defined = seen.copy()
    defined[seen] = ~_undefined_inside(scope)
    if defined[keep].all():
        return _value(code, scope, keep, learnt)
    if not defined[keep].any():
        return Value(codes=np.full(keep.sum(), -1))
    if not usage.sequential and scope.data:
        scope = replace(scope, seen=defined)
    return _value(code, scope, keep & defined, learnt).spread(defined[keep])


@dataclass(frozen=True)
class _Scope:
    """What the code of one factor sees."""

    usage: Usage
    variables: Mapping[str, Any]
    namespace: Mapping[str, Any]
    index: pd.Index
    seen: Array

    @cached_property
    def labels(self) -> pd.Index:
        return self.index if self.seen.all() else self.index[self.seen]

    @cached_property
    def data(self) -> dict[str, Any]:
        whole, data = self.seen.all(), {}
        for name in filter(self.variables.__contains__, self.usage.variables):
            part = self.variables[name] if whole else self.variables[name][self.seen]
            part = _prepare(part, name, self.usage) if part.ndim == 1 else _prepare_table(part)
            # The user's functions may combine their arguments with other pandas objects, by label.
            as_is = self.usage.bare or isinstance(part, np.ndarray)
            data[name] = part if as_is else part.set_axis(self.labels)
        return data

    def as_given(self) -> "_Scope":
        """The scope in which integers and booleans keep their type."""
        return replace(self, usage=self.usage._replace(logical=True, integral=True))

    def run(self, code: str, learnt: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        data = self.data
        try:
            return _run(code, self.usage, data, self.namespace, learnt)
        except Exception as error:
            # Floats cannot index or mask, so the columns get a second try as they came.
            with suppress(Exception):
                return _run(code, self.usage, self.as_given().data, self.namespace, learnt)
            _check_text(data, self.usage)
            reason = error.message.split("\n")[0] if isinstance(error, PatsyError) else str(error)
            reason = reason.removeprefix("Error evaluating factor: ")
            raise ValueError(f"Cannot evaluate the term {code!r}: {reason}") from error


def _undefined_inside(scope: _Scope) -> Array:
    """The rows where a part of the term is NaN, as the lag is in ``I(w.shift() > 0)``."""
    usage, undefined = scope.usage, np.zeros(scope.seen.sum(), dtype=bool)
    for code in (*usage.compared, *usage.learnt_from):
        part = scope.run(code)[0]
        if getattr(part, "shape", None) != undefined.shape:
            continue
        part = pd.Series(_align(part, scope.labels, code))
        undefined |= part.isna().to_numpy()
        if code in usage.learnt_from and part.dtype.kind == "f":
            columns.check_finite(part.to_numpy(dtype=float, na_value=np.nan), code)
            if part.hasnans and (usage.sequential or not scope.data):
                raise ValueError(
                    f"{code!r} has missing values, from which a transform such as center() cannot "
                    "learn. Compute it as a column of the data first."
                )
    return undefined


def _check_integers(code: str, scope: _Scope, result: Any) -> None:
    """The user's function got floats for integers, which matters if it reads them as text."""
    given = scope.as_given()
    whole = [name for name, part in given.data.items() if part.ndim == 1 and part.dtype.kind == "i"]
    if not whole or scope.usage.categorical:
        return
    first, second = (pd.Series(np.ravel(part)) for part in (result, given.run(code)[0]))
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf" and len(first) == len(second):
        overflows = (first.abs() >= 2.0**63).any()
        same = overflows or np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    else:
        same = first.equals(second)
    if not same:
        _checks.warn(
            f"The term {code!r} got {whole[0]!r} as floats, which cannot overflow, and would give "
            "other values for integers. If it needs integers, compute it as a column first."
        )


def _value(code: str, scope: _Scope, keep: Array, learnt: dict[str, Any] | None) -> Value:
    usage, data = scope.usage, scope.data
    state: dict[str, Any] = {}
    if usage.bare:
        result, box = data[usage.variables[0]], None
    else:
        result, state = scope.run(code, learnt)
        if learnt is None and scope.namespace.keys() & usage.functions:
            _check_integers(code, scope, result)
        box = result if hasattr(result, "contrast") and hasattr(result, "levels") else None
        result = _align(result if box is None else box.data, scope.labels, code)
    if not keep[scope.seen].all():
        result = result[keep[scope.seen]]
    if result.ndim == 2:
        return Value(numbers=_several_columns(result, box, code), state=state)
    column = pd.Series(result)
    if box is None and column.dtype.kind in "iuf":
        return Value(numbers=column.to_numpy(dtype=float, na_value=np.nan)[None], state=state)
    _check_text(data, usage)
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
