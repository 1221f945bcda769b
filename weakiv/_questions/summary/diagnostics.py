"""The tables and notes under a summary's coefficients, which lay out the verdict."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from scipy import special

from weakiv._estimators.fit import Fit
from weakiv._inputs.sample import Sample
from weakiv._questions.coefficients import jackknife
from weakiv._questions.coefficients.coefficient import coefficient_test
from weakiv._questions.coefficients.sets import small_products
from weakiv._questions.shared import common, weakness
from weakiv._questions.shared.forms import default_form, effective_clusters
from weakiv._questions.summary.error_notes import error_notes
from weakiv._questions.summary.verdict import (
    TEST_NAMES,
    Reported,
    Verdict,
    candidate_tests,
    find,
    verdict,
)
from weakiv._refusals import Unavailable
from weakiv._report import tables, wording

_FEW_EFFECTIVE_CLUSTERS = 50
# With more regressors than this, rows for each would not fit on one screen.
_FEW_REGRESSORS = 4


class _Sheet:
    """Gathers the rows and the notes."""

    def __init__(self) -> None:
        self.rows: list[list[str]] = []
        self.notes: list[str] = []
        self._refusals: dict[tuple[str, str], str] = {}

    def add(self, label: str, statistic: float, pvalue: float = np.nan, shown: str = "") -> None:
        """Add a row. Each further piece of the set ``shown`` takes a line of its own."""
        first, *others = shown.split(" U ")
        probability = "" if np.isnan(pvalue) else wording.probability(pvalue)
        self.rows.append([label, wording.number(statistic), probability, first])
        self.rows += [["", "", "", f"U {piece}"] for piece in others]

    def add_finding(self, label: str, finding: Reported) -> None:
        statistic, pvalue = finding.test
        self.add(label, statistic, pvalue, wording.intervals(finding.set.intervals))

    def refuse(self, label: str, refusal: Unavailable) -> None:
        """Add an empty row. Refusals that have one remedy share one note."""
        self.add(label, np.nan)
        self._refusals[refusal.reason, refusal.way_out] = str(refusal)

    @property
    def refusals(self) -> list[str]:
        return list(self._refusals.values())


def _label(test: str, name: str) -> str:
    written = TEST_NAMES[test]
    return f"{written[0].upper()}{written[1:]}, {name} = 0"


def _add_strength(sheet: _Sheet, fit: Fit, names: Sequence[str]) -> None:
    """These rows hold whichever statistic the verdict has judged."""
    moments, covariance = fit.moments, fit.covariance
    if len(names) == 1:
        f = weakness.first_stage_f(fit)[0]
        pvalue = special.fdtrc(moments.n_instruments, covariance.df(moments.df_resid), f)
        sheet.add("First-stage F", f, pvalue)
        if covariance.robust and not np.isnan(effective := weakness.effective_f(fit)):
            sheet.add("Effective F", effective)
        return
    conditional = weakness.sanderson_windmeijer_f(fit)
    if len(names) > _FEW_REGRESSORS:
        sheet.add("Lowest Sanderson-Windmeijer F", conditional.min())
    else:
        for name, f in zip(names, conditional, strict=True):
            sheet.add(f"Sanderson-Windmeijer F, {name}", f)
        joint = weakness.kleibergen_paap_f(fit)
        sheet.add("Kleibergen-Paap F" if covariance.robust else "Cragg-Donald F", joint)
    sheet.add("Lewis-Mertens g_min", weakness.g_min(fit))


def _add_joint_tests(sheet: _Sheet, fit: Fit, sample: Sample) -> None:
    # With as many instruments as regressors, K is AR.
    with_k = fit.covariance.robust and fit.moments.n_restrictions
    for test in ("ar", "k") if with_k else ("ar",):
        label = f"Joint {test.upper()}, all = 0"
        try:
            result = coefficient_test(fit, sample, test, 0, None)
        except Unavailable as refusal:
            sheet.refuse(label, refusal)
        else:
            sheet.add(label, result.statistic, result.pvalue)
            sheet.notes += result.notes


def _add_tests_of_one(
    sheet: _Sheet, fit: Fit, sample: Sample, found: Verdict, alpha: float
) -> None:
    """AR, and then CLR if it is another test. The verdict has already found one of them."""
    (name,) = sample.endogenous
    for test in reversed(candidate_tests(fit)):
        if test == found.test:
            sheet.add_finding(_label(test, name), found.findings[name])
            continue
        try:
            finding = find(fit, sample, test, name, alpha)
        except Unavailable as refusal:
            sheet.refuse(_label(test, name), refusal)
        else:
            sheet.add_finding(_label(test, name), finding)
            if not found.disagree:  # otherwise the advice covers every set
                sheet.notes += finding.set.notes


def _add_findings(sheet: _Sheet, found: Verdict, names: Sequence[str], test: str) -> None:
    """The verdict's test of each regressor, or the refusal of ``test``."""
    for name in names:
        if found.test is not None:
            sheet.add_finding(_label(found.test, name), found.findings[name])
        elif found.refusal is not None:
            sheet.refuse(_label(test, name), found.refusal)


def _paired_sets(found: Verdict, alpha: float) -> tables.Table:
    """Two regressors on each line."""
    cells = [
        (name, wording.intervals(finding.set.intervals, lambda end: wording.number(end, 3)))
        for name, finding in found.findings.items()
    ]
    half = (len(cells) + 1) // 2
    sides = zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
    heading = ["", f"{wording.percent(alpha)} {TEST_NAMES[found.test or 'ar']} set"]
    return tables.Table([(*left, *right) for left, right in sides], heading + heading, (0, 2))


def _fill_usual(sheet: _Sheet, fit: Fit, sample: Sample, found: Verdict, alpha: float) -> None:
    names = sample.endogenous
    sheet.notes += weakness.strength_notes(fit)
    _add_strength(sheet, fit, names)
    if (eta := effective_clusters(fit)) is not None and eta < _FEW_EFFECTIVE_CLUSTERS:
        sheet.rows.append(["Effective clusters", f"{eta:.1f}", "", ""])
    for label, size in fit.covariance.effective_sizes.items():
        sheet.rows.append([label, f"{size:.1f}", "", ""])
    if len(names) == 1:
        _add_tests_of_one(sheet, fit, sample, found, alpha)
    else:
        _add_joint_tests(sheet, fit, sample)
        if len(names) <= _FEW_REGRESSORS:
            _add_findings(sheet, found, names, "ar")
        elif found.refusal is not None:
            sheet.refuse("AR, each = 0", found.refusal)
    if found.overid is not None:
        name, statistic, pvalue = found.overid
        sheet.add(f"Over-identification, {name}", statistic, pvalue)


def diagnostics(fit: Fit, sample: Sample, alpha: float) -> tuple[list[tables.Table], list[str]]:
    """Return the tables that follow a summary's coefficients, and the summary's notes."""
    found, sheet, corner, closing = verdict(fit, sample, alpha), _Sheet(), "", []
    if found.by_jackknife and found.strength is not None:
        sheet.add(found.strength.label, found.strength.value)
        _add_findings(sheet, found, sample.endogenous, "jackknife")
        if found.test is not None:
            sheet.notes += jackknife.origin_notes(fit)
        closing = jackknife.pointer(fit, tests_shown=False)
    elif found.strength is not None:
        with small_products(fit):
            _fill_usual(sheet, fit, sample, found, alpha)
        if form := default_form(fit):
            corner = f"Tests in {form} form"
        closing = jackknife.pointer(fit, tests_shown=True)
    header = [corner, "statistic", "p-value", f"{wording.percent(alpha)} confidence set"]
    parts = [tables.Table(sheet.rows, header)]
    if found.findings and len(sample.endogenous) > _FEW_REGRESSORS:
        parts.append(_paired_sets(found, alpha))
    notes = [
        *found.advice,
        *error_notes(fit, sample),
        *sheet.notes,
        *(note for finding in found.findings.values() for note in finding.set.notes),
        *sheet.refusals,
        *found.left_out,
        *common.crowding_notes(fit, fit.estimator.crowding_fault),
        *closing,
        *fit.covariance.notes,
    ]
    return parts, list(dict.fromkeys(notes))
