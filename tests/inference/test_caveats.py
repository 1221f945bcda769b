"""Where a conventional formula misleads, the result says so."""

import numpy as np
import pytest

from tests.samples import base_data, fit
from weakiv import IVModel, simulate


def said(output):
    return " ".join(str(output).split())


@pytest.mark.parametrize(
    ("cov", "call"),
    [
        ("HC1", lambda res: res.clr_test(form="score")),
        ("cluster", lambda res: res.ar_confidence_set(form="score")),
        ("HC1", lambda res: res.weak_iv_ks(outer_reps=0, reps=3000, rng=0)),
        ("nonrobust", lambda res: res.bootstrap("pairs", reps=9, rng=0)),
        ("nonrobust", lambda res: res.model.fit("btsls").summary()),
    ],
)
def test_many_absorbed_levels(data, cov, call):
    with pytest.warns(UserWarning, match="use up 50% of the rows"):
        found = call(fit(data, cov=cov, absorb=np.arange(200) // 2))
    assert "use up 50% of the rows" in said(found)
    assert "use up" not in said(call(fit(data, cov=cov)))


def test_the_remedies_for_many_levels_hold_their_size():
    pairs, rejected = np.arange(200) // 2, []
    for seed in range(200):
        model = IVModel.from_formula("y ~ w + [x ~ z1 + z2]", base_data(seed=seed), absorb=pairs)
        nested = model.fit(cov_type="cluster", cov_kwds={"groups": pairs})
        tests = (
            model.fit(cov_type="HC1").ar_test(1, form="wald"),
            model.fit(cov_type="HC1").clr_test(1),
            model.fit(cov_type="HC1").overid_test(),
            model.fit().overid_test("basmann"),
            model.fit().overid_test("sargan"),
            nested.ar_test(1),
        )
        rejected.append([test.pvalue < 0.05 for test in tests])
    assert (np.mean(rejected, axis=0) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)).all()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_tsls_with_two_weak_instruments_is_flagged_under_any_covariance(card, cov_type):
    model = IVModel.from_formula(
        "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]", card
    )
    assert "Do not trust the Wald interval" in said(model.fit(cov_type=cov_type).summary())


def test_very_few_clusters():
    data = base_data(strength=5).assign(g=lambda frame: frame.g % 3)
    res = fit(data, "y ~ w + [x ~ z1]", cov="cluster")
    assert res.ar_confidence_set().kind == "real line"
    assert "can reject nothing" in said(res.ar_confidence_set())
    assert "With 3 clusters" in said(res.tf_confidence_set())
    with pytest.warns(UserWarning, match="too small by 0.25"):
        res.bootstrap()
    with pytest.warns(UserWarning, match="too small by 0.25"):
        fit(data, cov="cluster").overid_test(bootstrap="F1-ER")


def test_a_variance_of_rounding_error_is_not_a_number(data):
    data = data.assign(g=data.g % 2, x=data.x + data.g % 2)
    with pytest.warns(UserWarning, match="scores cancel"):
        res = fit(data, "y ~ [x ~ g]", cov="cluster")
    first = res.first_stage()
    assert np.isnan([res.bse["x"], first.table.f["x"], first.effective_f]).all()
    assert "e+2" not in said(res.summary())
    with pytest.raises(ValueError, match="singular"):
        res.tf_confidence_set()


def test_a_negative_variance_is_named():
    model = IVModel.from_formula("y ~ w + [x ~ z1 + z2]", base_data())
    with pytest.warns(UserWarning, match="negative variances"):
        res = model.fit("kclass", kappa=3)
    with pytest.raises(ValueError, match="no positive variance"):
        res.conditional_wald_test()
    assert "no positive variance" in said(res.bootstrap(reps=99, rng=0))
    design = simulate.Design(100, 10, a=1, rho=0.5)
    with pytest.warns(UserWarning, match="no positive variance"):
        assert simulate.coverage(design, sets="wald_btsls", reps=500, rng=0)["empty"][0] == 0
    with pytest.warns(UserWarning, match="no positive variance"):
        simulate.rejection_rates(design, estimator="btsls", reps=500, rng=0)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_joint_tests_settle_as_beta0_grows(data, cov):
    res = fit(data, "y ~ w + [x + x2 ~ z1 + z2 + z3 + z4]", cov=cov)
    for test in (res.ar_test, res.k_test, res.clr_test)[: 2 if cov == "HC1" else 3]:
        assert tuple(test([1e30, 0])) == pytest.approx(tuple(test([1e9, 0])), rel=1e-6)
