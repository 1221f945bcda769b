"""The balance table: the fit again, with each of some prior variables as its outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv._estimators.fit import Fit
from weakiv._inputs.other_variables import Variable, read_variables
from weakiv._parallel import Runner
from weakiv._questions.coefficients import joint_outcomes
from weakiv._questions.shared.test_result import TestResult
from weakiv._questions.summary.verdict import verdict
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._shared_fits import fit_outcomes
from weakiv._study.fits import Fits
from weakiv._study.fitting import Progress, check_count
from weakiv._study.member import Description, Member, describe
from weakiv._study.study import Joint


def balance(results: IVResults, given: Any, names: Mapping[str, Any]) -> Fits:
    results._fit.design.require_rows(
        "A balance table", "List the variables as outcomes in fit_many"
    )
    described = describe(results)
    variables = read_variables(given, results._sample, names)
    check_count(len(variables), "Name fewer variables.")
    own_controls = [_controls_made_from(variable, described) for variable in variables]
    notes = ("A variable is not among the controls of its own fit.",) if any(own_controls) else ()
    fitted = {}
    with Progress(len(variables)) as work:
        for controls in dict.fromkeys(own_controls):  # those that lose the same share their work
            alike = [v for v, own in zip(variables, own_controls, strict=True) if own == controls]
            found = fit_outcomes(results, {v.name: v.values for v in alike}, controls)
            for variable in alike:
                with work.member(repr(variable.name)):
                    fitted[variable.name] = _checked(next(found), results)
                work.advance()
    members = [_member(fitted[variable.name], described, notes) for variable in variables]
    try:
        joint = Joint(_joint_test(results, variables, own_controls, members))
    except Unavailable as refusal:
        joint = Joint(refusal=(refusal.reason, refusal.cause, refusal.way_out))
    return Fits._of(members, joint)


def _controls_made_from(variable: Variable, model: Description) -> tuple[str, ...]:
    """The columns that must leave the controls when this variable is the outcome."""
    endogenous = [model.terms[name] for name in model.endogenous]
    for term in (*endogenous, *model.instrument_terms):
        if variable.is_part_of(term):
            raise ValueError(
                f"{variable.source!r} is part of the model's {term!r}, so the instruments move it "
                "by construction. Leave it out of the balance table."
            )
    return tuple(
        name
        for name, term in model.terms.items()
        if name == variable.name or variable.is_part_of(term)
    )


def _checked(member: IVResults, source: IVResults) -> IVResults:
    if source.k_constant and not member.k_constant:
        raise ValueError(
            "its dummies stand in for the model's constant, which would go with them. Fit the "
            "model with an intercept."
        )
    if member._fit.exact_fit:
        raise ValueError(
            "it is constant, or the other controls, the effects and the regressors determine it. "
            "Leave it out, or take what determines it out of the model."
        )
    return member


def _member(results: IVResults, source: Description, notes: tuple[str, ...]) -> Member:
    """A fit with fewer controls has no formula, so its source names the terms."""
    own = describe(results)
    terms = {name: source.terms.get(name, term) for name, term in own.terms.items()}
    return Member(results, replace(own, terms=terms), label=own.outcome, notes=notes)


def _joint_test(
    results: IVResults,
    variables: Sequence[Variable],
    own_controls: Sequence[Sequence[str]],
    members: Sequence[Member],
) -> TestResult:
    """The variables need one design: the rows that have them all, and controls that hold none."""
    complete = ~np.any([np.isnan(variable.values) for variable in variables], axis=0)
    controls = tuple(dict.fromkeys(name for own in own_controls for name in own))
    sample, notes = results._sample, []
    if complete.sum() <= len(sample.controls) + len(sample.instruments) + len(variables):
        cause = "There is no joint test, because too few rows have all the variables."
        raise Unavailable("data", cause, "Test fewer variables at a time.")
    # Equal scales keep the digits of the sums that the jackknife's test takes.
    outcomes = {
        variable.name: np.where(complete, variable.values, np.nan) / np.nanstd(variable.values)
        for variable in variables
    }
    common = list(fit_outcomes(results, outcomes, controls))
    if any(member.description.nobs != common[0].nobs for member in members):
        notes.append(f"The joint test uses the {common[0].nobs:,} rows that have every variable.")
    if any(set(own) != set(controls) for own in own_controls):
        notes.append("The joint test has none of the variables among its controls.")
    common = [each for each in common if not each._fit.exact_fit]
    if not common:
        cause = "There is no joint test, because no variable varies in the rows that have them all."
        raise Unavailable("data", cause, "Test fewer variables at a time.")
    common = [
        common[j] for j in joint_outcomes.independent_outcomes([each._fit for each in common])
    ]
    found = _test_of(common)
    return replace(found, notes=(*notes, *found.notes))


def _test_of(common: Sequence[IVResults]) -> TestResult:
    """The joint form of the test that each fit has: the jackknife's, or else AR."""
    first, fits = common[0], [each._fit for each in common]
    null = "every variable's coefficient is zero"
    if not verdict(first._fit, first._sample).by_jackknife:
        return joint_outcomes.stacked_test(fits, null)
    with Runner().bar(len(fits) * (len(fits) - 1) // 2, unit=" pairs") as bar:

        def fit_of_sum(one: int, other: int) -> Fit:
            bar.update()
            total = common[one]._sample.outcome_values + common[other]._sample.outcome_values
            return next(fit_outcomes(first, {"the sum of two variables": total}))._fit

        return joint_outcomes.jackknife_test(fits, fit_of_sum, null)
