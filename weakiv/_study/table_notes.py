"""The notes under the paper's table."""

import re
from collections.abc import Sequence
from itertools import groupby

from weakiv._refusals import Unavailable
from weakiv._study.study import Study, differ
from weakiv._study.table import STAR_LEVELS, controls_and_effects, errors_label

_MOST_LISTED = 10
_PERIODS = re.compile(r"(?<=, )\d+(?=\)$)")  # the 2 of lag(y, 2)
_ERRORS = {
    "nonrobust": "homoskedastic",
    **{f"HC{j}": f"robust to heteroskedasticity (HC{j})" for j in range(4)},
}
_TESTS = {
    "AR": "the Anderson-Rubin test",
    "CLR": "the conditional likelihood ratio test",
    "jackknife": "the jackknife score test",
}


def _joined(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def _shared(has: Sequence[Sequence[str]]) -> list[str]:
    """The items that every fit has."""
    common = set(has[0]).intersection(*has)
    return [item for item in dict.fromkeys(has[0]) if item in common]


def _briefly(terms: Sequence[str]) -> list[str]:
    """The terms with each run of lags as one, and with only a count of those past the first few."""
    brief = []
    for stem, run in groupby(terms, key=lambda term: _PERIODS.sub("", term)):
        names = list(run)
        periods = [int(found[0]) for name in names if (found := _PERIODS.search(name))]
        if len(periods) > 2 and periods == list(range(periods[0], periods[0] + len(names))):
            names = [f"{stem.removesuffix(')')}{periods[0]} to {periods[-1]})"]
        brief += names
    if len(brief) <= _MOST_LISTED:
        return brief
    return [*brief[: _MOST_LISTED - 2], f"{len(brief) - _MOST_LISTED + 2} more terms"]


def _where(study: Study, marks: Sequence[bool]) -> str:
    """The marked fits in words, as in "in columns (1) to (3) and (5)"."""
    if len(marks) > 2 and all(marks):
        return "at every horizon" if study.is_projection else "in every fit"
    parts, references = [], study.references
    if study.is_projection and differ(series := study.series):
        references = [f"{h} of panel {j + 1}" for h, j in zip(references, series, strict=True)]
    pairs = zip(references, marks, strict=True)
    for marked, run in groupby(pairs, key=lambda pair: pair[1]):
        names = [name for name, _ in run]
        if marked:
            is_range = len(names) > 2 and not study.is_balance
            parts += [f"{names[0]} to {names[-1]}"] if is_range else names
    if study.is_balance:
        return f"for {_joined(parts)}"
    place = "at horizon" if study.is_projection else "in column"
    return f"{place}s {_joined(parts)}" if sum(marks) > 1 else f"{place} {parts[0]}"


def _model_notes(study: Study) -> list[str]:
    """What all the models share."""
    descriptions, notes = study.descriptions, []
    if study.has_a_row_for_each_fit:
        if not differ([each.method for each in descriptions]):
            notes.append(f"The estimates are by {study.shown(descriptions[0].method)}.")
        if study.is_projection and not differ([each.outcome for each in descriptions]):
            notes.append(f"The outcome is {study.shown(descriptions[0].outcome)}.")
    notes += dict.fromkeys(note for member in study.members for note in member.notes)
    instruments = {each.instrument_terms for each in descriptions if each.instrument_terms}
    if len(instruments) == 1:
        names = list(dict.fromkeys(map(study.shown, instruments.pop())))
        subject = "instruments are" if len(names) > 1 else "instrument is"
        notes.append(f"The {subject} {_joined(_briefly(names))}.")
    controls, effects = (_shared(has) for has in controls_and_effects(study))
    if controls or effects:
        notes.append(f"Every fit controls for {_joined([*_briefly(controls), *effects])}.")
    if all(each.weighted for each in descriptions):
        notes.append("The fits are weighted.")
    return notes


def _panel_notes(study: Study) -> list[str]:
    """What sets joined projections apart, which a row for each horizon has no place for."""
    series, notes = study.series, []
    if not (study.is_projection and differ(series)):
        return []
    controls, effects = controls_and_effects(study)
    shared = {*_shared(controls), *_shared(effects)}
    instruments = [each.instrument_terms for each in study.descriptions]
    for number in dict.fromkeys(series):
        first = series.index(number)
        if own := [term for term in (*controls[first], *effects[first]) if term not in shared]:
            notes.append(f"Panel {number + 1} also controls for {_joined(_briefly(own))}.")
        if instruments[first] and differ(list(filter(None, instruments))):
            names = _briefly([study.shown(term) for term in instruments[first]])
            notes.append(f"Panel {number + 1} is instrumented by {_joined(names)}.")
        if study.descriptions[first].weighted and not all(d.weighted for d in study.descriptions):
            notes.append(f"Panel {number + 1} is weighted.")
    return notes


def _cancellation_notes(study: Study) -> list[str]:
    marks = [any(c.is_cancelled for c in each.coefficients.values()) for each in study.findings]
    if not any(marks):
        return []
    return [
        f"Some standard errors {_where(study, marks)} are far too small, because the fit itself "
        "removes most of their variance. Its own summary names them."
    ]


def _errors_note(study: Study) -> str:
    errors = [each.errors for each in study.descriptions]
    if differ(errors):
        return "Standard errors are in parentheses, and the table names their kind."
    kind = _ERRORS.get(errors[0]) or errors_label(study, errors[0])
    return f"Standard errors, in parentheses, are {kind}."


def _robust_tests(study: Study) -> list[str]:
    return list(dict.fromkeys(answer.test for answer in study.robust_answers if answer.test))


def _set_notes(study: Study) -> list[str]:
    if study.request.sets is None:
        return []
    notes = []
    for test in _robust_tests(study):
        plain = test.removeprefix("bootstrap ")
        inverted = _TESTS.get(plain, f"the {plain} test")
        how = "is valid with weak instruments"
        if plain != test:
            how = "takes its critical values from the REC bootstrap"
        notes.append(f"The {test} set inverts {inverted}, and {how}.")
    if any(not found.intervals for found in study.sets):
        notes.append("A set is empty if every value is rejected, which is no precise estimate.")
    return notes


def _unbounded_notes(study: Study) -> list[str]:
    """Say where the covariance leaves a set unbounded, and what would help."""
    if study.request.sets is None:
        return []
    faults = []
    for findings in study.findings:
        sets = [each.confidence_set for each in findings.coefficients.values()]
        own = [found._covariance_fault for found in sets if found is not None]
        faults.append(next(filter(None, own), ""))
    if not any(faults):
        return []
    return [
        f"The covariance leaves a set unbounded {_where(study, list(map(bool, faults)))}. The "
        f"first of these gives this reason: {next(filter(None, faults))}"
    ]


def _pvalue_notes(study: Study) -> list[str]:
    notes = []
    if study.stars:
        levels = [f"{'*' * count} p < {level:.2f}" for count, level in enumerate(STAR_LEVELS, 1)]
        notes.append(f"{', '.join(levels)}.")
    if not (study.stars or study.is_balance):
        return notes
    if tests := _robust_tests(study):
        rest = "" if all(each.robust for each in study.coefficients) else ", and others are Wald's"
        notes.append(
            f"The p-values of instrumented coefficients are of the {' or '.join(tests)} test{rest}."
        )
    return notes


def _verdict_notes(study: Study) -> list[str]:
    verdicts, notes = [findings.verdict for findings in study.findings], []
    if len(tests := {each.overid.name for each in verdicts if each.overid is not None}) == 1:
        notes.append(f"Over-identification is tested by the {tests.pop()} statistic.")
    if any(weak := [verdict.weak for verdict in verdicts]):
        notes.append(
            f"The instruments are weak {_where(study, weak)}, so the standard errors there are "
            "not reliable."
        )
    if any(doubtful := [not (verdict.weak or verdict.trusts_wald) for verdict in verdicts]):
        notes.append(
            f"The standard errors are not reliable {_where(study, doubtful)}, where a set is "
            "unbounded or the F is unknown."
        )
    if any(disagree := [verdict.disagree for verdict in verdicts]):
        notes.append(
            f"The instruments disagree {_where(study, disagree)}, so no set or interval there "
            "means what it seems to."
        )
    return notes


def _refusal_notes(study: Study) -> list[str]:
    """Why each missing set is missing."""
    if study.request.sets is None and not (study.stars or study.is_balance):
        return []
    causes = [
        [each.robust.cause for each in findings.coefficients.values() if each.robust is not None]
        for findings in study.findings
    ]
    return [
        f"There is no robust test or set {_where(study, [cause in own for own in causes])}. {cause}"
        for cause in dict.fromkeys(cause for own in causes for cause in own if cause)
    ]


def _joint_notes(study: Study) -> list[str]:
    if study.joint is None:
        return []
    try:
        test = study.joint.require()
    except Unavailable as refusal:
        return [str(refusal)]
    result = f"a statistic of {test.statistic:.2f} and p = {test.pvalue:.3f}"
    return [f"The joint test that {test.null} has {result}, by {test.distribution}.", *test.notes]


def table_notes(study: Study) -> list[str]:
    return [
        *_model_notes(study),
        *_panel_notes(study),
        _errors_note(study),
        *_cancellation_notes(study),
        *_set_notes(study),
        *_unbounded_notes(study),
        *_pvalue_notes(study),
        *_joint_notes(study),
        *_verdict_notes(study),
        *_refusal_notes(study),
    ]
