"""Evaluate one factor of a formula, such as ``w``, ``C(q)`` or ``center(np.log(w))``."""

import ast
import builtins
import keyword
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from weakiv._arrays import Array
from weakiv._inputs import columns

# Methods that look at neighbouring rows, and so must see the data before any is dropped.
_SEQUENTIAL = {"shift", "diff", "pct_change", "rolling", "ewm", "expanding", "cumsum", "ffill"}


class Usage(NamedTuple):
    """What a factor's code refers to, and how it treats its variables."""

    variables: tuple[str, ...]
    functions: tuple[str, ...] = ()
    bare: bool = True
    categorical: bool = False  # a call of C
    logical: bool = False  # uses &, | or ~, and so needs booleans as they are
    textual: bool = False  # compares with strings, and so needs text as it is
    sequential: bool = False


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def analyse(code: str, available: Any = (), formula: str = "") -> Usage:
    if code.isidentifier() and not keyword.iskeyword(code):
        return Usage((code,))
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        if any(
            str(name).replace(" ", "") in code.replace(" ", "")
            and (not str(name).isidentifier() or keyword.iskeyword(str(name)))
            for name in available
        ):
            raise columns.unknown_column(max(code.split(), key=len), available, formula) from None
        raise ValueError(
            f"Cannot read the term {code!r}. Join terms with '+', and write a name that is not "
            f'a Python identifier as Q("...").\n    {formula}\n    '
            f"{' ' * max(formula.find(code.split()[0]), 0)}^"
        ) from None
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise ValueError(f"In {code!r}, '^' is not a power. Write I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call) and _called(node)]
    quoted = [arg for call in calls if _called(call) == "Q" for arg in call.args]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    functions = [call.func for call in calls]
    variables = [node.id for node in names if node not in functions and node.id not in local]
    variables += [str(arg.value) for arg in quoted if isinstance(arg, ast.Constant)]
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    strings = [n for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    return Usage(
        variables=tuple(dict.fromkeys(variables)),
        functions=tuple(str(_called(call)) for call in calls),
        bare=_called(tree) == "Q" and len(nodes) == 4,
        categorical=_called(tree) == "C",
        logical=any(isinstance(n, ast.BitAnd | ast.BitOr | ast.Invert) for n in nodes),
        textual="str" in attributes or any(string not in quoted for string in strings),
        sequential=bool(attributes & _SEQUENTIAL),
    )


def is_predefined(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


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
    present = column.notna().to_numpy() if usage.sequential else None
    if present is not None and not present.all():
        return (
            _prepare(column[present].reset_index(drop=True), name, usage)
            .set_axis(np.flatnonzero(present))
            .reindex(range(len(column)))
        )
    column = columns.plain(column, name, parse_text=not usage.textual)
    as_is = usage.categorical or usage.logical or (usage.bare and column.dtype.kind == "b")
    return column.astype(float) if column.dtype.kind in "bi" and not as_is else column


def _run(
    code: str, data: Mapping[str, Any], namespace: Mapping[str, Any], learnt: dict[str, Any] | None
) -> tuple[Any, dict[str, Any]]:
    factor, state = EvalFactor(code), {}  # type: ignore[var-annotated]
    passes = factor.memorize_passes_needed(state, EvalEnvironment([dict(namespace)]))
    for name, attributes in (learnt or {}).items():
        vars(state["transforms"][name]).update(attributes)
    with np.errstate(all="ignore"):  # non-finite results are reported by name later
        for which in range(passes if learnt is None else 0):
            factor.memorize_chunk(state, which, data)
            factor.memorize_finish(state, which)
        result = factor.eval(state, data)
    return result, {name: dict(vars(item)) for name, item in state["transforms"].items()}


def evaluate(
    code: str,
    usage: Usage,
    variables: Mapping[str, pd.Series],
    namespace: Mapping[str, Any],
    nobs: int,
    *,
    learnt: dict[str, Any] | None = None,
    then: Array | None = None,
) -> Value:
    """Evaluate ``code`` on ``nobs`` rows of ``variables``, and keep the rows ``then``."""
    data = {n: _prepare(variables[n], n, usage) for n in usage.variables if n in variables}

    def blame_text() -> None:
        for name, column in data.items():
            if columns.is_text(column) and not (usage.categorical or usage.textual):
                columns.check_text(column, name)

    state: dict[str, Any] = {}
    if usage.bare and data:
        (result,) = data.values()
    else:
        try:
            result, state = _run(code, data, namespace, learnt)
        except Exception as error:
            blame_text()
            reason = error.message.split("\n")[0] if isinstance(error, PatsyError) else error
            raise ValueError(f"Cannot evaluate the term {code!r}: {reason}") from error
    boxed = hasattr(result, "contrast") and hasattr(result, "levels")
    contrast, levels = (result.contrast, result.levels) if boxed else (None, None)
    result = result.data if boxed else result
    if np.ndim(result) not in (1, 2) or len(result) != nobs:
        raise ValueError(
            f"The term {code!r} does not give one value for each of the {nobs:,} rows. Check that "
            "it is built from columns of the data."
        )
    if then is not None:
        result = result[then]
    if np.ndim(result) == 2:
        if boxed or np.asarray(result).dtype.kind not in "biuf":
            raise ValueError(f"The term {code!r} has several columns, which must all be numbers.")
        return Value(numbers=np.asarray(result, dtype=float).T, state=state)
    column = pd.Series(result)
    if not boxed:
        if column.dtype.kind in "iuf":
            return Value(numbers=column.to_numpy(dtype=float, na_value=np.nan)[None], state=state)
        if columns.is_time(column) or column.dtype.kind == "c":
            raise (
                columns.dates_error(code)
                if column.dtype.kind != "c"
                else ValueError(f"The term {code!r} gives complex numbers.")
            )
        if not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind != "b":
            blame_text()
            if pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float"):
                return Value(numbers=columns.numbers(column, code)[0][None], state=state)
            if not usage.bare:
                columns.check_text(column, code)
    return _categorical(code, column, levels, contrast, state)


def _categorical(
    code: str, column: pd.Series, wanted: Any, contrast: Any, state: dict[str, Any]
) -> Value:
    if column.dtype == bool and wanted is None:
        return Value(None, column.to_numpy(dtype=int), [False, True], contrast, state)
    codes, levels = columns.factorize(column, code)
    columns.check_labels(levels, code)
    if wanted is not None:
        if unlisted := [level for level in levels if level not in list(wanted)]:
            raise ValueError(f"The term {code!r} meets {unlisted[0]!r}, which its levels omit.")
        ordered = [level for level in wanted if level in levels]
        codes = np.array([*(ordered.index(level) for level in levels), -1])[codes]
        levels = ordered
    return Value(None, codes, levels, contrast, state)
