"""Sets and breakdown points when an instrument may move the outcome directly."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.dependence import MODELS, ROBUST, both, dependent_data, finite_ends, fit_with
from tests.reference import subvector
from tests.samples import dense

ONE = "y ~ w + [x ~ z1]"


@pytest.fixture
def data():
    return dependent_data()


@pytest.mark.parametrize("cov", ["nonrobust", *ROBUST])
def test_the_set_is_the_union_of_ar_sets(data, cov):
    res, d = both(data, cov, **MODELS["weighted and absorbed"])
    found = res.exclusion_sensitivity("z2", alpha=0.1).confidence_set(-0.1, 0.3)
    at_ends = [subvector.union_pvalue(d, 1, -0.1, 0.3, end) for end in finite_ends(found)]
    assert_allclose(at_ends, 0.1, rtol=1e-4)
    assert res.params["x"] in found


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
def test_one_direct_effect_is_a_refit(data, cov):
    found = both(data, cov)[0].exclusion_sensitivity("z1").confidence_set(0.1, 0.1)
    refit = both(data.assign(y=data.y - 0.1 * data.z1), cov)[0]
    assert_allclose(found.intervals, refit.ar_confidence_set().intervals, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_weak_instrument_leaves_the_set_unbounded(cov_type):
    data = dependent_data(strength=0.05)
    data["y"] += 0.8 * data.z1
    found = fit_with(data, cov_type, None, ONE).exclusion_sensitivity().confidence_set(0, 0.2)
    d = dense(data, cov_type, instruments=["z1"])
    assert found.kind == "two rays"
    at_ends = [subvector.union_pvalue(d, 0, 0, 0.2, end) for end in finite_ends(found)]
    assert_allclose(at_ends, 0.05, rtol=1e-4)


@pytest.mark.parametrize("beta0", [0, 1, 3])
@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "cluster"])
def test_breakdown(data, cov, beta0):
    keywords = {"groups": "g"} if cov == "cluster" else None
    res = fit_with(data, cov, keywords, ONE, weights="a")
    expected = subvector.breakdown(dense(data, cov, instruments=["z1"], weights="a"), 0, beta0, 3)
    assert np.sign(expected) == np.sign(1 - beta0)
    assert_allclose(res.exclusion_sensitivity(beta0=beta0).breakdown, expected, rtol=1e-6)


@pytest.mark.parametrize("cov", ["nonrobust", "HC0"])
def test_breakdown_with_a_second_instrument(data, cov):
    res, d = both(data, cov)
    assert np.isnan(subvector.breakdown(d, 0, 0, 3))
    assert np.isnan(res.exclusion_sensitivity("z1").breakdown)
    res, d = both(data.assign(y=data.y + 0.6 * data.z1), cov)
    found = res.exclusion_sensitivity("z1", beta0=1).breakdown
    assert_allclose(found, subvector.breakdown(d, 0, 1, 3), rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("formula", [ONE, "y ~ w + [x ~ z2 + z1 + z3]"])
def test_it_needs_no_rows_and_draws_a_plot(data, formula, cov_type):
    res = fit_with(data, cov_type, None, formula)
    expected = res.exclusion_sensitivity("z1", 0.7)
    res.remove_data()
    doubt = pickle.loads(pickle.dumps(res)).exclusion_sensitivity("z1", 0.7)
    assert_allclose(doubt.breakdown, expected.breakdown)
    assert_allclose(*(each.confidence_set(0, 0.1).intervals for each in (doubt, expected)))
    assert doubt.plot().axes[0].has_data()


def test_bad_input(data):
    res = fit_with(data, "HC0")
    for instrument in (None, "w"):
        with pytest.raises(ValueError, match="instrument"):
            res.exclusion_sensitivity(instrument)
    with pytest.raises(ValueError, match="low"):
        res.exclusion_sensitivity("z1").confidence_set(1, 0)
