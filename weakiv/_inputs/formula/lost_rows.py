"""Tell the user of rows that a term loses for another reason than a plainly missing value."""

import ast
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.formula.evaluation import ANY_ROW
from weakiv._inputs.formula.expressions import Expression
from weakiv._inputs.formula.row_values import aligned, missing
from weakiv._inputs.formula.trials import attempt
from weakiv._inputs.formula.usage import parse

_LIBRARIES = ("numpy", "pandas", "patsy")


def warn_of_lost_rows(expression: Expression, sample: Array) -> None:
    """Warn of the rows of ``sample`` that are lost to a failure, a comparison or a NaN."""
    if expression.usage.subject:
        return
    code, evaluation, total = expression.code, expression.evaluation, int(sample.sum())
    lost = expression.absent & sample
    no_source, missing_input = _lacking(expression)
    is_own = _has_own_code(expression)

    # A library's function that fails only on the rows that a lag leaves empty needs no word.
    if evaluation.failures and (is_own or evaluation.handled_any or missing_input[sample].any()):
        warn_of_failure(code, describe_failure(expression), int(lost.sum()), total)
    elif is_own:
        answered = ~missing(expression.values)
        if evaluation.lagged_a_hidden_value:
            answered |= missing_input & ~no_source
        if count := int((lost & answered).sum()):
            _checks.warn(
                f"The term {code!r} gives a value in {count:,} of {total:,} rows where an input is "
                "missing. It seems to compare the missing value, as w > 0 does, so those rows are "
                "dropped. To keep them, fill the missing values first, as in w.fillna(0), or "
                "compute the term as a column of the data."
            )

    if evaluation.moved_a_hidden_value:
        _checks.warn(
            f"The term {code!r} compares a missing value, and passes the answer on to other rows, "
            "which are kept as if it were known. Compare last, as in I(w.shift() > 0), or fill "
            "the missing values first."
        )

    undefined = lost & ~no_source & ~missing_input
    if undefined.any() and expression.other_rows.follows_order:
        # A shift loses its first rows by design, whatever the variables hold.
        undefined &= _outside_domain(expression)
    if undefined.any():
        warn_of_undefined(code, int(undefined.sum()), int((sample & ~missing_input).sum()))


def describe_failure(expression: Expression) -> str:
    """The first error that missing values caused in a term."""
    error = expression.evaluation.failures[0]
    return f"{type(error).__name__}: {error}"


def warn_of_failure(code: str, failure: str, count: int, total: int) -> None:
    """Warn that a term was computed without the missing values on which it fails."""
    _checks.warn(
        f"The term {code!r} fails on missing values ({failure}), so it is computed without them, "
        f"and {count:,} of {total:,} rows are dropped. To keep them, fill the missing values "
        "first, or mend the term."
    )


def warn_of_undefined(code: str, count: int, total: int) -> None:
    """Warn that a term is NaN in rows where its variables have values."""
    _checks.warn(
        f"The term {code!r} is undefined (NaN), as the log of a negative number is, in {count:,} "
        f"of {total:,} rows. They are dropped."
    )


def _lacking(expression: Expression) -> tuple[Array, Array]:
    """Mark the rows for which a lag finds no row, and those that read a missing value."""
    data = expression.data
    no_source = np.zeros(len(data.index), dtype=bool)
    missing_input = np.zeros(len(data.index), dtype=bool)
    for name, back in expression.evaluation.reads:
        rows = expression.other_rows.earlier(back)
        no_source |= rows < 0
        if name != ANY_ROW:
            missing_input |= missing(data.variables[name])[rows] & (rows >= 0)
    return no_source, missing_input


def _outside_domain(expression: Expression) -> Array:
    """Mark the rows that are lost, but would not be if the variables suited any log or root."""
    variables = {name: _positive(values) for name, values in expression.data.variables.items()}
    trial = attempt(expression.tried_on, expression.data._replace(variables=variables))
    if trial is None:
        return np.zeros_like(expression.absent)
    still_lost = trial.absent
    # A trial does not ask whether a function compares, as w.gt(0) does, but the first run did.
    for name in expression.evaluation.compared.keys() & trial.evaluation.columns.keys():
        still_lost = still_lost | missing(aligned(trial.evaluation.columns[name], trial.data.index))
    return expression.absent & ~still_lost


def _positive(values: Any) -> Any:
    """Return numbers that are not negative in place of a column's, and keep its missing values."""
    if values.ndim != 1 or values.dtype.kind not in "if":
        return values
    numbers = pd.Series(values).dropna()
    if (numbers % 1 != 0).any():
        # They rise from row to row, so that their differences are positive too.
        return 0 * values + np.linspace(1, 2, len(values))
    # Whole numbers may name groups, which must stay as they are.
    return values - numbers.min() + 1 if (numbers < 0).any() else values


def _has_own_code(expression: Expression) -> bool:
    """Say whether a term runs code of the user's, whose steps the formula does not show."""
    nodes = ast.walk(parse(expression.code))
    if any(isinstance(node, ast.Lambda | ast.comprehension) for node in nodes):
        return True
    namespace = expression.data.namespace
    return any(_is_own(namespace[name]) for name in expression.usage.names if name in namespace)


def _is_own(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_is_own, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_is_own, value))
    if isinstance(value, ModuleType):
        module = value.__name__
    else:
        module = getattr(value, "__module__", None) or type(value).__module__
    if module == "builtins":
        return callable(value)
    return module.split(".")[0] not in _LIBRARIES
