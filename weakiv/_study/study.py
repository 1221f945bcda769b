"""The fits with their findings, from which the table, its notes, the frame and the plot come."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._questions.shared.test_result import TestResult
from weakiv._refusals import Reason, Unavailable
from weakiv._study.findings import Coefficient, Findings, Request, Robust
from weakiv._study.member import Description, Member


@dataclass(frozen=True)
class Joint:
    """The joint test of a balance table, or else the reason, cause and way out of its refusal."""

    test: TestResult | None = None
    refusal: tuple[Reason, str, str] | None = None

    def require(self) -> TestResult:
        if self.test is None:
            assert self.refusal is not None
            raise Unavailable(*self.refusal)
        return self.test


@dataclass(frozen=True)
class Study:
    """The fits with their findings, and how the user wants them written."""

    members: Sequence[Member]
    findings: Sequence[Findings]
    request: Request
    joint: Joint | None
    labels: Mapping[Any, Any] = field(default_factory=dict)
    digits: int = 3
    stars: bool = False

    @property
    def descriptions(self) -> list[Description]:
        return [member.description for member in self.members]

    @property
    def coefficients(self) -> list[Coefficient]:
        return [each for found in self.findings for each in found.coefficients.values()]

    @property
    def robust_answers(self) -> list[Robust]:
        """The test and the set of each instrumented coefficient, or their refusal."""
        return [each.robust for each in self.coefficients if each.robust is not None]

    @property
    def sets(self) -> list[ConfidenceSet]:
        return [a.confidence_set for a in self.robust_answers if a.confidence_set is not None]

    @property
    def is_projection(self) -> bool:
        return all(member.horizon is not None for member in self.members)

    @property
    def is_balance(self) -> bool:
        return self.joint is not None

    @property
    def has_a_row_for_each_fit(self) -> bool:
        return self.is_projection or self.is_balance

    def shown(self, name: Any) -> str:
        """The user's label for a name, or else the name."""
        return str(self.labels.get(name, name))

    def shown_group(self, member: Member) -> str:
        """A subsample such as "south = 1" takes its own label, or else that of its column."""
        if member.group in self.labels:
            return self.shown(member.group)
        column, equals, value = member.group.partition(" = ")
        return self.shown(column) + equals + value

    @property
    def references(self) -> list[str]:
        """What the table calls each fit: its horizon, its variable or its number."""
        if self.is_projection:
            return [str(member.horizon) for member in self.members]
        if self.is_balance:
            return [self.shown(each.outcome) for each in self.descriptions]
        return [f"({position})" for position in range(1, len(self.members) + 1)]

    @property
    def distinctions(self) -> dict[str, list[str]]:
        """Each fit's group, outcome and method, as far as the fits differ in them."""
        kinds = {
            "Group": [self.shown_group(member) for member in self.members],
            "Outcome": [self.shown(each.outcome) for each in self.descriptions],
            "Method": [self.shown(each.method) for each in self.descriptions],
        }
        return {kind: texts for kind, texts in kinds.items() if differ(texts)}

    @property
    def series(self) -> list[int]:
        """Which projection each member belongs to. Another starts when a horizon comes again."""
        series, current = [], 0
        seen: set[int | None] = set()
        for member in self.members:
            if member.horizon is not None and member.horizon in seen:
                current, seen = current + 1, set()
            seen.add(member.horizon)
            series.append(current)
        return series


def differ(values: Sequence[Any]) -> bool:
    return len(set(values)) > 1
