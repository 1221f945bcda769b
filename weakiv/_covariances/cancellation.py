"""Coefficients whose meat is nearly all removed by the fit itself.

Residuals are orthogonal to the regressors. So if a regressor lies within one cluster, date or
row, its scores cancel there, and its robust error is far too small. With a_i the weight of row i
in a coefficient, A the covariance's pattern and M the regression's residual maker,

    c = sum A_ij M_ij a_i a_j / sum a_i**2

is the share of the coefficient's variance that its meat keeps under spherical errors.
"""

from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.base import Covariance
from weakiv._covariances.calibration import taken_by_effects
from weakiv._designs.design import Design
from weakiv._designs.triangle import invert_triangle, triangle_of

LEAST_SHARE = 0.2
# Absorbed effects take more of a meat than this only if their levels have two or three rows, and
# the small-sample correction is there to make up for that.
_MOST_BY_EFFECTS = 0.35
# A block of a Dask DataFrame is only a part of the sum, so it may be skipped only if this small.
_NEGLIGIBLE = 0.01
# The effects' share costs passes over the rows for each coefficient, of which this many are made.
_MOST_ROWS = 2**25
_ERROR = 0.02


class Regressors(NamedTuple):
    """The variables that multiply the residuals in the meat: the controls, and X as predicted."""

    predicted: Array  # the loadings of an orthonormal basis of predicted X, after the controls
    triangle: Array  # what turns that basis back into the predictions of an orthonormal X

    @classmethod
    def of(cls, design: Design, residual_share: float) -> "Regressors":
        """The predictions hold ``residual_share`` of the first stage's residuals."""
        predictions = design.to_beta.T @ design.predicted(residual_share)
        triangle = triangle_of(design.any_coordinates(predictions))
        return cls(invert_triangle(triangle).T @ predictions, triangle)

    def loadings(self, design: Design) -> Array:
        """The loadings of an orthonormal basis of them all."""
        controls = design.padded(design.orthonormal(0, design.layout.controls))
        return np.vstack([controls, self.predicted])

    def influence(self, design: Design) -> Array:
        """Each coefficient's weights a, as a row of length one on that basis."""
        influence, p = design.to_params.copy(), design.layout.controls
        influence[:, p:] = influence[:, p:] @ invert_triangle(self.triangle)
        influence /= abs(influence).max(axis=1, keepdims=True)  # so that no square overflows
        return influence / np.linalg.norm(influence, axis=1, keepdims=True)


def _harmless(design: Design) -> float:
    """The share that the regressors may take, without a need to look at the absorbed effects."""
    return 1 - LEAST_SHARE - (_MOST_BY_EFFECTS if design.n_absorbed else 0.0)


def taken_by_regressors(block: Design, covariance: Covariance, residual_share: float) -> Array:
    """What the regressors take of each coefficient's meat, or zeros if that is surely harmless."""
    regressors = Regressors.of(block, residual_share)
    leverage = block.basis(regressors.predicted).squares
    if block.layout.controls:
        leverage = leverage + block.controls.squares
    # No coefficient loses more than the leverage of one row and those correlated with it.
    added = [term for term in covariance.terms if term.weight > 0]
    bound = sum(term.weight * term.pattern.largest_sum(leverage) for term in added)
    taken = np.zeros(block.layout.controls + block.layout.endogenous)
    if bound < (_harmless(block) if block.in_memory else _NEGLIGIBLE):
        return taken
    basis, influence = block.basis(regressors.loadings(block)), regressors.influence(block)
    for term in covariance.terms:
        taken += term.weight * term.pattern.own_traces(basis, influence, leverage)
    return taken


def cancelled(
    design: Design, covariance: Covariance, residual_share: float, taken: Array
) -> tuple[int, ...]:
    """The positions of the coefficients whose c is too small, given `taken_by_regressors`."""
    left = 1 - taken
    undecided = np.flatnonzero((left >= LEAST_SHARE) & (taken > _harmless(design)))
    if len(undecided):
        regressors = Regressors.of(design, residual_share)
        influence, loadings = regressors.influence(design), regressors.loadings(design)
        most = max(_MOST_ROWS // (design.n_rows * (1 + design.n_other_levels)), 3)
        for j in undecided[np.argsort(left[undecided])][:most]:
            weights = influence[[j]] @ loadings
            left[j] -= taken_by_effects(design, covariance, weights, _ERROR)
    return tuple(np.flatnonzero(left < LEAST_SHARE).tolist())
