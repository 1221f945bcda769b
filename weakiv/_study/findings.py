"""The figures that a study reports for each fit. The fit's verdict decides which they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._questions.summary.verdict import TEST_NAMES, Verdict, verdict
from weakiv._refusals import Reason, Unavailable
from weakiv._report.wording import listing
from weakiv._results.results import IVResults
from weakiv._study.member import Member, coefficient_names


class Request(NamedTuple):
    """What the user asked for."""

    terms: Sequence[str]
    alpha: float
    sets: str | None
    rng: Any


class Robust(NamedTuple):
    """A test of a zero coefficient that holds with weak instruments, and its set."""

    test: str = ""
    pvalue: float = np.nan
    confidence_set: ConfidenceSet | None = None
    # If there is no test, these say why, as a refusal does.
    cause: str = ""
    reason: Reason = "data"


class Coefficient(NamedTuple):
    estimate: float
    std_error: float
    wald_pvalue: float
    wald_interval: tuple[float, float]
    robust: Robust | None = None
    is_cancelled: bool = False  # whether the fit removes most of its standard error's variance

    @property
    def pvalue(self) -> float:
        """A refused test gives NaN, and not Wald's p-value in its place."""
        return self.wald_pvalue if self.robust is None else self.robust.pvalue

    @property
    def confidence_set(self) -> ConfidenceSet | None:
        return None if self.robust is None else self.robust.confidence_set


@dataclass(frozen=True)
class Findings:
    """The kept coefficients that a fit has, and its verdict, which is empty unless it is IV."""

    coefficients: dict[str, Coefficient]
    verdict: Verdict


def kept_terms(members: Sequence[Member], keep: Any) -> list[str]:
    """The coefficients to show. The name of a factor stands for all its dummies."""
    terms = {name: term for member in members for name, term in member.description.terms.items()}
    if keep is None:
        return _terms_of_interest(members)
    if isinstance(keep, str) and keep == "all" and keep not in terms:
        return list(dict.fromkeys([*_terms_of_interest(members), *terms]))
    wanted = list(keep) if pd.api.types.is_list_like(keep) else [keep]
    kept = []
    for each in wanted or [None]:
        found = [
            name for name, term in terms.items() if isinstance(each, str) and each in (name, term)
        ]
        if not found:
            raise ValueError(
                f"keep must name coefficients, or be 'all', and no fit has {each!r}. They have "
                f"{listing(list(terms), most=20)}."
            )
        kept += found
    return list(dict.fromkeys(kept))


def _terms_of_interest(members: Sequence[Member]) -> list[str]:
    """The endogenous regressors. A fit with none, as a first stage is, shows the instruments."""
    descriptions = [member.description for member in members]
    endogenous = [name for each in descriptions for name in each.endogenous]
    instruments = {name for each in descriptions for name in each.instruments}
    kept = dict.fromkeys(endogenous)
    for each in descriptions:
        if not each.terms.keys() & endogenous:
            own_instruments = [name for name in each.terms if name in instruments]
            kept |= dict.fromkeys(own_instruments or each.terms)
    return list(kept)


def _recommended(found: Verdict, name: str) -> Robust:
    if found.test is None:
        cause = found.refusal.cause if found.refusal else " ".join(found.left_out)
        return Robust(cause=cause)
    finding = found.findings[name]
    return Robust(TEST_NAMES[found.test], finding.test.pvalue, finding.set)


def bootstrap_set(draws: BootstrapResults, alpha: float) -> Robust:
    """A bootstrap's default test, and its set."""
    try:
        found = draws.confidence_set(alpha)
    except Unavailable as refusal:
        return Robust(cause=refusal.cause, reason=refusal.reason)
    return Robust(found.test.removeprefix(f"{draws.method} "), draws.pvalue, found)


def _bootstrapped(results: IVResults, name: str, request: Request) -> Robust:
    try:
        draws = results.bootstrap(beta0={name: 0}, rng=request.rng)
    except Unavailable as refusal:
        return Robust(cause=refusal.cause, reason=refusal.reason)
    return bootstrap_set(draws, request.alpha)


def _cancelled(results: IVResults) -> set[str]:
    names = (*results._sample.controls, *results._sample.endogenous)
    return {names[position] for position in results._fit.cancelled}


def findings_of(member: Member, request: Request) -> Findings:
    results, names = member.results, coefficient_names(member.results)
    found, instrumented = Verdict(), ()
    if member.is_ours and results._fit.estimator.uses_instruments:
        found = verdict(results._fit, results._sample, request.alpha)
        instrumented = results._sample.endogenous
    estimates, errors = np.asarray(results.params), np.asarray(results.bse)
    pvalues, limits = np.asarray(results.pvalues), np.asarray(results.conf_int(request.alpha))
    cancelled = _cancelled(results) if member.is_ours else set()
    coefficients = {}
    for name in request.terms:
        if name not in member.description.terms:
            continue
        robust, j = None, names.index(name)
        if name in instrumented and request.sets == "bootstrap":
            robust = _bootstrapped(results, name, request)
        elif name in instrumented:
            robust = _recommended(found, name)
        interval = float(limits[j, 0]), float(limits[j, 1])
        coefficients[name] = Coefficient(
            float(estimates[j]),
            float(errors[j]),
            float(pvalues[j]),
            interval,
            robust,
            name in cancelled,
        )
    return Findings(coefficients, found)
