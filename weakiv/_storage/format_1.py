"""Read format 1, that of weakiv 0.1, whose keys were the fields of its private classes."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._designs.decomposition import Layout
from weakiv._designs.design import Design
from weakiv._designs.identification import make_design
from weakiv._designs.in_memory.base import Variables
from weakiv._estimators.fit import Fit, fit_model
from weakiv._inputs.formula.transforms import from_attributes
from weakiv._inputs.formula.usage import called, parse
from weakiv._storage import schema
from weakiv._storage.plain import Record

_RENAMED = {"_name": "regressor", "origin": "offset", "trials": "fingerprints"}


def build(kind: str, record: Record) -> Any:
    """Turn a record into one of format 2, and build that."""
    record = {_RENAMED.get(key, key.removeprefix("_")): value for key, value in record.items()}
    match kind:
        case "projection":
            columns, layout, weights, effects = record["arguments"]
            slopes = (None,) * len(effects)
            return make_design(Variables(columns, Layout(*layout), weights, effects, slopes))
        case "covariance":
            record = _covariance(record)
        case "predictor":
            record["learnt"] = {code: _learnt(code, old) for code, old in record["states"].items()}
        case "fit":
            return _refitted(schema.build(kind, _fit(record)), record["projection"])
        case "results":
            record["fit"] = _refitted(record["fit"], record["model"]._design)
            _warn_if_wrong(record["fit"])
    return schema.build(kind, record)


def _learnt(code: str, states: Record) -> Record:
    """patsy's transforms, which it keyed by their function and their order in the code."""
    calls = [node for node in ast.walk(parse(code)) if called(node)] if states else []
    calls.sort(key=lambda node: node.col_offset)  # type: ignore[attr-defined]
    learnt = {}
    for key, old in states.items():
        name = key.split("__", 1)[1].removesuffix("__").removeprefix("_call_")
        calls.remove(call := next(node for node in calls if called(node) == name))
        if "_sum" in old:
            new = {"transform": "center", "mean": np.asarray(old["_sum"] / old["_count"], float)}
        elif "current_M2" in old:
            new = {"transform": "standardize", "mean": np.asarray(old["current_mean"], float)}
            count = old["current_n"]
            new |= {"variance": np.asarray(old["current_M2"] / count, float), "count": count}
        else:
            new = from_attributes(name if name in ("bs", "cr", "cc", "te") else "own", old)
        learnt[ast.unparse(call)] = new
    return learnt


def _covariance(old: Record) -> Record:
    options: dict[str, Any] = {}
    if old["kind"] == "cluster":
        options = {"ways": ["groups"] * len(old["n_clusters"]), "df_correction": True}
    elif old["kind"] == "HAC":
        options = {"kernel": "bartlett", "maxlags": old["maxlags"]}
    return {
        "cov_type": old["kind"],
        "cov_kwds": options and options | {"use_correction": old["use_correction"]},
        "columns": {"groups": np.array(old["groups"])} if old["groups"] else {},
        "n_groups": old["n_clusters"],
        "n_nested": old["n_nested"],
    }


def _fit(old: Record) -> Record:
    meats, moments, covariance = old["meats"], old["moments"], old["covariance"]
    if "residual" in meats:
        sizes = moments.nobs, moments.nobs - moments.df_resid, min(covariance.n_groups, default=0)
        plain = meats.pop("residual") * covariance.correction(*sizes)
        meats["corrected"] = meats.get("wald", plain) if covariance.corrected else plain
    return old | {"without_rows": meats, "criterion": np.nan, "n_singletons": 0, "variables": None}


def _refitted(fit: Fit, design: Design | None) -> Fit:
    """With its rows, a file gets what a new fit would, which mends the results corrected since."""
    if design is None:
        return fit
    covariance = fit.covariance
    if covariance.name == "HAC":
        covariance = replace(covariance, columns={"time": np.arange(design.n_rows)})
    return fit_model(design, fit.estimator, covariance.bound(design))


def _warn_if_wrong(fit: Fit) -> None:
    fixed_kappa = fit.estimator.method == "kclass" and fit.kappa != 1
    if fixed_kappa and fit.covariance.robust and fit.held is None:
        _checks.warn(
            "weakiv 0.1 gave wrong robust standard errors for a fixed kappa, and this file lacks "
            "the rows that would mend them. Fit the model again."
        )
