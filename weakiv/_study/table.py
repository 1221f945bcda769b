"""The paper's table: which figures it holds, and where they stand."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from weakiv._report import cells
from weakiv._report.cells import Cell, Number, Set
from weakiv._report.grid import Grid, Row
from weakiv._report.wording import percent
from weakiv._study.findings import Coefficient
from weakiv._study.member import CONSTANT, LEE
from weakiv._study.study import Joint, Study, differ

STAR_LEVELS = (0.10, 0.05, 0.01)
NOT_AVAILABLE = "n/a"


class TableLine(NamedTuple):
    """One kind of figure, with a cell for each fit. ``term`` is its coefficient, if it has one."""

    label: str
    cells: Sequence[Cell]
    term: str = ""


def _number(value: float, decimals: int, stars: str = "") -> Cell:
    return NOT_AVAILABLE if np.isnan(value) else Number(cells.fixed(value, decimals), stars)


def _pvalue(pvalue: float) -> Cell:
    return _number(pvalue, 3)


def _by_definition(entries: Sequence[tuple[str, Cell] | None], term: str = "") -> list[TableLine]:
    """A line for each label among the fits' entries, so that no line mixes two definitions."""
    labels = dict.fromkeys(entry[0] for entry in entries if entry)
    return [
        TableLine(
            label, [entry[1] if entry and entry[0] == label else "" for entry in entries], term
        )
        for label in labels
    ]


def _coefficient_lines(study: Study, term: str) -> list[TableLine]:
    found = [findings.coefficients.get(term) for findings in study.findings]
    # A fit that has no set says so in the row of the others.
    tests = [each.robust.test for each in found if each and each.robust and each.robust.test]
    usual_test = tests[0] if tests else "robust"

    def decimals(coefficient: Coefficient) -> int:
        return cells.decimals_for(coefficient.estimate, coefficient.std_error, study.digits)

    def estimate(coefficient: Coefficient) -> Cell:
        stars = ["*" for level in STAR_LEVELS if study.stars and coefficient.pvalue < level]
        return _number(coefficient.estimate, decimals(coefficient), "".join(stars))

    def std_error(coefficient: Coefficient) -> Cell:
        if np.isnan(coefficient.std_error):
            return NOT_AVAILABLE
        return Number(f"({cells.fixed(coefficient.std_error, decimals(coefficient))})")

    def robust_set(coefficient: Coefficient | None) -> tuple[str, Cell] | None:
        if coefficient is None or coefficient.robust is None or study.request.sets is None:
            return None
        label = f"{percent(study.request.alpha)} {coefficient.robust.test or usual_test} set"
        if coefficient.confidence_set is None:
            return label, NOT_AVAILABLE
        return label, Set(coefficient.confidence_set.intervals, decimals(coefficient))

    def line(label: str, cell: Callable[[Coefficient], Cell]) -> TableLine:
        return TableLine(label, ["" if each is None else cell(each) for each in found], term)

    lines = [line("Estimate", estimate), line("Std. error", std_error)]
    lines += _by_definition([robust_set(each) for each in found], term)
    if study.is_balance:
        lines.append(line("p-value", lambda each: _pvalue(each.pvalue)))
    return lines


def _verdict_lines(study: Study) -> list[TableLine]:
    """The F of each verdict, and its test of over-identification."""
    strengths: list[tuple[str, Cell] | None] = []
    tests: list[tuple[str, Cell] | None] = []
    for findings in study.findings:
        strength, overid = findings.verdict.strength, findings.verdict.overid
        strengths.append(None if strength is None else (strength.label, _number(strength.value, 2)))
        tests.append(None if overid is None else (overid.name, _pvalue(overid.pvalue)))
    lines = _by_definition(tests)
    if len(lines) == 1:  # the notes name the test
        lines = [lines[0]._replace(label="Over-id. p-value")]
    else:
        lines = [line._replace(label=f"Over-id. p-value ({line.label})") for line in lines]
    return _by_definition(strengths) + lines


def _size_lines(study: Study) -> list[TableLine]:
    descriptions = study.descriptions
    lines = [TableLine("Observations", [cells.count(each.nobs) for each in descriptions])]
    clusters = [" and ".join(map(cells.count, each.clusters)) for each in descriptions]
    if any(clusters):
        lines.append(TableLine("Clusters", clusters))
    if differ(errors := [each.errors for each in descriptions]):
        lines.append(TableLine("Standard errors", [errors_label(study, each) for each in errors]))
    return lines


def errors_label(study: Study, errors: str) -> str:
    """The kind of standard errors, with the user's labels for the clusters."""
    if errors.endswith(LEE):
        return errors_label(study, errors.removesuffix(LEE)) + LEE
    kind, by, ways = errors.partition(" by ")
    return kind + by + " and ".join(map(study.shown, ways.split(" and "))) if by else errors


def controls_and_effects(study: Study) -> tuple[list[list[str]], list[list[str]]]:
    """For each fit, the labels of the controls that the table does not show, and of the effects."""
    absorbed = {name for each in study.descriptions for name in each.effects}
    # Dummies are the same control as the effect that another fit absorbs.
    as_effects = {f"C({name})": name for name in absorbed}
    kept, not_controls = set(study.request.terms), {CONSTANT, *_terms_with_a_role(study)}
    controls, effects = [], []
    for each in study.descriptions:
        hidden = dict.fromkeys(term for name, term in each.terms.items() if name not in kept)
        terms = [term for term in hidden if term not in not_controls]
        controls.append([study.shown(term) for term in terms if term not in as_effects])
        names = [*(as_effects[term] for term in terms if term in as_effects), *each.effects]
        effects.append([f"{study.shown(name)} effects" for name in names])
    return controls, effects


def _terms_with_a_role(study: Study) -> set[str]:
    """The endogenous terms, and the instruments that a first stage holds."""
    endogenous = {each.terms[name] for each in study.descriptions for name in each.endogenous}
    controls = {
        term for each in study.descriptions if each.endogenous for term in each.terms.values()
    }
    instruments = {term for each in study.descriptions for term in each.instrument_terms}
    return endogenous | (instruments - controls)


def _yes_or_no(has: Sequence[Sequence[str] | None]) -> list[TableLine]:
    """A line for each item that only some of the fits have. None leaves a fit's cell blank."""
    lines = []
    owned = [None if items is None else set(items) for items in has]
    for item in dict.fromkeys(item for items in has for item in items or ()):
        answers = ["" if items is None else "Yes" if item in items else "No" for items in owned]
        if "No" in answers:
            lines.append(TableLine(item, answers))
    return lines


def _model_lines(study: Study) -> list[TableLine]:
    """What the models differ in."""
    instruments, others = [], []
    for each in study.descriptions:
        names = [f"Instrument: {study.shown(term)}" for term in each.instrument_terms]
        instruments.append(names or None)
        has = {
            study.shown(CONSTANT): bool(each.effects) or CONSTANT in each.terms.values(),
            "Weighted": each.weighted,
        }
        others.append([label for label, answer in has.items() if answer])
    kinds: list[Sequence[Sequence[str] | None]] = [
        *controls_and_effects(study),
        instruments,
        others,
    ]
    lines = [line for has in kinds for line in _yes_or_no(has)]
    shown = set(map(study.shown, study.request.terms))
    return [line for line in lines if line.label not in shown]


def _column_for_each_fit(study: Study) -> Grid:
    estimates = []
    for term in study.request.terms:
        estimate, std_error, *sets = _coefficient_lines(study, term)
        estimates += [Row(study.shown(term), estimate.cells), Row("", std_error.cells, True)]
        estimates += [Row(line.label, line.cells, is_detail=True) for line in sets]
    statistics = _verdict_lines(study) + _size_lines(study)
    sections = [estimates]
    for lines in (_model_lines(study), statistics):
        if lines:
            sections.append([Row(line.label, line.cells) for line in lines])
    spanning = [[study.shown(each.outcome) for each in study.descriptions]]
    if any(groups := [study.shown_group(member) for member in study.members]):
        spanning.insert(0, groups)
    return Grid([*spanning, *_titles(study), study.references], sections, len(spanning))


def _titles(study: Study) -> list[list[str]]:
    """The rows of headings that hold the users' labels, and the methods."""
    titles = [study.shown(m.label) if m.is_titled else "" for m in study.members]
    methods = [study.shown(each.method) for each in study.descriptions]
    if not any(titles):
        return [methods]
    # A label such as "OLS" says the method already.
    if all(method in title for title, method in zip(titles, methods, strict=True)):
        return [titles]
    return [titles, methods]


def _row_for_each_fit(study: Study) -> Grid:
    distinctions = study.distinctions.items()
    lines = [TableLine(label, texts) for label, texts in distinctions if texts != study.references]
    for term in study.request.terms:
        lines += _coefficient_lines(study, term)
    lines += _verdict_lines(study) + _size_lines(study)
    headings = [[study.shown(line.term) for line in lines], [line.label for line in lines]]
    rows = [
        Row(reference, [line.cells[position] for line in lines])
        for position, reference in enumerate(study.references)
    ]
    series = zip(rows, study.series, strict=True)
    sections = [[row for row, _ in run] for _, run in groupby(series, key=lambda pair: pair[1])]
    if study.joint is not None:
        sections += _joint_section(study.joint, lines, study.descriptions[0].endogenous)
    return Grid(headings, sections, 1, corner="Horizon" if study.is_projection else "Outcome")


def _joint_section(
    joint: Joint, lines: Sequence[TableLine], terms: Sequence[str]
) -> list[list[Row]]:
    """The joint test's p-value stands under those of the first endogenous regressor shown."""
    for position, line in enumerate(lines):
        if line.label == "p-value" and line.term in terms:
            row: list[Cell] = [""] * len(lines)
            row[position] = _pvalue(np.nan if joint.test is None else joint.test.pvalue)
            return [[Row("Joint test", row)]]
    return []


def lay_out(study: Study) -> Grid:
    if study.has_a_row_for_each_fit:
        return _row_for_each_fit(study)
    return _column_for_each_fit(study)
