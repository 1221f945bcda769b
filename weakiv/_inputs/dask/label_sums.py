"""Sums by label that add up over partitions, whose labels and types may differ."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array, indicator, intersection
from weakiv._inputs.arrays.sparse_columns import representatives
from weakiv._inputs.dask.checksum import changed_error
from weakiv._inputs.data import column_types

# pandas builds an index's hash table on first use, which is not safe in threads.
_LOOKING_UP = threading.Lock()


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put frames one below another, and keep a Categorical whose categories differ among them."""
    stacked = {name: _stack([frame[name] for frame in frames]) for name in frames[0].columns}
    return pd.DataFrame(stacked, pd.RangeIndex(sum(map(len, frames))), copy=False)


def _stack(parts: list[pd.Series]) -> pd.Series:
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        categories = _common_categories(parts)
        codes = [part.cat.set_categories(categories).cat.codes for part in parts]
        ordered = any(part.cat.ordered for part in parts)
        return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories, ordered))
    # An empty part may have another type, to which pandas would convert the others.
    filled = [part for part in parts if len(part)]
    return pd.concat(filled or parts[:1], ignore_index=True)


def _common_categories(parts: list[pd.Series]) -> pd.Index:
    """Return the categories that all parts share, or else the sorted categories of them all.

    The first category is a factor's reference, so it must not depend on which partition comes
    first. Partitions differ when each found its own categories, which pandas would have sorted.
    """
    named = [part.cat for part in parts if len(part.cat.categories)] or [parts[0].cat]
    first, *others = (part.categories for part in named)
    if all(first.equals(other) for other in others):
        return first
    refusal = ValueError(
        f"The categories of {parts[0].name!r} differ in type or order between partitions. "
        "Give them one pd.CategoricalDtype with astype."
    )
    if any(part.ordered and not part.categories.is_monotonic_increasing for part in named):
        raise refusal
    try:
        return first.append(others).unique().sort_values()
    except TypeError:
        raise refusal from None


def distinct(keys: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return a code for each row, and the distinct rows in the order of their codes."""
    codes = np.zeros(len(keys), dtype=np.intp)
    for j, (name, column) in enumerate(keys.items()):
        if column.dtype in (np.int32, np.int64):  # these are counted, and need no hashing
            own, _ = column_types.factorize(column, str(name))
        else:
            own, _ = pd.factorize(column, use_na_sentinel=False)
        codes = intersection(codes, own, ordered=False) if j and len(own) else own
    return codes, keys.iloc[representatives(codes)].reset_index(drop=True)


def frame_of(codes: Sequence[Array]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(codes)), copy=False)


class Tally(NamedTuple):
    """A row of ``sums`` for each distinct row of ``keys``."""

    keys: pd.DataFrame
    sums: Array

    @classmethod
    def of(cls, keys: pd.DataFrame, values: Array, weights: Array | None = None) -> "Tally":
        codes, keys = distinct(keys)
        if values.flags.f_contiguous:  # each variable lies together
            each = (column if weights is None else column * weights for column in values.T)
            return cls(keys, np.column_stack([np.bincount(codes, c, len(keys)) for c in each]))
        weights = np.ones(len(codes)) if weights is None else weights
        return cls(keys, indicator(codes, weights, len(keys)) @ values)

    @classmethod
    def merge(cls, parts: Sequence["Tally"]) -> "Tally":
        if len(parts) == 1:
            return parts[0]
        return cls.of(stack([p.keys for p in parts]), np.concatenate([p.sums for p in parts]))


class Codebook:
    """The code of each distinct row of ``keys``, none of which is missing."""

    def __init__(self, keys: pd.DataFrame, codes: Array) -> None:
        self.names, self._index, self._codes = list(keys.columns), _as_index(keys), codes

    def read(self, frame: pd.DataFrame) -> Array:
        """The codes of a frame's rows."""
        index = _as_index(frame[self.names])
        with _LOOKING_UP:
            positions = self._index.get_indexer(index)
        if (positions < 0).any():
            raise changed_error()
        return self._codes[positions]


def _as_index(keys: pd.DataFrame) -> pd.Index:
    parts = [pd.Index(column) for _, column in keys.items()]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
