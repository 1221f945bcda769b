"""Each combination of settings is right, or is refused where `availability` says so."""

from pathlib import Path

import pytest

from tests import combinations
from tests.availability import expected
from weakiv import Unavailable

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.mark.parametrize("cell", combinations.covering(), ids="-".join)
def test_a_cell_answers_what_it_should_and_equals_the_reference(cell):
    assert combinations.check(cell) == expected(cell)


def test_a_cell_that_is_newly_refused_fails(monkeypatch):
    def refuse(*arguments):
        raise Unavailable("data", "This is broken on purpose.", "Use nothing.")

    monkeypatch.setattr("weakiv._questions.validity.exogeneity.control_function_f", refuse)
    with pytest.raises(AssertionError, match="exogeneity"):
        test_a_cell_answers_what_it_should_and_equals_the_reference(combinations.Cell())


def test_the_manual_lists_what_is_available():
    manual = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    for table in combinations.tables():
        assert table in manual
