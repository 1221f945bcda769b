"""Two-step GMM (Hansen 1982), and its continuously updated form (Hansen, Heaton and Yaron 1996)."""

import numpy as np

from weakiv._arrays import Array, solve_covariance, transposed, wald_form
from weakiv._covariances.base import Covariance, Equations
from weakiv._designs.design import Design
from weakiv._designs.moments import Scores
from weakiv._designs.triangle import invert_triangle
from weakiv._estimators import continuous
from weakiv._estimators.base import Estimate, Estimator
from weakiv._estimators.kclass import LIML, TSLS
from weakiv._refusals import Unavailable

# CUE keeps the meat of every regressor's products with every instrument.
_MOST_PRODUCTS = 4000


def gmm_weights(jacobian: Array, meat: Array) -> Array:
    """(D'S^-1 D)^-1 D'S^-1, which turns moments into the efficient step."""
    sizes = np.linalg.norm(jacobian, axis=-2, keepdims=True)
    weighted = transposed(solve_covariance(meat, jacobian / sizes))
    return solve_covariance(weighted @ (jacobian / sizes), weighted) / transposed(sizes)


def gmm_criterion(moment: Array, jacobian: Array, meat: Array) -> Array:
    """Hansen's J: the least g'S^-1 g as the coefficients move, with S fixed."""
    step = gmm_weights(jacobian, meat) @ moment[..., None]
    return wald_form(moment - (jacobian @ step)[..., 0], meat)


def _meat(design: Design, covariance: Covariance, variables: Array) -> Array:
    """For the variables with these loadings, on the basis of the controls and instruments."""
    loadings = design.orthonormal(0, design.n_exogenous)
    return design.total(lambda b: covariance.on(b).meat(b.combine(variables), b.basis(loadings)))


class TwoStep(Estimator):
    """Weighted by the covariance of the moments at the TSLS estimate, as in ivreg2."""

    def estimate(self, design: Design, covariance: Covariance) -> Estimate:
        if not covariance.robust or not design.moments.n_restrictions:
            return TSLS.estimate(design, covariance)
        return self._step(design, covariance, design.tsls)

    def _step(self, design: Design, covariance: Covariance, start: Array) -> Estimate:
        """The efficient estimate and its covariance, with S taken at ``start``."""
        (p, k, m), errors = design.layout, design.errors(start)
        meat = _meat(design, covariance, errors[None])[:, :, 0, 0]
        jacobian = design.endogenous_factors[0][:k]
        weights = gmm_weights(jacobian, meat[p:, p:])
        if design.exact_fit or np.isnan(weights).any():
            raise Unavailable(
                "singular",
                f"{self.label} has no weight matrix, because the covariance of the {k} moments is "
                "singular or not positive definite.",
                f"{covariance.remedy} Or use method='tsls'.",
            )
        # The controls' moments need not be zero: they take what the others' misfit predicts of
        # them. So only the instruments' block of S is inverted.
        misfit = solve_covariance(meat[p:, p:], np.eye(k) - jacobian @ weights)
        steps = np.block([[np.eye(p), -meat[:p, p:] @ misfit], [np.zeros((m, p)), weights]])
        params = start + design.to_params @ steps @ (design.factor @ errors)[: p + k]
        instruments = steps @ design.orthonormal(0, p + k)
        bread = design.to_params @ steps @ steps.T @ design.to_params.T
        n_params = design.moments.n_controls + m
        equations = Equations(
            errors,
            instruments,
            design.to_params,
            bread * design.sum_of_squares(params) / (design.nobs - n_params),
            n_params,
            design.second_stage_leverage,
        )
        return Estimate(params, bread, covariance.sandwich(design, equations))


class ContinuouslyUpdated(TwoStep):
    """S moves with all the coefficients, those of the controls too."""

    @property
    def like_liml(self) -> bool:
        return True

    @property
    def overid_statistic(self) -> str:
        return LIML.overid_statistic

    def estimate(self, design: Design, covariance: Covariance) -> Estimate:
        if not covariance.robust or not design.moments.n_restrictions:
            return LIML.estimate(design, covariance)
        p, k, m = design.layout
        if (p + m + 1) * (p + k) > _MOST_PRODUCTS:
            raise Unavailable(
                "too large",
                f"CUE is limited to {_MOST_PRODUCTS:,} products of a regressor and an instrument, "
                f"controls included, and this model has {(p + m + 1) * (p + k):,}.",
                "Absorb the dummies among the controls, or use method='gmm' or 'liml'.",
            )
        two_step = super().estimate(design, covariance).params
        # Orthonormal variables that span [controls, X, y], in that order.
        layout = design.layout
        columns = [*layout.control_columns, *layout.endogenous_columns, layout.outcome_column]
        coordinates, triangle = np.linalg.qr(design.factor[:, columns])
        loadings = np.zeros((len(columns), len(design.factor)))
        loadings[:, columns] = invert_triangle(triangle).T
        meat = np.ascontiguousarray(_meat(design, covariance, loadings))
        scores, whole = Scores(coordinates[: p + k], meat), np.eye(p + m + 1)[None]
        # Without the controls' moments the criterion is AR, whose minima lie near its own.
        partialled = Scores(scores.sums[p:, p:], meat[p:, p:, p:, p:].copy())
        near = continuous.minimise(partialled, np.eye(m + 1)[None]).points[0]
        starts = np.pad(np.vstack([near, continuous.directions(m + 1)[:32]]), ((0, 0), (p, 0)))
        starts = np.vstack([triangle @ np.append(-two_step, 1), starts])
        values, points, converged = (a[0] for a in continuous.descend(scores, whole, starts[None]))
        if np.isnan(values).all():
            raise Unavailable(
                "singular",
                f"CUE is not defined, because the covariance of all {p + k} moments, the "
                "controls' included, is singular or not positive definite.",
                "Absorb the dummies among the controls, or use method='gmm', which does not need "
                "their moments.",
            )
        best = np.nanargmin(values)
        if not converged[best] or abs(points[best, -1]) < 1e-9:
            raise Unavailable(
                "data",
                "The search for the CUE estimate failed: its criterion has no minimum at finite "
                "coefficients that Newton's method can reach.",
                "Use method='gmm' and an AR set.",
            )
        on_columns = np.linalg.solve(triangle, points[best])
        params = -on_columns[:-1] / on_columns[-1]
        found = self._step(design, covariance, params)
        return found._replace(params=params, criterion=float(values[best]))
