"""The robust first-stage statistics, against dense versions."""

import pytest
from numpy.testing import assert_allclose

from tests.reference import adjusted, diagnostics
from tests.samples import VARIANTS, dense, fit

INSTRUMENTS = ("z1", "z2", "z3", "z4")


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("cov", ["HC0", "HC3", "cluster", "HAC"])
@pytest.mark.parametrize("endogenous", [("x",), ("x", "x2")])
def test_robust_diagnostics_equal_the_textbook(data, endogenous, cov, variant):
    formula = f"y ~ w + [{' + '.join(endogenous)} ~ {' + '.join(INSTRUMENTS)}]"
    first = fit(data, formula, cov=cov, **variant).first_stage()
    d = dense(data, cov, endogenous, INSTRUMENTS, **variant)
    found = first.rank_test.statistic / adjusted.crowding_factor(d), first.kleibergen_paap_f
    assert_allclose(found, diagnostics.kleibergen_paap(d), rtol=1e-8)
    assert_allclose(first.table.sw_f, diagnostics.sanderson_windmeijer(d), rtol=1e-8)
    if len(endogenous) == 1:
        assert_allclose(first.effective_f, diagnostics.effective_f(d), rtol=1e-8)
