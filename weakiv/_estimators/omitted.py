"""The estimates without each row or cluster, and the CR3 covariance that they give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array, solve_covariance, transposed
from weakiv._covariances.base import Covariance
from weakiv._covariances.cluster import Clustered
from weakiv._covariances.independent import NONROBUST, Heteroskedastic
from weakiv._designs.design import Design
from weakiv._designs.effects.absorber import DIRECT_LEVELS
from weakiv._designs.moments import Moments
from weakiv._designs.omitted import by_products
from weakiv._designs.omitted.base import GONE, Groups, Omitted, joined, take_moments
from weakiv._designs.omitted.by_hats import omit_by_hats
from weakiv._designs.omitted.by_products import CrossProducts, Remainder
from weakiv._estimators.base import Estimator
from weakiv._estimators.gmm import ContinuouslyUpdated, TwoStep, gmm_weights
from weakiv._estimators.kclass import LIML, TSLS, KClass
from weakiv._inputs.data.column_types import level_key
from weakiv._parallel import Runner
from weakiv._refusals import Unavailable
from weakiv._report.wording import listing

# Subtracting a group that holds all but this share of y or of X costs too many digits.
_DELICATE = 1e-4
_MOST_REDONE = 20
# If no more groups than this take a dimension with them, each may be an outlier instead.
_FEW_SUSPECTS = 5
_MOST_SECONDS = 300


class OmittedEstimates(NamedTuple):
    """The fit without each group. NaN marks a coefficient that is not identified."""

    params: Array  # as (groups, coefficients), in the order [controls, endogenous]
    moments: Moments
    redone: Array  # marks the groups whose estimates came from the rows, and not these moments
    products: CrossProducts | None  # if they were needed


def are_independent_units(groups: Groups, covariance: Covariance) -> bool:
    """Whether the groups are just what the covariance takes to be independent."""
    if groups.are_rows:
        return isinstance(covariance, Heteroskedastic)
    if not isinstance(covariance, Clustered) or len(covariance.n_groups) > 1:
        return False
    return np.array_equal(groups.codes, covariance.columns["groups"][0])


def _simplest(estimator: Estimator, design: Design, covariance: Covariance) -> Estimator:
    """The k-class estimator that GMM and CUE are, where their weights make no difference."""
    weighted = covariance.robust and design.moments.n_restrictions
    if isinstance(estimator, TwoStep) and not weighted:
        return LIML if isinstance(estimator, ContinuouslyUpdated) else TSLS
    return estimator


def gmm_seconds(groups: Groups) -> float:
    """About how long two-step GMM takes without each group."""
    if not by_products.fits_in_memory(groups):
        return np.inf
    one_pass = 1e-9 * groups.design.n_rows * (30 + by_products.n_columns(groups)) ** 2 / 10
    if len(groups.nested) > 1:
        one_pass += 2e-3 * groups.count
    return one_pass + groups.count * by_products.seconds_for_meat(groups)


def _require_formulas(
    groups: Groups, estimator: Estimator, covariance: Covariance, what: str
) -> None:
    if isinstance(estimator, KClass):
        if estimator.method == "btsls" and groups.may_leave_singletons.any():
            raise Unavailable(
                "estimator",
                f"{what} is not exact after BTSLS here: its kappa counts the observations, and "
                "leaving some out may turn others into singletons.",
                "Use method='tsls', 'liml' or 'fuller'.",
            )
    elif type(estimator) is not TwoStep:
        raise Unavailable(
            "estimator",
            f"{what} needs updating formulas, and {estimator.label} has none.",
            "Use method='tsls', 'liml' or 'gmm'.",
        )
    elif not are_independent_units(groups, covariance):
        raise Unavailable(
            "covariance",
            f"{what} after GMM can leave out only what the weight matrix takes to be independent: "
            "the clusters of a fit that is clustered one way, or the rows after HC0 to HC3.",
            "Fit with those clusters, or with method='tsls'.",
        )
    elif gmm_seconds(groups) > _MOST_SECONDS:
        raise Unavailable(
            "too large",
            f"{what} after GMM needs the products of {by_products.n_columns(groups):,} columns "
            f"in each of {groups.count:,} groups, which is too many. The levels of an absorbed "
            "effect count as columns, unless it is nested in the groups.",
            "Use method='tsls'.",
        )


def _suits_products(groups: Groups) -> bool:
    """The cross-products are the quicker unless groups have fewer rows than there are columns."""
    if groups.are_rows or not by_products.fits_in_memory(groups):
        return False
    if groups.design.n_other_levels > DIRECT_LEVELS:  # the hat matrices would be refused
        return True
    return groups.count * by_products.n_columns(groups) <= groups.design.n_rows


def _identified(moments: Moments, whole: Moments, estimator: Estimator) -> Array:
    """Mark the samples that leave the instruments, or after OLS the rows, some of every X."""
    if estimator.uses_instruments:
        left, full = moments.explained, whole.explained
        enough = np.asarray(moments.n_restrictions) >= 0
    else:
        left, full = moments.total, whole.total
        enough = np.ones(len(left), dtype=bool)
    return enough & (_least_share(left[:, 1:, 1:], full[1:, 1:]) > GONE)


def _least_share(left: Array, full: Array) -> Array:
    """The least share of any combination's sum of squares that is left."""
    scaling = np.linalg.inv(np.linalg.cholesky(full))
    shares = scaling @ left @ scaling.T
    return shares[:, 0, 0] if len(full) == 1 else np.linalg.eigvalsh(shares)[:, 0]


def _kclass_slopes(moments: Moments, whole: Moments, estimator: KClass) -> Array:
    slopes = np.full((len(moments.explained), whole.n_endogenous), np.nan)
    usable = _identified(moments, whole, estimator)
    if estimator.like_liml:  # an exact fit has no kappa
        usable &= (_least_share(moments.total, whole.total) > GONE) & (moments.df_resid > 0)
    counts = np.asarray(moments.n_instruments)
    for count in np.unique(counts[usable]):
        chosen = usable & (counts == count)
        some = replace(take_moments(moments, chosen), n_instruments=int(count))
        slopes[chosen] = some.kclass(estimator.kappa_less_one(some))
    return slopes


def _on_outcomes(slopes: Array) -> Array:
    """The weights on Y that give the structural residual, as one column for each group."""
    return np.hstack([np.ones((len(slopes), 1)), -slopes])[:, :, None]


def _gmm_slopes(products: CrossProducts, remainder: Remainder) -> tuple[Array, Array]:
    """Redo both steps. Also return the step that the controls take away from least squares."""
    design = products.groups.design
    first = _kclass_slopes(remainder.omitted.moments, design.orthonormal_moments, TSLS)
    errors = remainder.outcomes @ _on_outcomes(first)
    exogenous = np.concatenate([remainder.controls, remainder.instruments], axis=-1)
    meat = products.scores(remainder, errors, exogenous).meats()[:, 0]
    with_instruments = meat[:, :, design.layout.controls :]
    of_controls, own = np.split(with_instruments, [design.layout.controls], axis=1)
    own = remainder.regular(own)
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN marks what is not identified
        slopes = (gmm_weights(remainder.sums[:, :, 1:], own) @ remainder.sums[:, :, :1])[:, :, 0]
    misfit = solve_covariance(own, remainder.sums @ _on_outcomes(slopes))
    steps = -products.controls.T @ remainder.controls @ of_controls @ misfit
    return slopes, steps[:, :, 0]


def _params(design: Design, omitted: Omitted, slopes: Array, steps: Array | float) -> Array:
    """Turn the slopes on orthonormal X into all the coefficients."""
    controls = (omitted.on_controls @ _on_outcomes(slopes))[:, :, 0] + steps
    start = design.with_controls(design.moments.offset)
    params = start + np.hstack([controls, slopes]) @ design.to_params.T
    params[:, : design.layout.controls][omitted.lost_controls] = np.nan
    return params


def _to_redo(omitted: Omitted, params: Array, design: Design) -> Array:
    """The few groups that may be such outliers that nothing of the rest survives a subtraction."""
    moments, whole = omitted.moments, design.orthonormal_moments
    delicate = omitted.delicate | (
        _least_share(moments.total[:, 1:, 1:], whole.total[1:, 1:]) < _DELICATE
    )
    if not design.exact_fit:
        delicate |= moments.total[:, 0, 0] < _DELICATE * whole.total[0, 0]
    suspects = np.isnan(params).any(axis=1) | (moments.n_instruments < whole.n_instruments)
    chosen = np.flatnonzero(delicate)[:_MOST_REDONE]
    if suspects.sum() <= _FEW_SUSPECTS:
        chosen = np.union1d(chosen, np.flatnonzero(suspects))
    return chosen


def is_identified(design: Design) -> bool:
    if design.layout.instruments < design.layout.endogenous or design.collinear.any():
        return False
    return bool(design.correlations.min() > GONE)


def _redo(
    groups: Groups, group: int, estimator: Estimator, covariance: Covariance, updated: Array
) -> Array:
    """Estimate from the other rows. ``updated`` says which controls went with a lost one."""
    params = np.full(len(updated), np.nan)
    if (found := groups.design_without(group)) is None:
        return updated
    design, rows = found
    p, m = groups.design.layout.controls, design.layout.endogenous
    if design.collinear.any() or (estimator.uses_instruments and not is_identified(design)):
        return params
    if design.moments.df_resid <= 0:
        return updated
    weighting: Covariance = NONROBUST
    if isinstance(estimator, TwoStep):
        if covariance.n_clusters == (2,):
            return params
        weighting = covariance.take(rows).bound(design)
    kept = np.append(design.kept[:p], np.ones(m, dtype=bool))
    try:
        params[kept] = replace(estimator, heterogeneous=False).estimate(design, weighting).params
    except Unavailable:  # these rows have no such estimate
        return params
    if not kept.all():
        params[:p][np.isnan(updated[:p])] = np.nan
    return params


def estimates_without(
    groups: Groups, estimator: Estimator, covariance: Covariance, what: str
) -> OmittedEstimates:
    """Leave out each group in turn. ``what`` names the method in a refusal."""
    design = groups.design
    estimator = _simplest(estimator, design, covariance)
    _require_formulas(groups, estimator, covariance, what)
    p, _, m = design.layout
    if 8 * groups.count * (p + m) * (m + 4) > _checks.memory_limit():
        raise Unavailable(
            "too large",
            f"{what} would hold {p + m:,} coefficients for each of {groups.count:,} groups, "
            "which do not fit in memory.",
            "Absorb the dummies among the controls, or use larger groups.",
        )
    everyone, products = np.arange(groups.count), None
    if isinstance(estimator, KClass):
        if _suits_products(groups):
            products = CrossProducts(groups)
            omitted = joined([some.omitted for some in products.batches(everyone)])
        else:
            omitted = omit_by_hats(groups)
        slopes = _kclass_slopes(omitted.moments, design.orthonormal_moments, estimator)
        params = _params(design, omitted, slopes, 0.0)
    else:
        products, parts, estimates = CrossProducts(groups), [], []
        with Runner().bar(groups.count, " groups", what) as bar:
            for some in products.batches(everyone, n_variables=1):
                parts.append(some.omitted)
                estimates.append(_params(design, some.omitted, *_gmm_slopes(products, some)))
                bar.update(len(some.chosen))
        omitted, params = joined(parts), np.vstack(estimates)

    redone = np.zeros(groups.count, dtype=bool)
    redone[_to_redo(omitted, params, design)] = True
    for group in np.flatnonzero(redone).tolist():
        params[group] = _redo(groups, group, estimator, covariance, params[group])
    return OmittedEstimates(params, omitted.moments, redone, products)


def cr3_covariance(
    design: Design, estimator: Estimator, covariance: Covariance, params: Array
) -> Array:
    """(G - 1)/G times the sum of (b_g - b)(b_g - b)', over clusters in one way."""
    (n_clusters,), (_, k, m) = covariance.n_groups, design.layout
    is_gmm = type(_simplest(estimator, design, covariance)) is TwoStep
    if is_gmm and n_clusters <= k + 1:
        raise Unavailable(
            "singular",
            f"CR3 after GMM needs more than {k + 1} clusters for {k} instruments, and there are "
            f"{n_clusters}.",
            "Use fewer instruments, or method='tsls'.",
        )
    groups = Groups(design, covariance.columns["groups"][0])
    changes = estimates_without(groups, estimator, covariance, "CR3").params - params
    at_fault = np.flatnonzero(np.isnan(changes[:, -m:]).any(axis=1)).tolist()
    if at_fault:
        labels = [level_key(covariance.labels[j]) if covariance.labels else j for j in at_fault]
        which = "cluster" if len(labels) == 1 else "any one of the clusters"
        fault = "the model is not identified"
        if is_gmm:
            fault += ", or its weight matrix is singular"
        raise Unavailable(
            "data",
            f"CR3 leaves out each cluster in turn, and without {which} "
            f"{listing([repr(label) for label in labels])} {fault}.",
            "Use cov_type='cluster' with ar_confidence_set, and see get_influence(): the "
            "estimate rests on what only that cluster holds.",
        )
    factor = (n_clusters - 1) / n_clusters if covariance.corrected else 1.0
    return factor * transposed(changes) @ changes


def quick_cr3_errors(
    design: Design, estimator: Estimator, covariance: Covariance, params: Array
) -> Array | None:
    """GMM's CR3 errors of the endogenous coefficients, or None if they are slow or refused."""
    if not design.in_memory or not isinstance(covariance, Clustered):
        return None
    if len(covariance.n_groups) > 1:
        return None
    if gmm_seconds(Groups(design, covariance.columns["groups"][0])) > _checks.FEW_SECONDS:
        return None
    corrected = replace(covariance, options={**covariance.options, "use_correction": True})
    try:
        cov = cr3_covariance(design, estimator, corrected, params)
    except Unavailable:
        return None
    return np.sqrt(np.diag(cov)[design.layout.controls :])
