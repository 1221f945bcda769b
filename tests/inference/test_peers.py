"""Agreement with other packages, wherever they compute the same thing."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.dependence import TWO
from tests.samples import BASE, base_data, fit
from weakiv import IVModel

pytestmark = [pytest.mark.extras, pytest.mark.slow]


def quietly(call):
    """The peers' own deprecation warnings are not ours to fail on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call()


def peer(name):
    return quietly(lambda: __import__(name))


@pytest.mark.parametrize(
    ("method", "options"), [("tsls", {"kappa": 1}), ("liml", {}), ("fuller", {"fuller": 1})]
)
@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "HC1", "cluster", "HAC"])
def test_linearmodels_estimates(data, method, options, cov):
    theirs = {
        "nonrobust": {"cov_type": "unadjusted", "debiased": True},
        "HC0": {"cov_type": "robust"},
        "HC1": {"cov_type": "robust", "debiased": True},
        "cluster": {"cov_type": "clustered", "clusters": data.g, "debiased": True},
        "HAC": {"cov_type": "kernel", "bandwidth": 3},
    }[cov]
    model = peer("linearmodels").IVLIML
    columns = data.y, data.assign(one=1)[["one", "w"]], data[["x", "x2"]], data.filter(like="z")
    other = quietly(lambda: model(*columns, weights=data.a, **options).fit(**theirs))
    res = fit(data, TWO, method, cov, weights="a")
    assert_allclose(res.params, other.params, rtol=1e-9)
    assert_allclose(res.cov_params(), other.cov, rtol=1e-8)
    assert_allclose(res.rsquared, other.rsquared)


def test_linearmodels_diagnostics(data):
    linearmodels = peer("linearmodels")
    formula = TWO.replace("~ w", "~ 1 + w")
    other = quietly(
        lambda: linearmodels.IV2SLS.from_formula(formula, data).fit(cov_type="unadjusted")
    )
    res, table = fit(data, TWO), quietly(lambda: other.first_stage.diagnostics)
    assert_allclose(res.overid_test("sargan").statistic, other.sargan.stat)
    assert_allclose(res.overid_test("basmann").statistic, other.basmann.stat)
    assert_allclose(res.first_stage().table.partial_r2, table["partial.rsquared"].astype(float))
    assert_allclose(res.first_stage().table.shea_r2, table["shea.rsquared"].astype(float))
    gmm = quietly(lambda: linearmodels.IVGMM.from_formula(formula, data).fit())
    assert_allclose(fit(data, TWO, cov="HC0").overid_test().statistic, gmm.j_stat.stat)


@pytest.mark.parametrize(
    ("tested", "free"), [(["x"], []), (["x", "x2"], []), (["x"], ["x2"]), (["x2"], ["x"])]
)
def test_ivmodels_tests_and_sets(tested, free):
    tests = quietly(lambda: __import__("ivmodels.tests", fromlist=["tests"]))
    data = base_data(strength=0.3)
    res = fit(data, f"y ~ w + [{' + '.join(sorted(tested + free))} ~ z1 + z2 + z3 + z4]")
    columns = {"Z": ["z1", "z2", "z3", "z4"], "X": tested, "y": "y", "W": free, "C": ["w"]}
    arrays = {role: data[names].to_numpy() for role, names in columns.items()}
    beta, beta0 = np.full(len(tested), 0.6), dict.fromkeys(tested, 0.6)
    ar = tests.anderson_rubin_test(**arrays, beta=beta, critical_values="f")
    assert_allclose(tuple(res.ar_test(beta0)), ar, rtol=1e-7)
    bound = {"critical_values": "moreira2003conditional", "tol": 1e-10}
    clr = tests.conditional_likelihood_ratio_test(**arrays, beta=beta, **bound)
    assert_allclose(tuple(res.clr_test(beta0)), clr, rtol=1e-6)
    if not free:
        assert_allclose(
            tuple(res.k_test(beta0)), tests.lagrange_multiplier_test(**arrays, beta=beta)
        )
    if len(tested) == 1:
        theirs = tests.inverse_conditional_likelihood_ratio_test(**arrays)
        assert_allclose(
            res.clr_confidence_set(name=tested[0]).intervals, theirs.boundaries, atol=1e-4
        )


@pytest.mark.parametrize("absorb", [["q"], ["q", "h"], ["g"], ["g", "h"]])
@pytest.mark.parametrize(
    ("cov", "vcov"), [("nonrobust", "iid"), ("HC1", "hetero"), ("cluster", {"CRV1": "g"})]
)
def test_pyfixest_with_absorbed_effects(data, absorb, cov, vcov):
    formula = f"y ~ w | {' + '.join(absorb)} | x ~ z1 + z2"
    other = quietly(lambda: peer("pyfixest").feols(formula, data, vcov=vcov, weights="a"))
    res = fit(data, formula, cov=cov, weights="a").get_robustcov_results(
        cov, use_t=True, **({"groups": "g"} if cov == "cluster" else {})
    )
    # pyfixest demeans by iteration, to a tolerance of 1e-6.
    assert_allclose(res.params, other.coef()[["w", "x"]], rtol=1e-6)
    assert_allclose(res.bse, other.se()[["w", "x"]], rtol=1e-6)
    assert_allclose(res.conf_int(), other.confint().loc[["w", "x"]], rtol=1e-6)


def test_linearmodels_two_way_clusters(data):
    model = quietly(lambda: peer("linearmodels").IV2SLS.from_formula(BASE + " + 1", data))
    other = quietly(lambda: model.fit(cov_type="clustered", clusters=data[["g", "h"]]))
    keywords = {"groups": data[["g", "h"]], "use_correction": False}
    res = IVModel.from_formula(BASE, data).fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(res.cov_params(), other.cov)
