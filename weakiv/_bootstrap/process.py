"""The bootstrap data-generating processes of DM08, DM11 and DM15.

All have one form. With u = y - beta x and x = endogeneity u + e, a draw is u* and
e* = shrinkage Pe + (Me)*, where a star marks drawn errors. The statistics ignore the scale
of x, so the papers' rescaling of its residuals becomes a smaller shrinkage.

With several regressors the process is boottest's (Roodman, MacKinnon, Nielsen and Webb 2019,
section 6.1), and REC's correction of it is weakiv's own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from weakiv._arrays import Array, congruent, two_by_two
from weakiv._designs.moments import Moments, null_basis


class Recipe(NamedTuple):
    """How a process estimates the first stage, and at which beta."""

    restricted: bool  # at beta0, not at the estimate
    efficient: bool  # given the structural residuals, DM08 (10), not by OLS
    corrected: bool = False  # shrunk by DM08 (58)


RECIPES = {
    "REC": Recipe(restricted=True, efficient=True, corrected=True),
    "RE": Recipe(restricted=True, efficient=True),
    "RI": Recipe(restricted=True, efficient=False),
    "UE": Recipe(restricted=False, efficient=True),
    "UI": Recipe(restricted=False, efficient=False),
}


def imposes_null(method: str) -> bool:
    return method in RECIPES and RECIPES[method].restricted


class Process(NamedTuple):
    """A process for one regressor. It has closed forms, so its fields may hold a batch."""

    basis: Array  # the weights of u and e on [y, x]
    moments: Moments  # the sample's moments of u and e
    endogeneity: Array  # the coefficient of u in x
    shrinkage: Array  # what multiplies the first stage in the draws

    @property
    def loadings(self) -> Array:
        """The weights of u* and e* on [(My)*, (Mx)*, (Py)*, (Px)*, Py, Px]."""
        u, e = self.basis
        return np.array([[*u, *u, 0, 0], [*e, 0, 0, *(self.shrinkage * e)]])

    @property
    def structure(self) -> Array:
        """The statistics need this to rebuild x from the drawn variables."""
        return self.endogeneity

    @property
    def vanished(self) -> bool:
        return bool(self.shrinkage == 0)


def error_divisor(moments: Moments, errors: str, clustered: bool) -> int:
    """Return the number by which the residuals' sum of squares becomes the errors' variance.

    It follows DM08 (51) for normal errors, boottest for clusters, and otherwise DM11.
    """
    if errors == "normal":
        return moments.nobs - moments.n_controls
    return moments.nobs if clustered else moments.df_resid


def correction(moments: Moments, explained: Array, residual: Array) -> Array:
    """Return the multiplier by which REC shrinks the first stage, given e'Pe and e'Me.

    Its square is DM08 (58) divided by a**2, in which (1 - rho**2) times x's SSR is e'Me.
    """
    signal = (moments.nobs - moments.n_controls) * explained
    noise = moments.n_instruments * residual
    return np.sqrt(np.maximum(signal - noise, 0) / np.maximum(signal, noise))


def estimate_process(
    moments: Moments, recipe: Recipe, beta: Array | float, divisor: int
) -> Process:
    """Estimate the process at ``beta``. The errors' variance is their SSR over ``divisor``."""
    if recipe.efficient:
        basis, endogeneity = null_basis(moments, beta)
    else:
        basis = two_by_two(1, moments.offset[0] - beta, 0, 1)
        endogeneity = np.zeros(basis.shape[:-2])
    null = moments.combine(basis)
    shrinkage = np.full(np.shape(endogeneity), np.sqrt(divisor / moments.nobs))
    if recipe.corrected:
        epe, eme = null.explained[..., 1, 1], null.residual[..., 1, 1]
        shrinkage = shrinkage * correction(moments, epe, eme)
    return Process(basis, null, endogeneity, shrinkage)


class JointProcess(NamedTuple):
    """A process for several regressors.

    It draws [y, X] itself, whose moments keep their digits however large beta0 is.
    """

    loadings: Array  # of the drawn variables, laid out as in `Process.loadings`
    structure: Array  # the coefficients in the draws, less the moments' offset
    vanished: bool  # whether some direction of the first stage was shrunk to zero


AnyProcess = Process | JointProcess


def restricted_estimates(moments: Moments, tested: list[int], values: Array | float) -> Array:
    """Return the coefficients under the null, less the offset. LIML estimates the free ones."""
    beta = np.zeros(moments.n_endogenous)
    beta[tested] = values - moments.offset[tested]
    free = [j for j in range(len(beta)) if j not in tested]
    if free:
        regressors = np.eye(len(beta) + 1)[1:]
        null = moments.combine(np.vstack([np.append(1, -beta), regressors[free]]))
        beta[free] = null.kclass(null.roots[0] / null.df_resid)
    return beta


def estimate_joint_process(
    moments: Moments, recipe: Recipe, beta: Array, divisor: int
) -> JointProcess:
    """Split Y into a part that moves with u = y - X beta, and a rest that the instruments drive."""
    on_u, identity = np.append(1, -beta), np.eye(len(beta) + 1)
    covariances = moments.residual @ on_u if recipe.efficient else identity[0]
    with_u = np.outer(covariances, on_u) / (covariances @ on_u)
    rest, vanished = identity - with_u, False
    if recipe.corrected:
        # Each canonical direction of the rest is shrunk as one regressor is. The first is u's own.
        explained = congruent(moments.explained, rest)
        total = explained + moments.residual
        shares, directions = eigh(explained, total)
        shrinkage = correction(moments, shares, 1 - shares)
        rest = (total @ directions * shrinkage) @ directions.T @ rest
        vanished = not shrinkage[1:].all()
    loadings = np.hstack([identity, with_u, np.sqrt(divisor / moments.nobs) * rest])
    return JointProcess(loadings, beta, vanished)
