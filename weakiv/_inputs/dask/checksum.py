"""Show that every pass over a Dask DataFrame sees the same rows.

Each row is hashed, and the hashes are added up modulo 2**64. The sum ignores the order of the
rows and how they are split, but changes when a value changes or moves to another row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array, blocks

# The key None holds the sum for the model's columns. A column that only some passes read, such as
# a cluster's, has a sum under its name, in which it is hashed together with the model's columns.
Checksums = dict[str | None, int]

# A group's mean can differ in its last bits when Dask adds it up in another order, so those bits
# are rounded away. About ten significant digits remain.
_IGNORED_BITS = 20
# Multiplying by this odd number, 2**64 over the golden ratio, spreads each bit over those above.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# The hashes of this many rows stay in the processor's cache.
_ROWS_AT_ONCE = 2**15


def changed_error() -> ValueError:
    return ValueError(
        "The Dask DataFrame gave other rows than in an earlier pass. If its files changed, build "
        "the model again. If it is random, or depends on the order of a shuffle, fix it first "
        "with data.persist() or by writing it to Parquet."
    )


def checksums(names: Sequence[str], further: Sequence[str], frame: pd.DataFrame) -> Checksums:
    """Return the sums for the model's columns ``names``, and for each ``further`` column."""
    values = {name: _as_numbers(frame[name]) for name in {*names, *further}}
    sums: Checksums = dict.fromkeys([None, *further], 0)
    # Dask's workers return freed memory at once, so a new array for each step would be slow.
    space = np.empty((3, _ROWS_AT_ONCE), dtype=np.uint64)
    for rows in blocks(len(frame), _ROWS_AT_ONCE):
        hashes, longer, scratch = space[:, : rows.stop - rows.start]
        hashes[:] = _MULTIPLIER
        for name in names:
            _mix(hashes, values[name][rows], scratch)
        for name in further:
            longer[:] = hashes
            _mix(longer, values[name][rows], scratch)
            sums[name] += _total(longer, scratch)
        sums[None] += _total(hashes, scratch)
    return add([sums])


def add(parts: Sequence[Checksums]) -> Checksums:
    return {key: sum(part[key] for part in parts) % 2**64 for key in parts[0]}


def check(earlier: Checksums, found: Checksums) -> None:
    """Refuse sums that differ from those of earlier passes."""
    if any(found[key] != earlier[key] for key in found.keys() & earlier.keys()):
        raise changed_error()


def _as_numbers(column: pd.Series) -> Array:
    """Return a number for each value, which does not depend on the partition's other values."""
    if column.dtype.kind == "f":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.to_numpy()
    codes, labels = pd.factorize(column)
    hashes: Any = pd.util.hash_pandas_object(pd.Series(labels), index=False)
    return np.append(hashes, _MULTIPLIER)[codes]  # a missing value has the code -1


def _mix(hashes: Array, values: Array, scratch: Array) -> None:
    """Take one more value into each row's hash."""
    if values.dtype.kind == "f":
        np.add(values.view(np.uint64), np.uint64(2 ** (_IGNORED_BITS - 1)), out=scratch)
        scratch >>= np.uint64(_IGNORED_BITS)
    else:
        scratch[:] = values
    hashes += scratch
    hashes *= _MULTIPLIER
    hashes ^= np.right_shift(hashes, np.uint64(32), out=scratch)


def _total(hashes: Array, scratch: Array) -> int:
    # One more round keeps the sum from being nearly linear in the last column.
    _mix(hashes, hashes, scratch)
    return int(hashes.sum())
