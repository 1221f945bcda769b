"""Bootstraps with several regressors or several ways of clustering.

Seven clusters have 128 patterns of signs, so every sample is refitted.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.dependence import MODELS, TWO, TWO_ROLES, dependent_data, fit_with, with_pattern
from tests.reference import patterns, textbook, wild
from tests.samples import BASE, dense

UNCORRECTED = {"groups": "g", "use_correction": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(too small by|degenerate|positive definite)")


@pytest.fixture
def data():
    data = dependent_data(nobs=100, strength=0.7)
    return data.assign(g=data.g % 7, h=data.h % 30)


def clustered(data, ways, formula, method, **model):
    res = fit_with(
        data, "cluster", {"groups": ways, "use_correction": False}, formula, method, **model
    )
    roles = TWO_ROLES if formula == TWO else {}
    return res, with_pattern(data, patterns.clusters([data[w] for w in ways]), **roles, **model)


def assert_same_draws(boot, test, expected):
    assert_allclose(boot.statistics[test], expected[0], rtol=1e-7)
    assert_allclose(np.sort(boot.draws[test]), np.sort(expected), rtol=1e-6)


def equal_tailed(draws):
    return 2 * min(wild.share_above(draws), wild.share_above(-np.array(draws)))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("method", ["tsls", "liml"])
def test_joint_tests(data, method, model):
    res, d = clustered(data, ["g"], TWO, method, **model)
    boot, fixed = res.bootstrap("WRE", [0.8, 0.1]), {0: 0.8, 1: 0.1}
    samples = list(wild.samples(d, fixed, data.g))
    ar, k, *_ = np.transpose([textbook.weak_iv_statistics(s, [0.8, 0.1]) for s in samples])
    wald = [wild.wald(s, method, fixed) for s in samples]
    for test, draws in (("wald", wald), ("ar", ar / 4), ("k", k)):
        assert_same_draws(boot, test, draws)
        assert_allclose(boot.pvalues[test], wild.share_above(draws))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(("method", "name", "column"), [("tsls", "x", 0), ("fuller", "x2", 1)])
def test_one_coefficient_with_the_other_estimated(data, method, name, column, model):
    res, d = clustered(data, ["g"], TWO, method, **model)
    boot, fixed = res.bootstrap("WRE", {name: 0.4}), {column: 0.4}
    draws = [wild.wald(s, method, fixed) for s in wild.samples(d, fixed, data.g)]
    assert_same_draws(boot, "wald", draws)
    assert_allclose(boot.pvalues["wald"], equal_tailed(draws))
    assert "identified" in " ".join(boot.notes)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("formula", [BASE, TWO], ids=["one", "two"])
def test_two_ways_with_weights_by_the_smaller(data, formula, model):
    res, d = clustered(data, ["h", "g"], formula, "tsls", **model)
    draws = [wild.wald(s, "tsls", {0: 0.7}) for s in wild.samples(d, {0: 0.7}, data.g)]
    boot = res.bootstrap("WRE", 0.7 if formula == BASE else {"x": 0.7})
    assert_same_draws(boot, "wald", draws)
    assert_allclose(boot.pvalues["wald"], equal_tailed(draws))


def test_the_way_can_be_chosen(data):
    data = data.assign(h=data.h % 6)
    res, d = clustered(data, ["h", "g"], "y ~ w + [x ~ z1 + z2]", "tsls")
    draws = [wild.wald(s, "tsls", {0: 0.7}) for s in wild.samples(d, {0: 0.7}, data.g)]
    with np.errstate(all="ignore"):
        assert_same_draws(res.bootstrap("WRE", 0.7, cluster="g"), "wald", draws)
    with pytest.raises(ValueError, match="cluster"):
        res.bootstrap("WRE", cluster="q")


@pytest.mark.parametrize("method", ["RE", "REC"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_rows_give_nearly_the_asymptotic_pvalues_with_strong_instruments(cov_type, method):
    data = dependent_data(strength=2)
    res = fit_with(data, cov_type, None, TWO)
    beta0 = (res.params + 1.2 * res.bse)[["x", "x2"]].to_numpy()
    boot = res.bootstrap(method, list(beta0), reps=1999, rng=0)
    wald = wild.wald(dense(data, cov_type, **TWO_ROLES), "tsls", dict(enumerate(beta0)))
    assert_allclose(boot.statistics["wald"], wald)
    expected = np.exp(-wald / 2), res.ar_test(beta0).pvalue, res.k_test(beta0).pvalue
    assert_allclose(boot.pvalues[["wald", "ar", "k"]], expected, atol=0.05)
    one = res.bootstrap(method, {"x": beta0[0]}, reps=1999, rng=0)
    assert_allclose(one.pvalues["wald"], 0.23, atol=0.05)  # the normal's tails beyond 1.2


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("formula", [BASE, TWO], ids=["one", "two"])
def test_a_fixed_kappa_keeps_its_own_meat_in_the_draws(data, formula, model):
    tsls, d = clustered(data, ["g"], formula, "tsls", **model)
    res = tsls.model.fit("kclass", kappa=0.4, cov_type="cluster", cov_kwds=UNCORRECTED)
    draws = [wild.wald(s, 0.4, {0: 0.7}) for s in wild.samples(d, {0: 0.7}, data.g)]
    assert_same_draws(res.bootstrap("WRE", {"x": 0.7}), "wald", draws)


def test_the_set_for_one_of_two_coefficients_inverts_its_test(data):
    res = fit_with(data, "HC1", None, TWO)
    drawing = {"reps": 399, "rng": 0}
    ((low, high),) = res.bootstrap("WRE", {"x": 0}, **drawing).confidence_set(0.1).intervals
    found = [res.bootstrap("WRE", {"x": end}, **drawing).pvalue for end in (low, high)]
    assert_allclose(found, 0.1, atol=2 / 399)
