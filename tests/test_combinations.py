"""Each combination of settings is right or is refused with a way out."""

from pathlib import Path

import pytest

from tests import combinations

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.mark.parametrize("cell", combinations.covering(), ids="-".join)
def test_a_cell_equals_the_reference_or_is_refused(cell):
    answered = combinations.check(cell)
    assert not answered or {"estimates", "tests", "reports"} <= answered


def test_the_manual_lists_what_is_available():
    manual = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    for table in combinations.tables():
        assert table in manual
