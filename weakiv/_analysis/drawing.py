"""The arguments and the bookkeeping that the bootstraps share."""

from typing import Any

from weakiv import _checks
from weakiv._analysis import common
from weakiv._arrays import Array
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.scheme import ERRORS, WILD, Scheme, count_units
from weakiv._estimators.fit import Fit
from weakiv._parallel import Runner, make_seed


def require_independent_units(fit: Fit, instead: str) -> None:
    common.require_one_regressor(fit, "The bootstrap")
    if fit.covariance.kind == "HAC":
        raise ValueError(
            f"No bootstrap here is valid with autocorrelated (HAC) errors. Use {instead}, or "
            "cluster on blocks of time."
        )
    if len(fit.covariance.n_clusters) > 1:
        raise ValueError(
            f"No bootstrap here is valid with two-way clusters. Use {instead}, or cluster on the "
            "way with fewer groups."
        )


def read_errors(errors: str, wild: str, allowed: tuple[str, ...]) -> tuple[str, str]:
    """The errors and the wild weights. "auto" is the first that is allowed."""
    errors, wild = _checks.choice(errors, ERRORS, "errors"), _checks.choice(wild, WILD, "wild")
    errors = allowed[0] if errors == "auto" else errors
    if errors not in allowed:
        reason = "The pairs bootstrap resamples whole rows or clusters"
        if allowed == ("wild",):
            reason = "The fit's covariance is robust, and only wild errors follow it"
        raise ValueError(f"{reason}, so errors={errors!r} is not available. Use errors='auto'.")
    if wild != WILD[0] and errors != "wild":
        raise ValueError(f"wild={wild!r} applies to wild errors only. Pass errors='wild' with it.")
    return errors, wild


def make_engine(
    fit: Fit,
    runner: Runner,
    instead: str,
    reps: int,
    errors: str,
    wild: str,
    rng: Any,
    pairs: bool = False,
) -> Engine:
    reps = _checks.count(reps, "reps", high=_checks.MAX_DRAWS)
    require_independent_units(fit, instead)
    allowed = ("resample",) if pairs else ("wild",) if fit.covariance.robust else ERRORS[1:]
    errors, wild = read_errors(errors, wild, allowed)
    if errors != "normal":
        fit.rows  # noqa: B018 - refuses a fit whose data was removed
    units = count_units(fit.covariance, fit.moments.nobs)
    return Engine(fit, Scheme.choose(errors, wild, reps, make_seed(rng), units), runner)


def enumeration_notes(engine: Engine) -> list[str]:
    if not engine.scheme.enumerated or engine.units >= 10:
        return []
    note = (
        f"Only {engine.scheme.reps} sign patterns exist. Those that reproduce the sample are not "
        f"counted, so a p-value can be too small by {2 / engine.scheme.reps:.2g}. wild='webb' "
        "gives more patterns."
    )
    if engine.units < 5:
        _checks.warn(note)
    return [note]


def degenerate_notes(degenerate: Array, what: str = "draws") -> list[str]:
    """Report the draws that had no statistic, which p-values leave out."""
    if not degenerate.any():
        return []
    note = (
        f"{degenerate.sum()} of {degenerate.size} {what} were degenerate (singular, or with no "
        "positive variance), and the results rest on the others."
    )
    if degenerate.mean() > 0.01:
        _checks.warn(note)
    return [note]
