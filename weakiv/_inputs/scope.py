"""Run the code of a factor on columns whose types cannot mislead it."""

import ast
import builtins
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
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


def check_texts(data: Mapping[str, Any], usage: Usage) -> None:
    """Blame a variable that is numbers with stray text, unless the term treats it as labels."""
    for name, column in data.items():
        as_labels = name in usage.textual or (usage.categorical and name == usage.subject)
        if column.ndim == 1 and columns.is_text(column) and not as_labels:
            columns.check_text(column, name)


def align(result: Any, labels: pd.Index, code: str) -> Any:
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


@dataclass(frozen=True)
class Scope:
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

    def as_given(self) -> "Scope":
        """The scope in which integers, booleans and text keep their type."""
        textual = frozenset(self.usage.variables)
        return replace(
            self, usage=self.usage._replace(logical=True, integral=True, textual=textual)
        )

    def run(self, code: str, learnt: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        data = self.data
        try:
            return _run(code, self.usage, data, self.namespace, learnt)
        except Exception as error:
            # Floats cannot index, mask or be cut as text, so try the columns as they came.
            with suppress(Exception):
                return _run(code, self.usage, self.as_given().data, self.namespace, learnt)
            check_texts(data, self.usage)
            reason = error.message.split("\n")[0] if isinstance(error, PatsyError) else str(error)
            reason = reason.removeprefix("Error evaluating factor: ")
            raise ValueError(f"Cannot evaluate the term {code!r}: {reason}") from error


def undefined_inside(scope: Scope) -> Array:
    """The rows where a part of the term is NaN, as the lag is in ``I(w.shift() > 0)``."""
    usage, undefined = scope.usage, np.zeros(scope.seen.sum(), dtype=bool)
    for code in (*usage.compared, *usage.learnt_from):
        part = scope.run(code)[0]
        if getattr(part, "shape", None) != undefined.shape:
            continue
        part = pd.Series(align(part, scope.labels, code))
        undefined |= part.isna().to_numpy()
        if code in usage.learnt_from and part.dtype.kind == "f":
            columns.check_finite(part.to_numpy(dtype=float, na_value=np.nan), code)
            if part.hasnans and (usage.sequential or not scope.data):
                raise ValueError(
                    f"{code!r} has missing values, from which a transform such as center() cannot "
                    "learn. Compute it as a column of the data first."
                )
    return undefined


def is_box(result: Any) -> bool:
    """Whether the result is what patsy's C() returns."""
    return hasattr(result, "contrast") and hasattr(result, "levels")


def check_conversions(code: str, scope: Scope, result: Any) -> None:
    """The user's own function got numbers as floats, which matters if it wants digits or text."""
    given = scope.as_given()
    converted = [
        name
        for name, part in given.data.items()
        if part.ndim == 1 and part.dtype.kind != "b" and part.dtype != scope.data[name].dtype
    ]
    if not converted:
        return
    try:
        results = (result, given.run(code)[0])
    except ValueError:  # it needs the conversion
        return
    first, second = (pd.Series(np.ravel(r.data if is_box(r) else r)) for r in results)
    numeric = [part.dtype.kind in "biuf" for part in (first, second)]
    if all(numeric) and len(first) == len(second):
        first, second = first.astype(float), second.astype(float)
        overflows = (first.abs() >= 2.0**63).any()
        same = overflows or np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    else:
        same = any(numeric) or first.equals(second)
    if not same:
        _checks.warn(
            f"The term {code!r} got {converted[0]!r} converted from integers or text, and would "
            "give other values without that. If it needs them, compute it as a column first."
        )
