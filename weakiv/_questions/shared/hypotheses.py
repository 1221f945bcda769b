"""Turn a hypothesis into the values of some coefficients of a reduced form.

A linear combination becomes a coefficient of the same model written another way. The tests and
sets for some of several coefficients then serve it as they stand.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.recast import Recast, Subtraction
from weakiv._estimators.fit import Fit
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._estimators.reparametrised import reparametrise
from weakiv._inputs.restrictions import (
    Combination,
    Restriction,
    read_combination,
    read_restrictions,
)
from weakiv._inputs.sample import Sample
from weakiv._questions.shared import common


def read_hypothesis(beta0: Any, sample: Sample) -> list[Restriction]:
    """Read restrictions in words, a dict of names or sums, or the values of all the regressors."""
    texts = [beta0] if isinstance(beta0, str) else beta0
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        restrictions = [each for text in texts for each in read_restrictions(text, sample)]
    else:
        names = _in_the_models_order(common.named_in(beta0), sample) or sample.endogenous
        tested, values = common.read_null(beta0, names)
        restrictions = [
            Restriction(read_combination(names[j], sample), value)
            for j, value in zip(tested, values, strict=True)
        ]
    if len(restrictions) > 1:
        _require_independent(restrictions, sample)
    return restrictions


def _in_the_models_order(names: Sequence[str], sample: Sample) -> list[str]:
    """Sums follow the plain names, as they were given."""
    if len(names) < 2:
        return list(names)
    order = {name: j for j, name in enumerate((*sample.controls, *sample.endogenous))}
    return sorted(names, key=lambda name: order.get(name, len(order)))


def weights_on(combinations: Sequence[Combination], names: Sequence[str]) -> Array:
    """A row for each combination, and a column for each of these coefficients."""
    rows = [[each.weights.get(name, 0.0) for name in names] for each in combinations]
    return np.array(rows, dtype=float)


def estimates_of(
    fit: Fit, sample: Sample, combinations: Sequence[Combination]
) -> tuple[Array, Array]:
    """The fit's estimates of the combinations, and their covariance."""
    weights = weights_on(combinations, (*sample.controls, *sample.endogenous))
    named = np.flatnonzero(weights.any(axis=0))  # the others may be NaN
    weights = weights[:, named]
    estimates = weights @ fit.params[named] + [each.constant for each in combinations]
    return estimates, weights @ fit.cov[named][:, named] @ weights.T


def _pivots(matrix: Array, sizes: Array) -> list[int | None]:
    """The column for which each row is solved, or None if the earlier rows imply that row.

    This is Gaussian elimination. It solves for the largest weight relative to the regressor's
    size, so that the substitution swamps no other regressor.
    """
    rows = matrix.copy()
    pivots: list[int | None] = []
    for i, row in enumerate(rows):
        if not row.any():
            pivots.append(None)
            continue
        pivot = int(np.argmax(abs(row) / sizes))
        pivots.append(pivot)
        if i + 1 == len(rows):
            break
        later = rows[i + 1 :]
        removed = np.outer(later[:, pivot] / row[pivot], row)
        later -= removed
        later[abs(later) <= 1e-10 * abs(removed)] = 0  # what cancels leaves only rounding error
    return pivots


def are_independent(matrix: Array) -> bool:
    return None not in _pivots(matrix, np.ones(matrix.shape[1]))


def _require_independent(restrictions: Sequence[Restriction], sample: Sample) -> None:
    weights = weights_on([each.combination for each in restrictions], sample.regressors)
    if are_independent(weights):
        return
    culprit = _pivots(weights, np.ones(weights.shape[1])).index(None)
    values = [each.value - each.combination.constant for each in restrictions]
    if are_independent(np.column_stack([weights, values])[: culprit + 1]):
        raise ValueError(
            f"The restrictions are contradictory: '{restrictions[culprit]}' cannot hold together "
            "with those before it. Correct it, or leave it out."
        )
    raise ValueError(
        f"The restriction '{restrictions[culprit]}' is redundant, because those before it imply "
        "it. Leave it out."
    )


def target_of(
    fit: ReducedForm, sample: Sample, combinations: Sequence[Combination], test: str
) -> tuple[ReducedForm, list[int]]:
    """Write the model so that each independent combination is one coefficient, and say which."""
    if list(combinations) == [Combination({name: 1.0}, 0.0) for name in sample.endogenous]:
        return fit, list(range(len(combinations)))  # the usual case needs no rewriting
    weights = weights_on(combinations, sample.endogenous)
    on_controls = weights_on(combinations, sample.controls)
    if on_controls.any():
        if test != "ar":
            control = sample.controls[np.flatnonzero(on_controls.any(axis=0))[0]]
            raise ValueError(
                f"{control!r} is not an endogenous regressor. For a control's coefficient, use "
                "ar_test or ar_confidence_set."
            )
        fit, moved = _with_controls(fit, on_controls)
        weights = np.hstack([on_controls[:, moved], weights])
    sizes = np.sqrt(np.diag(fit.moments.total)[1:])
    tested = [pivot for pivot in _pivots(weights, sizes) if pivot is not None]
    if len(tested) < len(combinations):
        raise ValueError("The restrictions are redundant but for rounding error. Leave one out.")
    # Each combination takes the place of one coefficient, and the others keep their meaning.
    matrix, constants = np.eye(len(sizes)), np.zeros(len(sizes))
    matrix[tested] = weights
    constants[tested] = [each.constant for each in combinations]
    return reparametrise(fit, matrix, constants), tested


def _with_controls(fit: ReducedForm, weights: Array) -> tuple[ReducedForm, list[int]]:
    """Make as few controls as possible regressors and their own instruments, and say which.

    For b1 - b2, the model is (b1 - b2) w1 + b2 (w2 + w1). So w1 moves and w2 + w1 stays a control,
    which costs the test no degree of freedom.
    """
    design = fit.design
    p = design.layout.controls
    sizes = np.linalg.norm(design.factor[:, :p], axis=0)
    pivots = _pivots(weights, sizes)
    moved = sorted(pivot for pivot in pivots if pivot is not None)
    stay = [j for j in range(p) if j not in moved]
    subtraction = None
    if changed := [j for j in stay if weights[:, j].any()]:
        rows = [i for i, pivot in enumerate(pivots) if pivot is not None]
        multiples = np.linalg.solve(weights[np.ix_(rows, moved)], weights[np.ix_(rows, changed)])
        subtraction = Subtraction(np.array(changed), np.array(moved), multiples)
    instruments = [*moved, *design.layout.instrument_columns]
    regressors = [*moved, *design.layout.endogenous_columns]
    recast = Recast(design, stay, instruments, regressors, subtraction)
    return ReducedForm.of(recast, fit.covariance), moved
