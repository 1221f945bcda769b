"""The tests of the coefficients and of the instruments, against the textbook."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.dependence import TWO
from tests.reference import adjusted, textbook
from tests.samples import COVARIANCES, VARIANTS, base_data, dense, fit
from weakiv._inference import clr, critical_values

FOUR = ("z1", "z2", "z3", "z4")
ROBUST = [name for name in COVARIANCES if name != "nonrobust"]


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("form", ["score", "wald"])
@pytest.mark.parametrize("beta0", [0, 1.1, -40])
def test_statistics_equal_the_textbook(data, cov, form, beta0):
    res = fit(data, "y ~ w + [x ~ z1 + z2 + z3]", cov=cov, weights="a")
    d = dense(data, cov, instruments=FOUR[:3], weights="a")
    ar, k, lr, strength = textbook.weak_iv_statistics(d, beta0, form)
    ar_pvalue = stats.f.sf(ar / 3, 3, 19 if d.groups else 195)
    if cov != "nonrobust" and form == "score":
        ar_pvalue = stats.chi2.sf(ar, 3)
    assert_allclose(tuple(res.ar_test(beta0, form=form)), (ar / 3, ar_pvalue), rtol=1e-8)
    assert_allclose(tuple(res.k_test(beta0, form=form)), (k, stats.chi2.sf(k, 1)), rtol=1e-8)
    if cov == "two-way":  # here the first stage's covariance is indefinite
        with pytest.raises(ValueError, match="not positive definite"):
            res.clr_test(beta0, form=form)
    else:
        assert_allclose(tuple(res.lr_test(beta0, form=form)), (lr, stats.chi2.sf(lr, 1)), 1e-7)
        expected = (lr, textbook.clr_pvalue(lr, strength, 3))
        assert_allclose(tuple(res.clr_test(beta0, form=form)), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("k", [1, 2, 3, 4, 10, 50, 200])
def test_clr_pvalue_is_right_in_the_far_tail(k):
    grid = list(itertools.product([1e-3, 4, 30, 250, 1100], [0, 2, 60, 400, 1e4, 1e7]))
    expected = [textbook.clr_pvalue(lr, strength, k) for lr, strength in grid]
    assert_allclose(clr.clr_pvalue(*np.transpose(grid), k), expected, rtol=1e-9)


@pytest.mark.parametrize("k", [2, 7, 60])
def test_the_table_of_bounds_changes_no_comparison(k):
    rng = np.random.default_rng(0)
    lr, strength = rng.chisquare(k, (2, 20, 500)) * rng.lognormal(0, 2, (2, 20, 500))
    level = 10 ** rng.uniform(-8, 0, (20, 1))
    exact = clr.clr_pvalue(lr, strength, k) < level
    assert (clr.clr_pvalue_below(lr, strength, k, level) == exact).all()


def test_one_instrument_makes_the_tests_one(data):
    res = fit(data, "y ~ w + [x ~ z1]")
    statistic = res.ar_test(0.7).statistic
    for test in (res.k_test, res.lr_test, res.clr_test):
        assert_allclose(tuple(test(0.7)), (statistic, stats.chi2.sf(statistic, 1)))


def test_a_huge_beta0_tends_to_the_first_stage_f(data):
    res = fit(data)
    assert_allclose(res.ar_test(1e15).statistic, res.first_stage().table.f["x"])
    assert_allclose(res.clr_test(1e15).statistic, res.clr_test(-1e9).statistic)


@pytest.mark.parametrize("method", ["tsls", "liml", "fuller", "btsls"])
@pytest.mark.parametrize("instruments", [FOUR[:1], FOUR])
def test_conditional_wald_equals_simulation(method, instruments):
    data = base_data(strength=0.25)
    res = fit(data, f"y ~ w + [x ~ {' + '.join(instruments)}]", method)
    test, d = res.conditional_wald_test(0.8), dense(data, instruments=instruments)
    expected = textbook.conditional_wald_pvalue(d, method, 0.8, np.random.default_rng(0), 100_000)
    assert abs(test.pvalue - expected) < 4 * np.sqrt(expected * (1 - expected) / 100_000)
    assert_allclose(test.statistic, ((res.params["x"] - 0.8) / res.bse["x"]) ** 2)
    assert test == res.conditional_wald_test(0.8)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("endogenous", [("x",), ("x", "x2")])
def test_overid_statistics_equal_the_textbook(data, variant, endogenous):
    formula = f"y ~ w + [{' + '.join(endogenous)} ~ z1 + z2 + z3 + z4]"
    cases = [(name, "nonrobust") for name in ("sargan", "basmann", "lr", "lr_linear", "lr_fuller")]
    for name, cov in cases + [("hansen", cov) for cov in ("HC1", "cluster", "HAC")]:
        d = dense(data, cov, endogenous, FOUR, **variant)
        expected = textbook.overid(d, name)
        if name not in ("basmann", "lr_linear"):
            expected *= adjusted.crowding_factor(d)
        found = fit(data, formula, cov=cov, **variant).overid_test(name)
        assert_allclose(tuple(found), (expected, stats.chi2.sf(expected, 4 - len(endogenous))))


def test_overid_default_follows_the_fit(data):
    for method, name in {"tsls": "sargan", "liml": "lr", "fuller": "lr_fuller"}.items():
        assert fit(data, method=method).overid_test() == fit(data, method=method).overid_test(name)
    assert "Hansen" in fit(data, method="liml", cov="HC1").overid_test().name


def test_overid_warns_of_weak_instruments_only():
    assert "F1-ER" in str(fit(base_data(strength=0.1)).overid_test())
    assert not fit(base_data(strength=2)).overid_test().notes


@pytest.mark.parametrize("cov", [*ROBUST[:-2], "HAC"])
@pytest.mark.parametrize("form", ["score", "wald"])
def test_joint_robust_tests_equal_the_textbook(data, cov, form):
    res, beta0 = fit(data, TWO, cov=cov), [0.9, 0.2]
    ar, k, *_ = textbook.weak_iv_statistics(dense(data, cov, ("x", "x2"), FOUR), beta0, form)
    assert_allclose(res.ar_test(beta0, form=form).statistic, ar / 4)
    assert_allclose(tuple(res.k_test({"x2": 0.2, "x": 0.9}, form=form)), (k, stats.chi2.sf(k, 2)))


def test_subvector_ar_is_the_minimum_of_the_joint_one(data):
    res = fit(data, TWO)
    lowest = optimize.minimize_scalar(lambda b: res.ar_test([0.7, b]).statistic, (-1, 1)).fun
    found = res.ar_test({"x": 0.7})
    assert_allclose(found.statistic, lowest * 4 / 3)
    assert found.df == (3, 194)


def test_a_regressor_that_is_a_function_of_the_others_and_the_instruments(card):
    # Experience is age less schooling less six.
    formula = "lwage ~ black + [educ + exper + expersq ~ nearc2 + nearc4 + age + I(age**2)]"
    exact = fit(card, formula, "liml")
    noise = 1e-4 * np.random.default_rng(0).standard_normal(len(card))
    nearly = fit(card.assign(exper=card.exper + noise), formula, "liml")
    for figures in (
        lambda r: r.params,
        lambda r: tuple(r.clr_test([0.15, 0.05, 0])),
        lambda r: tuple(r.k_test([0.15, 0.05, 0])),
        lambda r: tuple(r.ar_test({"educ": 0})),
        lambda r: r.clr_confidence_set(name="educ").intervals,
        lambda r: r.first_stage().table,
        lambda r: r.get_robustcov_results("HC1").first_stage().kleibergen_paap_f,
    ):
        assert_allclose(figures(exact), figures(nearly), rtol=5e-3, atol=1e-6)
    assert exact.exogeneity_test().df[0] == 2
    assert "Sanderson" in str(exact.summary())


@pytest.mark.parametrize("alpha", [0.05, 0.01])
@pytest.mark.parametrize("strength", [0.5, 2, 6, 15])
def test_tf_holds_its_size_at_the_worst_correlation(alpha, strength):
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    f = strength + normal
    critical = np.array([critical_values.tf_critical(value**2, alpha) for value in f])
    assert np.mean(abs(f * normal) / strength > critical) <= alpha + 2 / 4000


@pytest.mark.parametrize(
    ("formula", "cov", "call", "message"),
    [
        ("y ~ w + [x ~ z1]", "nonrobust", lambda r: r.overid_test(), "exactly identified"),
        (None, "nonrobust", lambda r: r.overid_test("hansen"), "robust fit"),
        (None, "nonrobust", lambda r: r.overid_test("J"), "sargan, basmann"),
        (None, "HC1", lambda r: r.overid_test("sargan"), "statistic='hansen'"),
        (None, "HC1", lambda r: r.conditional_wald_test(), "Use clr_test"),
        (None, "HC1", lambda r: r.ar_test(form="lm"), "score, wald"),
        (None, "nonrobust", lambda r: r.ar_test(np.nan), "finite"),
        (None, "nonrobust", lambda r: r.ar_test("0"), "finite"),
        (None, "nonrobust", lambda r: r.ar_test([0, 1]), "a value for each"),
        (None, "nonrobust", lambda r: r.clr_test({"w": 0}), "not an endogenous"),
        (None, "nonrobust", lambda r: r.ar_confidence_set(95), "between 0 and 1"),
        (None, "nonrobust", lambda r: r.conf_int(95), "between 0 and 1"),
        (None, "nonrobust", lambda r: r.summary(alpha=95), "between 0 and 1"),
        (None, "nonrobust", lambda r: r.tf_confidence_set(), "one instrument"),
        ("y ~ w + [x ~ z1]", "nonrobust", lambda r: r.tf_confidence_set(0.1), "0.05 and 0.01"),
        (TWO, "nonrobust", lambda r: r.k_test({"x": 0}), "Use ar_test or clr_test"),
        (TWO, "nonrobust", lambda r: r.ar_confidence_set(), "name="),
        (TWO, "nonrobust", lambda r: r.k_confidence_set(name="x"), "one endogenous"),
        (TWO, "HC1", lambda r: r.clr_test(), "only ar_test and k_test"),
        (TWO, "HC1", lambda r: r.k_test({"x": 0}), "Use ar_test, or"),
        (TWO, "HC1", lambda r: r.clr_confidence_set(name="x"), "ar_test and its set"),
    ],
)
def test_what_has_no_valid_form_is_refused(data, formula, cov, call, message):
    res = fit(data, formula or "y ~ w + [x ~ z1 + z2]", cov=cov)
    with pytest.raises(ValueError, match=message):
        call(res)


@pytest.mark.parametrize("clusters", [3, 4])
def test_too_few_clusters_leave_the_estimates_only(data, clusters):
    res = fit(data.assign(g=data.g % clusters), "y ~ w + [x ~ z1 + z2 + z3 + z4]", cov="cluster")
    assert np.isfinite(res.bse).all()
    for refused in (res.ar_test, res.clr_test, res.overid_test, res.ar_confidence_set):
        with pytest.raises(ValueError, match=f"{clusters} clusters for 4 instruments"):
            refused()
    assert "singular" in res.summary().extra_txt
    assert np.isnan(res.first_stage().kleibergen_paap_f)


def test_clr_needs_more_clusters_than_ar(data):
    res = fit(data.assign(g=data.g % 6), "y ~ w + [x ~ z1 + z2 + z3 + z4]", cov="cluster")
    assert 0 < res.ar_test().pvalue < 1
    for refused in (res.clr_test, res.clr_confidence_set):
        with pytest.raises(ValueError, match="singular"):
            refused()
