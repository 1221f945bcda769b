"""Checks of the sizes of a sample's numbers, which come before it is factored."""

import numpy as np

from weakiv import _checks
from weakiv._inputs.arrays.sparse_columns import typical_sizes
from weakiv._inputs.data.weights_and_effects import check_frequencies
from weakiv._inputs.sample import Sample

# A robust meat holds fourth powers of the outcome and the regressors, and squares of the
# controls and instruments. Within these limits, those neither overflow nor vanish.
_EXOGENOUS_LIMIT = 1e100
_OTHER_LIMIT = 1e30


def check_magnitudes(sample: Sample) -> None:
    """Refuse columns and weights of an extreme size, and frequencies that are no counts."""
    limits = np.full(len(sample.names), _OTHER_LIMIT)
    limits[: len(sample.controls) + len(sample.instruments)] = _EXOGENOUS_LIMIT
    with np.errstate(all="ignore"):
        sizes = typical_sizes(sample.columns)
    ordinary = (1 / limits < sizes) & (sizes < limits)
    for j in np.flatnonzero(~ordinary):
        largest = abs(sample.columns[j]).max()
        if largest != 0:  # a column of zeros is reported later, as redundant
            raise ValueError(
                f"{sample.names[j]!r} is of the order {largest:.0e}. Change its units, or replace "
                "a code for missing values with NaN."
            )
    if sample.weights is not None and not 1 / _OTHER_LIMIT < sample.weights.max() < _OTHER_LIMIT:
        raise ValueError(f"The weights are of the order {sample.weights.max():.0e}. Rescale them.")
    if sample.frequency:
        if sample.weights is None:
            raise ValueError(
                "weight_type='frequency' needs weights: how often each row was observed."
            )
        check_frequencies(sample.weights)


def warn_of_total_row(sample: Sample) -> None:
    """Spreadsheets often end in a row of sums, which would count as an observation."""
    start = len(sample.controls) + len(sample.instruments)
    for name, column in zip(sample.names[start:], sample.columns[start:], strict=True):
        last, rest = column[-1], column[:-1]
        is_sum = len(rest) >= 10 and abs(rest.sum() - last) < 1e-5 * abs(last)
        if is_sum and abs(last) > 3 * abs(rest).max():
            _checks.warn(
                f"In the last row, {name!r} is the sum of all the others. If that row holds "
                "totals, drop it, as skipfooter=1 does in reading a file."
            )
            return
