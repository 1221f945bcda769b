"""The joint test of a balance table, as the table keeps it."""

from dataclasses import dataclass

from weakiv._questions.shared.test_result import TestResult
from weakiv._refusals import Reason, Unavailable


@dataclass(frozen=True)
class Joint:
    """The test, or else the reason, cause and way out of its refusal."""

    test: TestResult | None = None
    refusal: tuple[Reason, str, str] | None = None

    def require(self) -> TestResult:
        if self.test is None:
            assert self.refusal is not None
            raise Unavailable(*self.refusal)
        return self.test
