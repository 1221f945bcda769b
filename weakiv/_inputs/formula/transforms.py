"""patsy's stateful transforms, which learn from the rows used and then apply to any.

What one has learnt is a dict of plain values, whose "transform" is one of:

    center        mean
    standardize   mean, variance (about the mean, over count), count
    bs            knots (the outer ones repeated), degree
    cr, cc        knots, constraints (a matrix or None)
    te            constraints
    own           attributes, which are those of the user's own class
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv._arrays import Array
from weakiv._inputs.data import column_types
from weakiv._inputs.formula.row_values import Data, aligned, missing, spread
from weakiv._inputs.formula.trials import attempt

Learnt = dict[str, Any]

_MARK = "__patsy_stateful_transform__"
_NAMES = {
    getattr(getattr(patsy, name), _MARK): name
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}
# Our words for what patsy's splines keep in private attributes.
_SPLINES = {
    "bs": {"knots": "_all_knots", "degree": "_degree"},
    "cr": {"knots": "_all_knots", "constraints": "_constraints"},
    "cc": {"knots": "_all_knots", "constraints": "_constraints"},
    "te": {"constraints": "_constraints"},
}


def is_stateful(function: Any) -> bool:
    return isinstance(getattr(function, _MARK, None), type)


def on_rows(
    function: Any, code: str, data: Data, used: Array, learnt: dict[str, Learnt]
) -> Callable[..., Any]:
    """Wrap a transform so that it learns from the rows ``used``, and skips missing values.

    It adds what it learns to ``learnt`` under its ``code``, unless that is there from the fit.
    """

    def transform(*arguments: Any, **keywords: Any) -> Any:
        given: dict[Any, Any] = dict(enumerate(arguments)) | keywords
        # Its columns come by position or as x. Other keywords are options, such as knots.
        inputs = {k: aligned(given[k], data.index) for k in given if isinstance(k, int) or k == "x"}
        inputs = {key: values for key, values in inputs.items() if values is not None}
        if any(map(column_types.is_text, inputs.values())):
            raise TypeError("it needs numbers, not text")
        complete = ~np.any([missing(values) for values in inputs.values()], axis=0)
        sample = used & complete
        if not sample.any():
            return pd.Series(np.nan, data.index)

        def call_on(rows: Array) -> partial[Any]:
            parts = given | {key: values[rows] for key, values in inputs.items()}
            by_position = [parts.pop(j) for j in range(len(arguments))]
            return partial(function, *by_position, **parts)

        inside = code[code.index("(") + 1 : -1] if len(given) == 1 else code
        for values in inputs.values():
            column_types.check_finite(np.asarray(values[sample], dtype=float).T, inside)
        if code not in learnt:
            learnt[code] = learn(call_on(sample))
        # A lag may reach the other rows, but a spline has no value beyond its knots.
        value = attempt(apply, call_on(complete), learnt[code])
        if value is not None:
            return spread(value, complete, data.index)
        return spread(apply(call_on(sample), learnt[code]), sample, data.index)

    return transform


def learn(call: partial[Any]) -> Learnt:
    """Return what the transform learns from its arguments."""
    kind = getattr(call.func, _MARK)
    name = _NAMES.get(kind, "own")
    if name in ("center", "standardize"):
        x = np.asarray(call.args[0] if call.args else call.keywords["x"], dtype=float)
        x = x.reshape(len(x), -1)
        mean = x.mean(axis=0, dtype=np.longdouble).astype(float)
        if name == "center":
            return {"transform": name, "mean": mean}
        return {"transform": name, "mean": mean, "variance": x.var(axis=0), "count": len(x)}
    transform = kind()
    transform.memorize_chunk(*call.args, **call.keywords)
    transform.memorize_finish()
    return from_attributes(name, vars(transform))


def from_attributes(name: str, attributes: Mapping[str, Any]) -> Learnt:
    if name == "own":
        return {"transform": name, "attributes": dict(attributes)}
    return {"transform": name} | {ours: attributes[key] for ours, key in _SPLINES[name].items()}


def apply(call: partial[Any], learnt: Learnt) -> Any:
    name = learnt["transform"]
    if name in ("center", "standardize"):
        return _standardize(learnt, *call.args, **call.keywords)
    transform = getattr(call.func, _MARK)()
    private = {theirs: learnt[ours] for ours, theirs in _SPLINES.get(name, {}).items()}
    vars(transform).update(learnt.get("attributes", private))
    return transform.transform(*call.args, **call.keywords)


def _standardize(
    learnt: Learnt, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    x = x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x, float)
    if center:
        x = x - learnt["mean"].squeeze()
    if rescale and "variance" in learnt:
        x = x / np.sqrt(learnt["variance"].squeeze() * learnt["count"] / (learnt["count"] - ddof))
    return x
