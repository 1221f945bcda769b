"""The confidence sets that a bootstrap gives for the regressor at position ``j``."""

import numpy as np

from weakiv._arrays import Array
from weakiv._bootstrap.coefficient import CoefficientBootstrap, percentile_t
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.pvalues import LABELS
from weakiv._estimators.fit import Fit
from weakiv._questions.shared.bootstrap_options import scope_notes
from weakiv._questions.shared.confidence_set import ConfidenceSet, make_set


def require_enough_draws(reps: int, test: str, alpha: float) -> None:
    tails = 2 if test == "wald" else 1
    needed = int(np.ceil(tails / alpha)) - 1
    if reps < needed:
        raise ValueError(
            f"A test at alpha={alpha:g} needs at least {needed} draws, but there are "
            f"{reps}. Raise reps, and with very few clusters use wild='webb'."
        )


def percentile_set(
    fit: Fit, j: int, name: str, method: str, draws: Array, alpha: float
) -> ConfidenceSet:
    interval = percentile_t(fit.beta[j], fit.beta_se[j], draws, alpha)
    note = "A percentile-t interval is always bounded, so weak instruments invalidate it."
    return make_set(interval, alpha, name, f"{method} percentile-t", [note], estimate=fit.beta[j])


def inverted_set(
    engine: Engine, j: int, name: str, method: str, test: str, alpha: float, notes: list[str]
) -> ConfidenceSet:
    intervals, undefined = CoefficientBootstrap(engine, method, (j,)).invert(test, alpha)
    label = f"{method} bootstrap {LABELS[test]}"
    notes = notes + scope_notes(engine, 1)
    return make_set(intervals, alpha, name, label, notes, undefined, estimate=engine.fit.beta[j])
