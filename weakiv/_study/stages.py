"""The regressions that go with an IV fit: OLS, the first stages and the reduced form."""

from dataclasses import replace

from weakiv._covariances.independent import NONROBUST, Heteroskedastic
from weakiv._estimators.fit import fit_model
from weakiv._estimators.registry import read_estimator
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._results.terms import without_levels
from weakiv._study.fits import Fits
from weakiv._study.member import Description, Member, kind_of_errors

# The regressions write out every dummy, which for thousands of judges takes gigabytes.
_MOST_INSTRUMENTS = 1000


def stages(results: IVResults) -> Fits:
    fit, sample = results._fit, results._sample
    if not fit.estimator.uses_instruments:
        raise Unavailable(
            "estimator", "OLS has no stages.", "Fit with method='tsls', whose stages include OLS."
        )
    if len(sample.instruments) > _MOST_INSTRUMENTS:
        raise Unavailable(
            "too large",
            f"A table of the stages has a row for each instrument, and there are "
            f"{len(sample.instruments):,}.",
            "Use plot_first_stage() and plot_reduced_form(), and fit('ols') for OLS.",
        )
    own = Member.of(results, label=fit.estimator.label)
    ols = Member.of(_least_squares(results), label="OLS")
    # The regressions follow any robust covariance, even one that gives no errors for OLS.
    errors = ols.description.errors
    if fit.covariance.robust:
        errors = kind_of_errors(fit.covariance.for_tests)
    model = replace(own.description, errors=errors)
    regressions = []
    for position, outcome in enumerate([*sample.endogenous, sample.outcome]):
        method = "First stage" if outcome in sample.endogenous else "Reduced form"
        several = outcome in sample.endogenous and len(sample.endogenous) > 1
        label = f"{method}, {outcome}" if several else method
        described = _on_the_instruments(model, outcome, method)
        regressions.append(Member(results._regression(position), described, label))
    return Fits._of([ols, *regressions, own])


def _least_squares(results: IVResults) -> IVResults:
    fit, covariance = results._fit, results._fit.covariance
    if covariance.only_for is not None:  # OLS takes the nearest one, which the table names
        nearest = Heteroskedastic("HC1") if covariance.robust else NONROBUST
        covariance = nearest.bound(fit.design)
    ols = fit_model(fit.design, read_estimator("ols", 1.0, None), covariance)
    return IVResults._of(results.model, ols, results.use_t)


def _on_the_instruments(fit: Description, outcome: str, method: str) -> Description:
    """statsmodels knows nothing of the absorbed effects, so the fit describes its regressions."""
    controls = {name: term for name, term in fit.terms.items() if name not in fit.endogenous}
    return replace(
        fit,
        outcome=outcome,
        method=method,
        terms=controls | {name: without_levels(name) for name in fit.instruments},
        endogenous=(),
        instruments=(),
        instrument_terms=(),
    )
