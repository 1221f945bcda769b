"""How long the jackknife test will take, known before it starts.

The rates were measured on one core of a server. The estimate follows from the design's sizes
alone, so it is the same on every machine, and is right within a factor of about three.
"""

import numpy as np
from scipy import sparse

from weakiv._arrays import Array, indicator
from weakiv._covariances.base import Covariance
from weakiv._designs.design import Design
from weakiv._designs.leave_out.diagonal_blocks import SMALL_GROUP
from weakiv._designs.leave_out.hat import has_cheap_root
from weakiv._designs.leave_out.sparse_inverse import SparseInverse
from weakiv._estimators.jackknife import can_leave_out
from weakiv._estimators.leave_out import MOST_LISTED
from weakiv._inputs.arrays.sparse_columns import SparseColumns


def moments_seconds(design: Design, covariance: Covariance) -> float:
    """Return the seconds that `leave_out_moments` takes to answer, or to refuse."""
    if not design.in_memory or design.layout.endogenous > 1 or not can_leave_out(covariance):
        return 0.0
    exogenous = SparseColumns.of(design.variables.columns[: design.n_exogenous])
    n_dense = int(exogenous.is_dense.sum())
    by_row = design.n_rows * (1e-6 + 1e-7 * n_dense + 1e-9 * n_dense**2)
    if not covariance.n_clusters:
        return by_row + _pairs_seconds(design, n_dense, clustered=False)

    codes = covariance.columns["groups"][0]
    sizes = np.bincount(codes)
    dummies = _tally(codes, exogenous.cells, exogenous.table.shape[0]) @ (exogenous.table != 0)
    effects = [_tally(codes, levels, int(levels.max()) + 1) for levels in design.variables.effects]
    # A cluster's block is as large as its rows, or as the columns that they touch if fewer.
    touched = n_dense + sum(np.diff(each.indptr) for each in [dummies, *effects])
    side = np.minimum(sizes, touched).astype(float)
    blocks = 1e-5 * sizes + 4e-7 * side**2 + 6e-10 * side**3 + 1e-3 * (sizes > SMALL_GROUP)

    n_control_dummies = int((~exogenous.is_dense[: design.layout.controls]).sum())
    at_fault = np.sort(sizes[_holds_a_dummy(dummies[:, n_control_dummies:])])
    if len(at_fault) > 2 * MOST_LISTED:  # the pass starts with the small clusters, and stops here
        return by_row + float(blocks[sizes <= at_fault[2 * MOST_LISTED]].sum())
    return by_row + float(blocks.sum()) + _pairs_seconds(design, n_dense, clustered=True)


def _pairs_seconds(design: Design, n_dense: int, clustered: bool) -> float:
    """Return the seconds of the sums over pairs, for the dummies and the absorbed effects."""
    size = design.n_exogenous - n_dense + design.variables.n_other_levels
    if design.is_wide:  # its factor is already there
        inverse, size = design.hats.exogenous.inverse, len(design.hats.exogenous.inverse)
        if isinstance(inverse, SparseInverse):
            if not clustered:
                counts = inverse.column_counts.astype(float)
                return float(1e-5 * counts.sum() + 1.5e-7 * counts @ counts)
            if has_cheap_root(inverse):
                return 2.6e-7 * float(np.square(inverse.depths).sum())
    return 2e-7 * size**2 + (5e-10 if clustered else 4e-11) * float(size) ** 3


def _tally(codes: Array, levels: Array, n_levels: int) -> sparse.csr_matrix:
    """Count the rows in each cluster and level."""
    ones = np.ones(len(codes))
    return (
        indicator(codes, ones, int(codes.max()) + 1) @ indicator(levels, ones, n_levels).T
    ).tocsr()


def _holds_a_dummy(counts: sparse.csr_matrix) -> Array:
    """Mark the clusters that hold every row of some dummy, unless that is a single row."""
    confined = np.bincount(counts.indices, minlength=counts.shape[1]) == 1
    return (counts > 1) @ confined.astype(float) > 0
