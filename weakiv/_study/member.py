"""One fit of a study, and what a table says about its model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from weakiv._covariances.base import Covariance
from weakiv._results.results import IVResults
from weakiv._results.terms import terms_of, without_levels
from weakiv._study import statsmodels_copies

CONSTANT = "Intercept"
LEE = ", Lee"  # this follows the kind of standard errors if they allow for effects that differ
_OF_STATSMODELS = ("params", "bse", "pvalues", "conf_int", "model")


@dataclass(frozen=True)
class Description:
    """The model behind a fit, in the same words whichever package fitted it."""

    outcome: str
    method: str
    errors: str  # the kind of standard errors
    nobs: int
    clusters: tuple[int, ...] = ()
    terms: Mapping[str, str] = field(default_factory=dict)  # the term of each coefficient
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()  # the excluded ones, by column
    instrument_terms: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    weighted: bool = False


@dataclass(frozen=True)
class Member:
    """A fit and its place in a study. With no ``label``, it goes by its position."""

    results: Any
    description: Description
    label: Hashable | None = None
    is_titled: bool = False  # whether the user chose the label, which then heads the column
    group: str = ""  # the subsample
    horizon: int | None = None
    cumulative: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, results: Any, **place: Any) -> "Member":
        return cls(results, describe(results), **place)

    @property
    def is_ours(self) -> bool:
        return isinstance(self.results, IVResults)

    def without_rows(self) -> "Member":
        if self.is_ours:
            return replace(self, results=self.results._without_rows())
        return replace(self, results=statsmodels_copies.without_rows(self.results))


def describe(results: Any) -> Description:
    if isinstance(results, IVResults):
        return _describe_ours(results)
    if all(hasattr(results, name) for name in _OF_STATSMODELS) and np.ndim(results.params) == 1:
        return _describe_statsmodels(results)
    hint = ""
    if hasattr(results, "fit"):
        hint = " Call its fit() first."
    elif hasattr(results, "draws") and hasattr(results, "confidence_set"):
        hint = " For a bootstrap's sets, pass the fit and use summary(sets='bootstrap')."
    raise ValueError(
        "A member must be a fit of one equation by weakiv or statsmodels, not "
        f"{type(results).__name__}.{hint}"
    )


def kind_of_errors(covariance: Covariance) -> str:
    ways = covariance.options.get("ways")
    if not ways:
        return covariance.label
    kind = "clustered" if covariance.name == "cluster" else covariance.name
    # Clusters that came as a bare array are named after their keyword.
    return kind if "groups" in ways else f"{kind} by {' and '.join(ways)}"


def _describe_ours(results: IVResults) -> Description:
    fit, sample = results._fit, results._sample
    instruments = sample.instruments if fit.estimator.uses_instruments else ()
    is_clustered = "ways" in fit.covariance.options
    return Description(
        outcome=sample.outcome,
        method=fit.estimator.label,
        errors=kind_of_errors(fit.covariance) + (LEE if fit.estimator.heterogeneous else ""),
        nobs=int(results.nobs),
        clusters=tuple(map(int, fit.covariance.n_groups)) if is_clustered else (),
        terms=_term_of_each(sample.regressors, terms_of(sample, sample.regressors)),
        endogenous=sample.endogenous,
        instruments=instruments,
        instrument_terms=tuple(dict.fromkeys(map(without_levels, instruments))),
        effects=tuple(effect.name for effect in sample.effects),
        weighted=sample.weights is not None,
    )


def _term_of_each(names: Sequence[str], terms: Sequence[str]) -> dict[str, str]:
    """The constant has one name, whether it came from a formula or from ``add_constant``."""
    return {n: CONSTANT if term == "const" else term for n, term in zip(names, terms, strict=True)}


def coefficient_names(results: Any) -> list[str]:
    """Some models of statsmodels estimate more than a coefficient for each regressor."""
    names = getattr(results.params, "index", results.model.exog_names)
    return [str(name) for name in names]


def _describe_statsmodels(results: Any) -> Description:
    model, names = results.model, coefficient_names(results)
    terms = {name: name for name in names}
    coding: Any = getattr(model.data, "model_spec", None)
    if coding is None:  # as before statsmodels 0.15
        coding = getattr(model.data, "design_info", None)
    for term, columns in getattr(coding, "term_name_slices", {}).items():
        terms |= dict.fromkeys(coding.column_names[columns], term)
    cov_type = getattr(results, "cov_type", "nonrobust")
    groups = getattr(results, "n_groups", ()) if cov_type == "cluster" else ()
    weights = getattr(model, "weights", None) if type(model).__name__ == "WLS" else None
    return Description(
        outcome=str(model.endog_names),
        method=type(model).__name__,
        errors=_statsmodels_errors(cov_type, getattr(results, "cov_kwds", None) or {}),
        nobs=int(getattr(results, "nobs", None) or len(model.endog)),
        clusters=tuple(map(int, np.atleast_1d(groups))),
        terms=_term_of_each(names, [terms[name] for name in names]),
        weighted=weights is not None and bool(np.ptp(weights) > 0),
    )


def _statsmodels_errors(cov_type: str, cov_kwds: Mapping[str, Any]) -> str:
    if cov_type == "cluster":
        return "clustered"
    if "maxlags" in cov_kwds:
        return f"{cov_type} ({cov_kwds['maxlags']} lags)"
    return cov_type
