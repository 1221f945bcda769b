"""The stored form of models and results: plain values under a format version.

Stored files call `restore` by this name and module, so neither may change. To change
what a record holds, raise FORMAT_VERSION and migrate the older records in `restore`.
"""

import sys
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.covariance import Covariance
from weakiv._designs.moments import Moments
from weakiv._designs.projection import Layout, Projection
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import Estimator
from weakiv._inputs.coding import Block, Import, Predictor
from weakiv._inputs.rows import Effect, Rows, level_key
from weakiv._inputs.sample import Sample
from weakiv._model import IVModel
from weakiv._outputs.bootstrap_results import BootstrapResults
from weakiv._outputs.confidence_set import ConfidenceSet
from weakiv._outputs.first_stage import FirstStage
from weakiv._outputs.ks_results import KSResults
from weakiv._outputs.test_result import TestResult
from weakiv._results.results import IVResults

FORMAT_VERSION = 1

_TAG = "weakiv record"
_RECORDS: dict[str, Any] = {
    "block": Block,
    "bootstrap": BootstrapResults,
    "confidence set": ConfidenceSet,
    "covariance": Covariance,
    "effect": Effect,
    "estimator": Estimator,
    "first stage": FirstStage,
    "fit": Fit,
    "import": Import,
    "ks": KSResults,
    "moments": Moments,
    "predictor": Predictor,
    "rows": Rows,
    "sample": Sample,
    "scheme": Scheme,
    "test": TestResult,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype != object or _is_plain(value.tolist())
    return value is None or isinstance(value, int | float | str | range | np.generic)


def _reference(value: Any) -> Any:
    """A formula's outside name: a plain value, or where to import it from."""
    if _is_plain(value) or isinstance(value, Import):
        return value
    if isinstance(value, ModuleType):
        return Import(value.__name__, "")
    module = getattr(value, "__module__", None) or "numpy"
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    found = getattr(sys.modules.get(module), name, None) is value
    return Import(module, name) if found else Import("", "")


def _index_to_plain(index: pd.Index) -> dict[str, Any]:
    levels = []
    for j in range(index.nlevels):
        level = index.get_level_values(j)
        if isinstance(level.dtype, pd.CategoricalDtype):
            level = level.astype(level.categories.dtype)
        values: Any = level.to_numpy()
        dtype = str(level.dtype) if level.dtype.kind != "O" else None
        if isinstance(level.dtype, pd.DatetimeTZDtype):
            values = level.tz_convert(None).to_numpy()
        elif isinstance(level.dtype, pd.PeriodDtype):
            values, dtype = [str(period) for period in level], str(level.dtype)
        elif isinstance(level.dtype, pd.IntervalDtype) and level.dtype.subtype.kind in "iuf":
            values, dtype = np.array([level.left, level.right]), str(level.dtype)
        elif values.dtype == object:
            values = [None if pd.isna(v) is True else v if _is_plain(v) else str(v) for v in values]
        levels.append(to_plain({"values": values, "dtype": dtype, "name": level.name}))
    return {_TAG: "index", "levels": levels}


def _index_from_plain(levels: list[dict[str, Any]]) -> pd.Index:
    indexes = []
    for level in levels:
        values, dtype = level["values"], level["dtype"]
        if dtype and dtype.startswith("datetime") and "," in dtype:
            values = pd.DatetimeIndex(values, tz="UTC").tz_convert(dtype.split(", ", 1)[1][:-1])
            dtype = None
        elif dtype and dtype.startswith("interval"):
            values = pd.IntervalIndex.from_arrays(*values, dtype=dtype)
        indexes.append(pd.Index(values, dtype=dtype, name=level["name"], tupleize_cols=False))
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def to_plain(value: Any) -> Any:
    """Builtin values only, so that no dependency's version matters. A record is a tagged dict."""
    if isinstance(value, IVResults):
        # The model holds the rows, so the fit need not.
        parts = {"model": value.model, "fit": replace(value._fit, projection=None)}
        extra = {"use_t": value.use_t, "effect_values": value._effect_values}
        return {_TAG: "results", **to_plain(parts | extra)}
    if isinstance(value, IVModel):
        return {_TAG: "model", "sample": to_plain(value._sample)}
    if isinstance(value, Projection):
        return {_TAG: "projection", "arguments": to_plain(value.arguments)}
    if isinstance(value, np.ndarray):
        items = to_plain(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return {_TAG: "array", "dtype": value.dtype.str, "shape": value.shape, "items": items}
    if isinstance(value, pd.Index):
        return _index_to_plain(value)
    if isinstance(value, Predictor):
        value = replace(value, namespace={k: _reference(v) for k, v in value.namespace.items()})
    elif isinstance(value, Effect):
        value = replace(value, levels=[level_key(level) for level in value.levels])
    if type(value) in _TAGS:
        names = [field.name for field in fields(value) if field.metadata.get("stored", True)]
        return {
            _TAG: _TAGS[type(value)],
            **{name: to_plain(getattr(value, name)) for name in names},
        }
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_from_plain, value))
    if not isinstance(value, dict):
        return value
    parts = {key: _from_plain(item) for key, item in value.items() if key != _TAG}
    match value.get(_TAG):
        case None:
            return parts
        case "array":
            read = np.frombuffer if isinstance(parts["items"], bytes) else np.fromiter
            return read(parts["items"], parts["dtype"]).reshape(parts["shape"]).copy()
        case "index":
            return _index_from_plain(parts["levels"])
        case "projection":
            columns, layout, weights, effects = parts["arguments"]
            return Projection(columns, Layout(*layout), weights, effects)
        case "model":
            return IVModel._of(parts["sample"])
        case "results":
            fit = replace(parts["fit"], projection=parts["model"]._projection)
            return IVResults._of(parts["model"], fit, parts["use_t"], parts["effect_values"])
        case tag:
            return _RECORDS[tag](**parts)


def restore(version: int, state: Any) -> Any:
    """Rebuild what `to_plain` stored."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, from a newer weakiv, and this one reads up "
            f"to version {FORMAT_VERSION}. Upgrade weakiv to open it."
        )
    return _from_plain(state)
