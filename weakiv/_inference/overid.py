"""Over-identification statistics: DM15's five, their robust form, and Hansen's J."""

import numpy as np

from weakiv._arrays import Array, congruent, solve_covariance, transposed, wald_form
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.kclass import FULLER, LIML, TSLS, Estimator, slope

# The estimator whose residuals each statistic uses.
ESTIMATORS = {
    "sargan": TSLS,
    "basmann": TSLS,
    "lr": LIML,
    "lr_linear": LIML,
    "lr_fuller": FULLER,
    "hansen": TSLS,
}


def _residual_weights(moments: Moments, estimator: Estimator, tilt: Array | float) -> Array:
    """The k-class residual as weights on the variables, shaped (..., 1, d)."""
    if moments.n_endogenous == 1:
        fitted = slope(moments, estimator, tilt)
        return np.stack([fitted.on_u, -fitted.estimate], axis=-1)[..., None, :]
    matrix = moments.explained - estimator.excess(moments) * moments.residual
    return np.concatenate([[1], -np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])])[None]


def homoskedastic_overid(name: str, moments: Moments, tilt: Array | float = 0.0) -> Array:
    """DM15's (9) to (12): each is a function of one ratio of sums of squares."""
    weights = _residual_weights(moments, ESTIMATORS[name], tilt)
    explained, residual = (
        np.einsum("...ia,...ab,...ib->...", weights, matrix, weights)
        for matrix in (moments.explained, moments.residual)
    )
    ratio = np.maximum(explained, 0) / residual
    if name == "sargan":
        return moments.nobs * ratio / (1 + ratio)
    if name in ("basmann", "lr_linear"):
        return moments.df_resid * ratio
    return moments.nobs * np.log1p(ratio)


def robust_overid(name: str, moments: Moments, scores: Scores, tilt: Array | float = 0.0) -> Array:
    """Hansen's two-step J, or for the other names DM15's (49) on their residuals."""
    weights = _residual_weights(moments, ESTIMATORS[name], tilt)
    moment = (scores.sums * weights).sum(axis=-1)
    meat = congruent(scores.meat, weights[..., None, None, :, :])[..., 0, 0]
    if name != "hansen":
        return wald_form(moment, meat)
    jacobian = scores.sums[..., 1:] + tilt * scores.sums[..., :1]
    jacobian = jacobian / np.linalg.norm(jacobian, axis=-2, keepdims=True)
    weighted = transposed(solve_covariance(meat, jacobian))
    step = solve_covariance(weighted @ jacobian, weighted @ moment[..., None])
    return wald_form(moment - (jacobian @ step)[..., 0], meat)
