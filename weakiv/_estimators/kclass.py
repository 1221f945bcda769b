"""The k-class estimators: their kappa, and estimates from the moments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, entries, quadratic
from weakiv._designs.moments import Moments, Scores

METHODS = ("tsls", "liml", "fuller", "btsls", "kclass")


@dataclass(frozen=True)
class Estimator:
    """A rule for kappa. ``constant`` is Fuller's, or the kappa of "kclass"."""

    method: str = "tsls"
    constant: float = 1.0

    @property
    def label(self) -> str:
        special = {"fuller": f"Fuller({self.constant:g})", "kclass": f"k-class({self.constant:g})"}
        return special.get(self.method, self.method.upper())

    @property
    def uses_liml(self) -> bool:
        return self.method in ("liml", "fuller")

    def excess(self, moments: Moments) -> Array | float:
        """Kappa less one, by AMS07 (18) to (21)."""
        if self.uses_liml:
            shift = self.constant if self.method == "fuller" else 0
            return (moments.roots[..., 0] - shift) / moments.df_resid
        if self.method == "btsls":
            return (moments.n_instruments - 2) / (moments.nobs - moments.n_instruments + 2)
        return self.constant - 1 if self.method == "kclass" else 0.0


TSLS, LIML, FULLER = Estimator("tsls"), Estimator("liml"), Estimator("fuller")


class Slope(NamedTuple):
    """The k-class regression of the first variable, u, on x = tilt u + e."""

    estimate: Array
    curvature: Array  # x'(I - kappa M)x
    on_u: Array  # the residual is on_u u - estimate e

    def sum_of_squares(self, matrix: Array) -> Array:
        """The residual's quadratic form in ``matrix``."""
        return quadratic(matrix, self.on_u, -self.estimate)

    def meat(self, scores: Scores) -> Array:
        """The covariance of Q' times the residual."""
        return quadratic(scores.meat, self.on_u[..., None, None], -self.estimate[..., None, None])

    def variance(self, moments: Moments) -> Array:
        df = moments.nobs - moments.n_controls - 1
        return self.sum_of_squares(moments.total) / (df * self.curvature)

    def robust_variance(self, scores: Scores, tilt: Array | float) -> Array:
        first_stage = tilt * scores.sums[..., 0] + scores.sums[..., 1]
        spread = np.einsum("...i,...ij,...j->...", first_stage, self.meat(scores), first_stage)
        return spread / self.curvature**2


def slope(moments: Moments, estimator: Estimator, tilt: Array | float = 0.0) -> Slope:
    """Estimate the coefficient of one regressor, measured from the moments' origin."""
    matrix = moments.explained
    if estimator.method != "tsls":
        matrix = matrix - np.asarray(estimator.excess(moments))[..., None, None] * moments.residual
    uu, ue, ee = entries(matrix)
    ux, ex = tilt * uu + ue, tilt * ue + ee
    curvature = tilt * ux + ex
    return Slope(ux / curvature, curvature, ex / curvature)
