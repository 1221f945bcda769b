"""Figures that R, Stata and the papers print."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.samples import CARD, MROZ, fit
from weakiv._inference import critical_values

# Stata's copies of these data differ in the seventh digit of lwage.
STATA = 1e-5


def test_card_estimates_from_r_ivmodel(card):
    published = {
        "tsls": (0.1570593700235, 0.05257824168151),
        "liml": (0.1640277561009, 0.05549507021363),
        "fuller": (0.1582588323208, 0.05307891926780),
    }
    for method, expected in published.items():
        res = fit(card, CARD, method)
        assert_allclose((res.params["educ"], res.bse["educ"]), expected, rtol=1e-10)
    assert_allclose(fit(card, CARD, "liml").kappa, 1.00040942732, rtol=1e-11)
    assert_allclose(fit(card, CARD, cov="HC0").bse["educ"], 0.05241269503791, rtol=1e-10)


def test_card_tests_and_sets_from_r_ivmodel(card):
    res = fit(card, CARD)
    assert_allclose(tuple(res.ar_test()), (5.24393512598, 0.00532805613556), rtol=1e-10)
    assert_allclose(tuple(res.clr_test()), (9.26245429367, 0.00346295807184), rtol=1e-10)
    assert_allclose(res.ar_confidence_set().intervals, [(0.0536002610089, 0.3619807912546)], 1e-10)
    assert_allclose(res.clr_confidence_set().intervals, [(0.062120, 0.336181)], atol=5e-7)
    rays = fit(card, CARD.replace(" + nearc4", "")).ar_confidence_set()
    assert_allclose(rays.intervals, [(-np.inf, -0.677642983497), (0.052135174265, np.inf)], 1e-10)


def test_card_k_set_from_ivmodels(card):
    expected = [(-0.551286, -0.219698), (0.060918, 0.339639)]
    assert_allclose(fit(card, CARD).k_confidence_set().intervals, expected, atol=5e-7)


def test_card_diagnostics_from_r_ivreg_and_gretl(card):
    res = fit(card, CARD)
    assert_allclose(res.first_stage().table.f, 7.89309591120, rtol=1e-10)
    assert_allclose(res.overid_test().statistic, 1.24815343354, rtol=1e-10)
    assert_allclose(res.exogeneity_test().statistic, 2.92564491439, rtol=1e-10)
    assert_allclose(fit(card, CARD, "liml").overid_test().statistic, 1.23212, atol=5e-6)


def test_card_robust_figures_from_stata_ivreg2(card):
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
    published = {
        "tsls": (0.2403153, 0.04025144),
        "liml": (0.2482702, 0.04305288),
        "fuller": (0.2438040, 0.04146748),
    }
    for method, expected in published.items():
        res = fit(card, formula, method, "HC0")
        assert_allclose((res.params["educ"], res.bse["educ"]), expected, rtol=STATA)
    first = res.first_stage()
    assert_allclose(res.overid_test().statistic, 1.864712, rtol=STATA)
    assert_allclose(
        (first.rank_test.statistic, first.kleibergen_paap_f), (40.07919, 20.42001), STATA
    )
    assert_allclose(fit(card, formula, cov="HC1").ar_test(form="wald").statistic, 27.85141, STATA)


def test_mroz_from_stata_ivreg2(mroz):
    res, robust = fit(mroz, MROZ), fit(mroz, MROZ, cov="HC0")
    assert res.nobs == 428
    first = res.first_stage()
    assert_allclose(
        (first.cragg_donald, first.rank_test.statistic), (4.342070862428, 12.815823106842)
    )
    first = robust.first_stage()
    assert_allclose(
        (first.kleibergen_paap_f, first.rank_test.statistic), (5.021219248782, 11.230558844851)
    )
    assert_allclose([r.overid_test().statistic for r in (res, robust)], (0.701512, 0.513849), STATA)


def test_mroz_from_stata_weakivtest(mroz):
    first = fit(mroz, MROZ, cov="HC1").first_stage()
    critical = first.critical_values[[0.05, 0.10, 0.20]]
    assert_allclose(first.effective_f, 4.552, atol=5e-4)
    assert_allclose(critical.loc["effective_f_tsls"], [15.711, 9.957, 6.749], atol=5e-4)
    assert_allclose(critical.loc["effective_f_liml"], [15.406, 9.789, 6.654], atol=5e-4)


def test_mroz_score_form_from_an_independent_prototype(mroz):
    res = fit(mroz, MROZ, cov="HC1")
    found = (3 * res.ar_test().statistic, res.k_test().statistic, *res.clr_test())
    assert_allclose(found, (1.656044, 1.058191, 1.118468, 0.346226), atol=5e-7)


def test_mroz_with_two_regressors_from_stata_ivreg2(mroz):
    res = fit(mroz, "lwage ~ [educ + exper ~ age + kidslt6 + kidsge6]")
    first = res.first_stage()
    assert_allclose(first.table.sw_f, [6.6942504, 81.812373], rtol=STATA)
    found = (first.cragg_donald, first.rank_test.statistic, res.overid_test().statistic)
    assert_allclose(found, (4.463, 13.101, 1.168), atol=5e-4)
    assert (round(res.ar_test().statistic, 2), round(res.ar_test().pvalue, 4)) == (2.08, 0.1025)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instrument", "estimate", "f", "ar_set", "ks", "limits"),
    [
        ("nearc2", 0.508, 0.54, [(-np.inf, -0.175), (0.0867, np.inf)], 0.229,
         (0.094, 0.471, 0.088, 0.486)),
        ("nearc4", 0.094, 10.52, [(0.0009, 0.2550)], 0.054, (0.028, 0.094, 0.026, 0.107)),
    ],
)  # fmt: skip
def test_zhan_table_2(card, instrument, estimate, f, ar_set, ks, limits):
    res = fit(card, f"lwage ~ age + I(age**2) + black + south + smsa + [educ ~ {instrument}]")
    assert round(res.params["educ"], 3) == estimate
    assert round(res.first_stage().table.f["educ"], 2) == f
    ends = np.ravel(res.ar_confidence_set().intervals)
    # The paper's -0.1750 and 0.2550 hold three significant digits: they are -0.17487 and 0.25506.
    rounded = [round(end, 3 if abs(end) > 0.1 else 4) for end in ends.tolist()]
    assert rounded == np.ravel(ar_set).tolist()
    found = res.weak_iv_ks(rng=0)
    # The paper's KS figures carry Monte Carlo error, as ours do.
    assert_allclose(found.statistic, ks, atol=0.012)
    assert_allclose((*found.conf_int(0.10), *found.conf_int(0.05)), limits, atol=0.025)
    assert found.weak == (instrument == "nearc2")


def test_stock_and_yogo_tables():
    # Their values are simulated, and ours computed.
    size = [critical_values.stock_yogo_size(k, 0.10) for k in (1, 2, 3, 5, 10)]
    bias = [critical_values.stock_yogo_bias(k, 0.10) for k in (3, 5, 10, 30)]
    assert_allclose(size, [16.38, 19.93, 22.30, 26.87, 38.54], rtol=0.025)
    assert_allclose(bias, [9.08, 10.83, 11.49, 11.32], rtol=0.025)


def test_tf_table_of_lee_mccrary_moreira_and_porter():
    values = [critical_values.tf_critical(f, 0.05) for f in (4, 6.25, 9, 16, 49, 100)]
    assert_allclose(np.ceil(100 * np.array(values)) / 100, [18.66, 4.92, 3.65, 2.80, 2.16, 1.97])
    assert critical_values.tf_critical(3.8, 0.05) == np.inf
    assert_allclose(critical_values.tf_critical(500, 0.05), 1.959964, atol=1e-6)
