"""Copies of statsmodels' results that are safe to store."""

from typing import Any

import numpy as np

# With these, statsmodels evaluates the formula again on loading, in whatever frame it finds.
_OF_THE_FORMULA = ("design_info", "model_spec", "frame")


def _shallow_copy(value: Any) -> Any:
    """`copy.copy` would go through pickling's methods, and so evaluate the formula."""
    twin = object.__new__(type(value))
    vars(twin).update(vars(value))
    if "_cache" in vars(twin):
        twin._cache = dict(twin._cache)
    return twin


def detached(results: Any) -> Any:
    """A copy that pickles without its formula's coding, and so opens anywhere."""
    inner = _shallow_copy(getattr(results, "_results", results))
    inner.model = _shallow_copy(inner.model)
    inner.model.data = _shallow_copy(inner.model.data)
    for part in (inner.model, inner.model.data):
        for name in _OF_THE_FORMULA:
            vars(part).pop(name, None)
    return type(results)(inner) if hasattr(results, "_results") else inner


def without_rows(results: Any) -> Any:
    """A copy that holds no data. statsmodels' own ``remove_data`` leaves some behind."""
    if results.model.endog is None:
        return results
    # Without the rows it has only the figures that it has already computed.
    for name in ("pvalues", "bse", "rsquared", "rsquared_adj"):
        getattr(results, name, None)
    n_rows, twin = len(results.model.endog), detached(results)
    twin.remove_data()
    inner = getattr(twin, "_results", twin)
    inner.cov_kwds = dict(getattr(inner, "cov_kwds", None) or {})
    owners = (inner, inner.model, inner.model.data)
    stores: list[Any] = [*map(vars, owners), *(getattr(owner, "_cache", {}) for owner in owners)]
    for store in (*stores, inner.cov_kwds):
        for name, value in store.items():
            if n_rows in getattr(value, "shape", ()) and n_rows != np.size(inner.params):
                store[name] = None
    return twin
