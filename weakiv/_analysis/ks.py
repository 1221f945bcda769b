"""Z17's diagnostic for weak instruments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._analysis import common
from weakiv._analysis.drawing import degenerate_notes, require_independent_units
from weakiv._arrays import Array
from weakiv._bootstrap.ks import Population, double_bootstrap, edgeworth_distance, ks_distance
from weakiv._bootstrap.ks_robust import robust_double_bootstrap, unit_sums
from weakiv._bootstrap.scheme import count_units
from weakiv._estimators.fit import Fit
from weakiv._outputs.ks_results import KSResults
from weakiv._parallel import Runner, make_seed


def _population(fit: Fit) -> Population:
    population = Population.of_sample(fit.rows.instruments, *fit.rows.outcomes)
    # Controls and absorbed effects shrink the residuals, which would flatter the instruments.
    nobs, n_controls = fit.moments.nobs, fit.moments.n_controls
    return population._replace(errors=population.errors * np.sqrt(nobs / (nobs - n_controls)))


def _edgeworth(population: Population) -> float:
    (uu, uv), (_, vv) = population.errors @ population.errors.T
    concentration = population.errors.shape[1] * population.first_stage[0] ** 2 / vv
    return edgeworth_distance(uv / np.sqrt(uu * vv), concentration)


def _units(fit: Fit) -> Array:
    k, groups = fit.moments.n_instruments, fit.covariance.groups
    if not common.has_enough_clusters(fit):
        raise common.singular(fit, "The KS diagnostic")
    if 32 * count_units(fit.covariance, fit.moments.nobs) * k * (k + 2) > _checks.memory_limit():
        raise ValueError(
            f"The robust KS diagnostic keeps a {k} x {k} matrix for each row or cluster, which is "
            "too large for the memory. Use first_stage().effective_f."
        )
    return unit_sums(fit.rows.instruments, fit.rows.outcomes, groups[0] if groups else None)


def weak_iv_ks(
    fit: Fit,
    names: Sequence[str],
    reps: int,
    outer_reps: int,
    threshold: float,
    alpha: float,
    rng: Any,
    runner: Runner,
) -> KSResults:
    reps = _checks.count(reps, "reps", high=_checks.MAX_DRAWS)
    outer_reps = _checks.count(outer_reps, "outer_reps", low=0, high=_checks.MAX_DRAWS)
    threshold, alpha = _checks.probability(threshold, "threshold"), _checks.probability(alpha)
    require_independent_units(fit, "first_stage().effective_f")
    seed, edgeworth, notes = make_seed(rng), None, []
    if fit.covariance.robust:
        draws, outer = robust_double_bootstrap(_units(fit), reps, outer_reps, seed, runner)
        notes.append(
            f"This is weakiv's extension of Zhan (2017): it resamples whole "
            f"{'clusters' if fit.covariance.groups else 'rows'} and standardises by the robust "
            "standard error."
        )
        notes += common.crowding_notes(fit, "the distance is too small. Cluster on the effects.")
    else:
        population = _population(fit)
        draws, outer = double_bootstrap(population, reps, outer_reps, seed, runner)
        edgeworth = _edgeworth(population) if fit.moments.n_instruments == 1 else None
    if fit.estimator.method != "tsls":
        notes.append(f"The distance is that of TSLS, not of the fit's {fit.estimator.label}.")
    # The mean KS distance of normal draws from the normal.
    if (noise := 0.87 / np.sqrt(reps)) > threshold / 3:
        notes.append(f"With {reps} draws, chance alone gives a distance of about {noise:.3f}.")
    notes += degenerate_notes(np.isnan(draws)) + degenerate_notes(
        np.isnan(outer), "outer resamples"
    )
    outer = outer[~np.isnan(outer)]
    return KSResults(
        ks_distance(draws), edgeworth, threshold, alpha, tuple(notes), names[0], draws, outer
    )
