"""The picture of a study: which estimates it holds, and what they are called."""

from typing import TYPE_CHECKING

from weakiv._report import estimate_plots
from weakiv._report.estimate_plots import Legend, Point
from weakiv._report.wording import percent
from weakiv._study.findings import Findings
from weakiv._study.study import Study, differ

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _point(findings: Findings, term: str) -> Point:
    coefficient, doubt = findings.coefficients[term], ""
    found = coefficient.confidence_set
    if coefficient.robust is not None and found is None:
        doubt = "no robust set is available"
    elif coefficient.robust is not None and findings.verdict.disagree:
        doubt = "the instruments disagree"
    pieces = None if found is None else found.intervals
    return Point(coefficient.estimate, coefficient.wald_interval, pieces, doubt)


def _legend(study: Study) -> Legend:
    tests = dict.fromkeys(found.test for found in study.sets)
    level = percent(study.request.alpha)
    return Legend(f"{level} {' or '.join(tests)} set", f"{level} Wald interval")


def _words(study: Study) -> list[list[str]]:
    """For each member, the words that set it apart from the others."""
    varying = study.distinctions.values()
    words = [[texts[j] for texts in varying if texts[j]] for j in range(len(study.members))]
    return [list(dict.fromkeys(own)) for own in words]  # a group may be named after its method


def _forest(study: Study, ax: "Axes | None") -> "Figure":
    names = []
    for member, number, words in zip(study.members, study.references, _words(study), strict=True):
        numbered = f"{number} {', '.join(words)}".strip()
        names.append(numbered if member.label is None else member.label)
    terms, labels, points = study.request.terms, [], []
    for term in terms:
        for name, findings in zip(names, study.findings, strict=True):
            if term in findings.coefficients:
                labels.append(f"{term}: {name}" if len(terms) > 1 else str(name))
                points.append(_point(findings, term))
    title = f"coefficient of {terms[0]}" if len(terms) == 1 else "coefficient"
    return estimate_plots.forest(labels, points, title, _legend(study), ax)


def _response(study: Study, ax: "Axes | None") -> "Figure":
    members, terms, series = study.members, study.request.terms, study.series
    paths: dict[str, dict[int, Point]] = {}
    for member, findings, number, words in zip(
        members, study.findings, series, _words(study), strict=True
    ):
        for term in findings.coefficients:
            parts = [term, *words] if len(terms) > 1 else words
            name = f"({number + 1}) {', '.join(parts)}" if differ(series) else ", ".join(parts)
            paths.setdefault(name, {})[member.horizon or 0] = _point(findings, term)
    title = "cumulative response" if all(member.cumulative for member in members) else "response"
    if "Outcome" not in study.distinctions:
        title += f" of {members[0].description.outcome}"
    if len(terms) == 1:
        title += f" to {terms[0]}"
    return estimate_plots.response(paths, title, _legend(study), ax)


def draw(study: Study, ax: "Axes | None") -> "Figure":
    return _response(study, ax) if study.is_projection else _forest(study, ax)
