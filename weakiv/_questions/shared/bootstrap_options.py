"""The arguments and the bookkeeping that the bootstraps share."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.scheme import ERRORS, WILD, Scheme
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._parallel import Runner, make_seed
from weakiv._questions.shared import common
from weakiv._refusals import Unavailable


@dataclass(frozen=True)
class Drawing:
    """How the user asks for draws. Each argument is checked, even if no draws will be made."""

    reps: int
    errors: str
    wild: str
    rng: Any
    way: Any = None  # of clustering, if the fit has several

    def __post_init__(self) -> None:
        _checks.count(self.reps, "reps", high=_checks.MAX_DRAWS)
        _checks.choice(self.errors, ERRORS, "errors")
        _checks.choice(self.wild, WILD, "wild")
        check_rng(self.rng)


def independent_units(fit: Fit, instead: str, way: Any = None) -> tuple[Fit, Units]:
    """Return the fit with a row for each observation, and what may be resampled in it."""
    common.require_noise(fit)
    if fit.covariance.units(way) is None:
        cause, way_out = fit.covariance.no_bootstrap
        raise Unavailable("covariance", cause, way_out.format(instead))
    fit = fit.by_observation()
    return fit, fit.covariance.units(way)  # type: ignore[return-value]


def require_one_way(fit: Fit, what: str, instead: str) -> None:
    if len(fit.covariance.n_clusters) > 1:
        raise Unavailable(
            "covariance",
            f"{what} is not valid with two-way clusters or more, because draws of one way's "
            "clusters lose the dependence within the others.",
            f"Use {instead}, or cluster one way.",
        )


def check_rng(rng: Any) -> None:
    make_seed(deepcopy(rng))  # the user's own Generator must not move on


def read_errors(errors: str, wild: str, allowed: tuple[str, ...]) -> tuple[str, str]:
    """Return the errors and the wild weights. "auto" means the first of ``allowed``."""
    errors, wild = _checks.choice(errors, ERRORS, "errors"), _checks.choice(wild, WILD, "wild")
    errors = allowed[0] if errors == "auto" else errors
    if errors not in allowed:
        reason = "The pairs bootstrap resamples whole rows or clusters"
        if allowed == ("wild",):
            reason = "The fit's covariance is robust, and only wild errors follow it"
        cause = f"{reason}, so errors={errors!r} is not available."
        raise Unavailable("covariance", cause, "Use errors='auto'.")
    if wild != "rademacher" and errors != "wild":
        raise ValueError(f"wild={wild!r} applies to wild errors only. Pass errors='wild' with it.")
    return errors, wild


def make_engine(
    fit: Fit, drawing: Drawing, runner: Runner, instead: str, pairs: bool = False
) -> Engine:
    """``instead`` is what a refusal tells the user to call."""
    allowed: tuple[str, ...] = ("resample", "normal", "wild")
    if pairs:
        allowed = ("resample",)
    elif fit.covariance.robust:
        allowed = ("wild",)
    errors, wild = read_errors(drawing.errors, drawing.wild, allowed)
    # Each draw has the ordinary sandwich, so the sample's Wald statistic must have it too.
    fit, units = fit.with_usual_errors(), Units()
    if errors != "normal" or drawing.way is not None or fit.covariance.units() is None:
        fit, units = independent_units(fit, instead, drawing.way)
    n_units = units.count(fit.moments.nobs)
    scheme = Scheme.choose(errors, wild, int(drawing.reps), make_seed(drawing.rng), n_units)
    return Engine(fit, scheme, runner, units)


def scope_notes(engine: Engine, n_tested: int) -> list[str]:
    """Say what a test of the coefficients takes on trust. Its set carries these notes too."""
    notes, covariance = [], engine.fit.covariance
    if n_tested < engine.fit.moments.n_endogenous:
        notes.append(
            "The other coefficients are estimated, so this test needs them to be well identified. "
            "ar_test and ar_confidence_set do not."
        )
    if len(covariance.n_clusters) > 1:
        way = next(
            name
            for j, name in enumerate(covariance.cov_kwds["groups"])
            if np.array_equal(covariance.units(j).codes, engine.units.codes)  # type: ignore[union-attr, arg-type]
        )
        notes.append(
            f"The wild weights are drawn for the {engine.n_units} clusters of {way}. The "
            "statistics allow for every way, but the draws keep only this one's dependence."
        )
    return notes


def enumeration_notes(engine: Engine) -> list[str]:
    if not engine.scheme.enumerated or engine.n_units >= 10:
        return []
    note = (
        f"Only {engine.scheme.reps} sign patterns exist. Those that reproduce the sample are not "
        f"counted, so a p-value can be too small by {2 / engine.scheme.reps:.2g}. wild='webb' "
        "gives more patterns."
    )
    if engine.n_units < 5:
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
