"""Two-step GMM, CUE and the C tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.dependence import MODELS, ROBUST, TWO, ask, both, dependent_data, fit_with
from tests.reference import gmm, patterns
from tests.samples import BASE
from weakiv import IVModel

CARD = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
AGE = {"groups": "age", "use_correction": False}


@pytest.fixture
def data():
    return dependent_data()


def without_effects(d, data, model):
    if not model:
        return d
    return gmm.absorb(d, patterns.dummies(data.q) * np.sqrt(data[["a"]].to_numpy()))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("cov", ROBUST)
@pytest.mark.parametrize("several", [False, True], ids=["one", "two"])
@pytest.mark.parametrize(("method", "reference"), [("gmm", gmm.two_step), ("cue", gmm.cue)])
def test_estimates(data, method, reference, several, cov, model):
    res, d = both(data, cov, method, several, **model)
    expected = reference(without_effects(d, data, model))
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.bse, np.sqrt(np.diag(expected.cov)), rtol=1e-5)
    assert_allclose(res.overid_test().statistic, expected.j, rtol=1e-6)


@pytest.mark.parametrize("formula", [BASE, TWO])
@pytest.mark.parametrize(("method", "twin"), [("gmm", "tsls"), ("cue", "liml")])
def test_nonrobust_fits_are_k_class(data, method, twin, formula):
    found, expected = (fit_with(data, "nonrobust", None, formula, m) for m in (method, twin))
    assert_allclose(found.params, expected.params, rtol=1e-7)


@pytest.mark.parametrize("method", ["gmm", "cue"])
def test_defaults_and_factors(data, method):
    default = IVModel.from_formula(BASE, data).fit(method)
    assert default.cov_type == "HC0"
    small = fit_with(data, "HC1", method=method)
    assert_allclose(small.cov_params(), default.cov_params() * 200 / 197)
    small = fit_with(data, "cluster", {"groups": "g"}, method=method)
    plain = both(data, "cluster", method)[0]
    assert_allclose(small.cov_params(), plain.cov_params() * 20 / 19 * 199 / 197)
    assert_allclose(small.overid_test().statistic, plain.overid_test().statistic)


@pytest.mark.parametrize("seed", range(8))
def test_cue_finds_the_lowest_minimum_with_weak_instruments(seed):
    res, d = both(dependent_data(seed, strength=0.03), "cluster", "cue")
    lowest = gmm.cue(d, starts=np.tan(np.linspace(-1.5, 1.5, 9))).j
    assert res.overid_test().statistic <= lowest + 1e-6
    u = res.resid.to_numpy()
    Z = np.hstack([d.W, d.Z])
    assert_allclose(res.overid_test().statistic, u @ Z @ np.linalg.solve(gmm.meat(d, Z, u), u @ Z))


@pytest.mark.parametrize("method", ["gmm", "cue"])
def test_robust_tests_ignore_the_estimator(data, method):
    res, tsls = both(data, "cluster", method)[0], both(data, "cluster")[0]
    assert_allclose(tuple(res.k_test(0.7)), tuple(tsls.k_test(0.7)))
    assert_allclose(res.clr_confidence_set().intervals, tsls.clr_confidence_set().intervals, 1e-6)
    assert method in str(res.summary()).lower()


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("cov", ["nonrobust", *ROBUST])
def test_c_tests(data, cov, model):
    res, d = both(data, cov, several=True, **model)
    for test, statistic, df in (
        (res.overid_test(suspect=["z2"]), gmm.c_statistic(d, [1]), 1),
        (res.overid_test(suspect=["z4", "z1"]), gmm.c_statistic(d, [0, 3]), 2),
        (res.exogeneity_test(statistic="c"), gmm.endogeneity(d), 2),
    ):
        assert_allclose(tuple(test), (statistic, stats.chi2.sf(statistic, df)), rtol=1e-6)


@pytest.mark.parametrize("suspect", [["z1", "z2"], ["z9"], ["x"]])
def test_bad_suspects(data, suspect):
    with pytest.raises(ValueError, match="instrument"):
        fit_with(data, "HC0").overid_test(suspect=suspect)


@pytest.mark.parametrize(
    ("method", "cov_type", "keywords", "printed"),
    [
        ("gmm", "HC0", None, (0.2389805285, 0.04023956577, 1.864712065)),
        ("gmm", "cluster", AGE, (0.2342529081, 0.02073223969, 1.994628484)),
        ("cue", "HC1", None, (0.2468977777, 0.04094838698, 1.840037139)),
        ("cue", "cluster", AGE, (0.2408031295, 0.02143794657, 2.181422896)),
    ],
)
def test_card_agrees_with_ivreg2(card, method, cov_type, keywords, printed):
    """Stata holds the data in single precision."""
    res = fit_with(card, cov_type, keywords, CARD, method)
    found = res.params["educ"], res.bse["educ"], res.overid_test().statistic
    assert_allclose(found, printed, rtol=1e-5)


def test_card_endogeneity_agrees_with_ivreg2(card):
    test = fit_with(card, "HC0", None, CARD).exogeneity_test(statistic="c")
    assert_allclose(test.statistic, 26.99331659, rtol=1e-5)


@pytest.mark.extras
@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["HC0", "cluster", "HAC"])
def test_linearmodels(data, cov_type):
    """Its variance takes a new meat from the second step, so only estimates and J compare."""
    keywords, weighting = {
        "HC0": (None, {"weight_type": "robust"}),
        "cluster": ({"groups": "g"}, {"weight_type": "clustered", "clusters": data.g}),
        "HAC": ({"maxlags": 3}, {"weight_type": "kernel", "bandwidth": 3}),
    }[cov_type]
    columns = data.y, data.assign(one=1)[["one", "w"]], data[["x", "x2"]], data.filter(like="z")
    theirs = ask("linearmodels", lambda lm: lm.IVGMM(*columns, weights=data.a, **weighting).fit())
    res = fit_with(data, cov_type, keywords, TWO, "gmm", weights="a")
    assert_allclose(res.params, theirs.params)
    assert_allclose(res.overid_test().statistic, theirs.j_stat.stat)

    theirs = ask(
        "linearmodels",
        lambda lm: lm.IVGMMCUE(*columns, weights=data.a, center=False, **weighting).fit(),
    )
    res = fit_with(data, cov_type, keywords, TWO, "cue", weights="a")
    assert_allclose(res.params, theirs.params, atol=1e-4)
    assert_allclose(res.overid_test().statistic, theirs.j_stat.stat, rtol=1e-5)
