"""Evaluate one factor of a formula, such as ``w``, ``C(q)`` or ``center(np.log(w))``."""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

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
        return self.codes < 0 if self.numbers is None else np.isnan(self.numbers).any(axis=0)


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
    as_is = usage.categorical or usage.logical or (usage.bare and column.dtype.kind == "b")
    return column.astype(float) if column.dtype.kind in "bi" and not as_is else column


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
    whole, data = bool(seen.all()), {}
    for name in usage.variables:
        if name in variables:
            part = variables[name] if whole else variables[name][seen]
            data[name] = _prepare(part, name, usage) if part.ndim == 1 else _prepare_table(part)
    state: dict[str, Any] = {}
    if usage.bare:
        result, box = data[usage.variables[0]], None
    else:
        # The user's functions may combine their arguments with other pandas objects, by label.
        labels = index if whole else index[seen]
        data = {n: v if isinstance(v, np.ndarray) else v.set_axis(labels) for n, v in data.items()}
        try:
            result, state = _run(code, usage, data, namespace, learnt)
        except Exception as error:
            _check_text(data, usage)
            reason = error.message.split("\n")[0] if isinstance(error, PatsyError) else error
            raise ValueError(f"Cannot evaluate the term {code!r}: {reason}") from error
        box = result if hasattr(result, "contrast") and hasattr(result, "levels") else None
        result = _align(result if box is None else box.data, labels, code)
    if seen is not keep:
        result = result[keep[seen]]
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
    if column.dtype.kind != "b" and not isinstance(column.dtype, pd.CategoricalDtype):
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
