"""The one verdict on a fit: which F to show, whether it is weak, and which test and set to report.

The summary, the tables of several fits and the plots all take this answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from weakiv._checks import FEW_SECONDS
from weakiv._estimators.fit import Fit
from weakiv._inference.jackknife import WEAK_BELOW
from weakiv._inputs.sample import Sample
from weakiv._questions.coefficients import jackknife
from weakiv._questions.coefficients.coefficient import coefficient_test
from weakiv._questions.coefficients.sets import confidence_set, small_products
from weakiv._questions.shared import common
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._questions.shared.test_result import TestResult
from weakiv._questions.shared.weakness import Strength, judge_strength
from weakiv._questions.summary import cost
from weakiv._questions.validity import overid
from weakiv._refusals import Unavailable
from weakiv._report.wording import probability

# Each test, as it is named within a sentence.
TEST_NAMES = {"ar": "AR", "clr": "CLR", "jackknife": "jackknife"}
_DISAGREE_BELOW = 0.05


class Reported(NamedTuple):
    """A test that one coefficient is zero, and the set that inverts that test."""

    test: TestResult
    set: ConfidenceSet


class Overid(NamedTuple):
    """The default test of over-identification. NaN says that its covariance is singular."""

    name: str
    statistic: float
    pvalue: float


@dataclass(frozen=True)
class Verdict:
    """After OLS every field is empty. So is any that would take more than a few seconds."""

    strength: Strength | None = None
    test: str | None = None  # a key of TEST_NAMES, if there are findings
    findings: Mapping[str, Reported] = field(default_factory=dict)  # by endogenous regressor
    overid: Overid | None = None
    refusal: Unavailable | None = None  # why there are no findings, if the tests were tried
    left_out: tuple[str, ...] = ()  # what was too slow to try, and the call that gives it
    heterogeneous: bool = False  # whether the standard errors allow for effects that differ
    by_jackknife: bool = False  # whether `strength` and the test that was tried are the jackknife's

    @property
    def weak(self) -> bool:
        return self.strength is not None and self.strength.weak

    @property
    def disagree(self) -> bool:
        """Whether the instruments point to different effects, which undoes every set."""
        if any(not finding.set.intervals for finding in self.findings.values()):
            return True
        return self.overid is not None and self.overid.pvalue < _DISAGREE_BELOW

    @property
    def trusts_wald(self) -> bool:
        unmeasured = self.strength is not None and np.isnan(self.strength.value)
        unbounded = any(not finding.set.bounded for finding in self.findings.values())
        return not (self.weak or unmeasured or unbounded)

    @property
    def advice(self) -> list[str]:
        """The notes that lead a summary. They name one set at most, and only one that is shown."""
        notes = []
        if not self.trusts_wald:
            sentences = ["Do not trust the Wald interval or its p-value."]
            if self.strength is not None and self.weak:
                sentences.insert(0, f"The instruments are weak: {self.strength.comparison}.")
            if self.test is not None and not self.disagree:
                sentences.append(f"Use the {TEST_NAMES[self.test]} set.")
            notes.append(" ".join(sentences))
        if self.disagree:
            evidence = "the AR set is empty"
            if self.overid is not None and self.overid.pvalue < _DISAGREE_BELOW:
                evidence = f"over-identification is rejected, p = {probability(self.overid.pvalue)}"
            undone, remedy = "set or interval", " Find the instruments at fault."
            if self.heterogeneous:
                undone, remedy = "set", ""
            notes.append(
                f"The instruments disagree ({evidence}), so no {undone} means what it seems to: "
                f"each assumes that all are valid and identify one effect.{remedy}"
            )
        return notes


def find(fit: Fit, sample: Sample, test: str, name: str, alpha: float) -> Reported:
    """Test that the coefficient of ``name`` is zero, and invert the test."""
    if test == "jackknife":
        found = jackknife.jackknife_confidence_set(fit, [name], alpha)
        return Reported(jackknife.jackknife_test(fit, [name], 0), found)
    result = coefficient_test(fit, sample, test, {name: 0}, None)
    return Reported(result, confidence_set(fit, sample, test, alpha, name, None))


def candidate_tests(fit: Fit) -> tuple[str, ...]:
    """The tests that give a set for each regressor, the most powerful first."""
    moments = fit.moments
    # With as many instruments as regressors, CLR is AR.
    if not moments.n_restrictions or (fit.covariance.robust and moments.n_endogenous > 1):
        return ("ar",)
    return ("clr", "ar")


def _with_findings(
    found: Verdict, fit: Fit, sample: Sample, alpha: float, tests: tuple[str, ...]
) -> Verdict:
    """Add to a verdict the first of the tests that is available, or else the last refusal."""
    refusal = None
    for test in tests:
        try:
            findings = {name: find(fit, sample, test, name, alpha) for name in sample.endogenous}
        except Unavailable as error:
            refusal = error
        else:
            return replace(found, test=test, findings=findings)
    return replace(found, refusal=refusal)


def _overid(fit: Fit) -> Overid | None:
    if not fit.moments.n_restrictions or fit.exact_fit:
        return None
    name = overid.default_statistic(fit)
    value = overid.asymptotic_overid(fit, name) if common.has_enough_clusters(fit) else np.nan
    pvalue = float(special.chdtrc(fit.moments.n_restrictions, value))
    return Overid(overid.LABELS[name], value, pvalue)


def _by_jackknife(fit: Fit, sample: Sample, alpha: float, left_out: tuple[str, ...]) -> Verdict:
    if cost.jackknife_seconds(fit) > FEW_SECONDS:
        note = (
            "The jackknife test would take long, and is left out, so nothing here checks the "
            "Wald interval. jackknife_confidence_set() does."
        )
        return Verdict(left_out=(*left_out, note))
    f = jackknife.jackknife_f(fit)
    strength = Strength("jackknife F", f, WEAK_BELOW, "Mikusheva and Sun's bound")
    found = Verdict(strength, left_out=left_out, by_jackknife=True)
    return _with_findings(found, fit, sample, alpha, ("jackknife",))


def rests_on_jackknife(fit: Fit, sample: Sample) -> bool:
    """Whether the verdict takes the jackknife's F and test. Asking costs nothing.

    It does after a jackknife estimator. It also does where AR would stall, since the
    jackknife's cost does not grow as the cube of the instruments.
    """
    if fit.estimator.leaves_out:
        return True
    return fit.estimator.uses_instruments and _stalls(fit, sample) and jackknife.applies(fit)


def _stalls(fit: Fit, sample: Sample) -> bool:
    return cost.robust_test_seconds(fit, sample) > FEW_SECONDS


def verdict(fit: Fit, sample: Sample, alpha: float = 0.05) -> Verdict:
    """Judge a fit. ``alpha`` is one less the coverage of the sets."""
    if not fit.estimator.uses_instruments:
        return Verdict()
    if fit.estimator.leaves_out:
        return _by_jackknife(fit, sample, alpha, ())
    if _stalls(fit, sample):
        note = (
            f"With {fit.moments.n_instruments:,} instruments the first-stage F and the AR test "
            "would take long, and are left out. first_stage() and ar_confidence_set() give them."
        )
        if rests_on_jackknife(fit, sample):
            return _by_jackknife(fit, sample, alpha, (note,))
        return Verdict(left_out=(f"{note} Nothing here checks the Wald interval.",))
    with small_products(fit):
        found = Verdict(judge_strength(fit, fit.estimator.like_liml), overid=_overid(fit))
        if cost.subvector_set_seconds(fit) > FEW_SECONDS:
            note = (
                "A set for each regressor would take long, so they are left out. "
                f"ar_confidence_set(name={sample.endogenous[0]!r}) gives one."
            )
            return replace(found, left_out=(note,))
        found = _with_findings(found, fit, sample, alpha, candidate_tests(fit))
    return replace(found, heterogeneous=fit.estimator.heterogeneous)
