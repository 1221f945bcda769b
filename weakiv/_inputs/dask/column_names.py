"""Weights, effects and clusters of a Dask DataFrame, which are given by their columns' names."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.data.effect_names import Absorbed
from weakiv._inputs.data.row_mask import Rows, combine, group_codes
from weakiv._refusals import Unavailable

# The columns whose combinations are the levels of an effect, or the clusters of a way.
Source = tuple[str, ...]


def columns_of(sources: Sequence[Source]) -> list[str]:
    """Return the names in all the sources, each once."""
    return list(dict.fromkeys(name for source in sources for name in source))


def level_codes(keys: pd.DataFrame, source: Source) -> tuple[Array, list[Any]]:
    """Return a code for each row, and the levels, as they would be for a frame in memory."""
    return group_codes(combine(keys, source), "^".join(source))


def read_sources(given: Any, role: str, meta: pd.DataFrame) -> list[Source]:
    """Return the columns named in ``given``, as arrays cannot be matched with the partitions."""
    if given is None:
        return []
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, str | Absorbed) for item in listed):
        raise ValueError(
            f"With a Dask DataFrame, {role} must name columns, such as 'firm' or 'industry^year'. "
            "Add the values with data.assign(...)."
        )
    rows = Rows.of(meta.index[:0], True, "drop", meta.iloc[:0])
    vectors = [rows.named(item, role) for item in listed]
    if sloped := [vector.name for vector in vectors if vector.slopes]:
        raise Unavailable(
            "dask",
            f"The slopes of {sloped[0]} need the rows in one place.",
            "Write C(f):x among the controls, or pass data.compute().",
        )
    return [vector.source for vector in vectors]
