"""Each confidence set holds the values that its test accepts, and explains its shape."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.samples import COVARIANCES, base_data, fit
from weakiv._questions.shared.forms import choose_form

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
LINE = 1 + np.tan(np.linspace(-1.5707, 1.5707, 3001))


def assert_inverts(found, pvalue, alpha):
    for end in np.ravel(found.intervals):
        if np.isfinite(end):
            assert_allclose(pvalue(end), alpha, rtol=1e-6)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster", "HAC"])
@pytest.mark.parametrize("strength", [0, 0.15, 0.5, 20])
@pytest.mark.parametrize("test", ["ar", "k", "clr"])
def test_sets_are_the_values_not_rejected(cov, strength, test):
    for seed, form, alpha in ((1, "score", 0.05), (2, "wald", 0.2)):
        res = fit(base_data(seed=seed, strength=strength), FORMULA, cov=cov)
        found = getattr(res, f"{test}_confidence_set")(alpha, form=form)
        assert_inverts(
            found, lambda b, r=res, f=form: getattr(r, f"{test}_test")(b, form=f).pvalue, alpha
        )
        accepted = choose_form(res._fit, form, "").curve(test)(LINE) >= alpha
        assert [beta in found for beta in LINE] == accepted.tolist()


def test_the_four_shapes_of_ar_explain_themselves():
    first = {}
    for seed in range(60):
        data = base_data(seed=seed, strength=0.15)
        data["y"] += 0.6 * data.z3 * (seed % 4 == 0)
        found = fit(data, FORMULA).ar_confidence_set()
        first.setdefault(found.kind, found)
    assert set(first) == {"interval", "two rays", "real line", "empty"}
    assert "over-identifying" in str(first["empty"])
    assert (first["empty"].length, first["empty"].bounded, 0 in first["empty"]) == (0, True, False)
    for kind in ("two rays", "real line"):
        assert "weak" in str(first[kind])
        assert (first[kind].length, first[kind].bounded) == (np.inf, False)


@pytest.mark.parametrize(("cov", "name"), [("nonrobust", "Sargan"), ("HC1", "Hansen")])
def test_an_ar_set_that_is_short_says_why(cov, name):
    flagged = 0
    for seed in range(30):
        res = fit(base_data(seed=seed), FORMULA, cov=cov)
        found = res.ar_confidence_set()
        if found.kind == "interval":
            short = res.overid_test().pvalue < 0.10
            assert (f"{name} statistic is large" in " ".join(found.notes)) == short
            flagged += short
    assert flagged


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_k_keeps_a_very_narrow_second_piece(cov):
    res = fit(base_data(5000, strength=30), FORMULA, cov=cov)
    found = res.k_confidence_set(form="wald")
    low, high = min(found.intervals, key=lambda piece: piece[1] - piece[0])
    assert found.kind == "union"
    assert high - low < 1e-4
    assert res.k_test((low + high) / 2, form="wald").pvalue > 0.9


@pytest.mark.parametrize("strength", [0.05, 0.2, 0.6])
@pytest.mark.parametrize("test", ["ar", "clr"])
@pytest.mark.parametrize("name", ["x", "x2"])
def test_subvector_sets(strength, test, name):
    res = fit(base_data(strength=strength), "y ~ w + [x + x2 ~ z1 + z2 + z3 + z4]")
    found = getattr(res, f"{test}_confidence_set")(0.1, name=name)

    def pvalue(beta):
        return getattr(res, f"{test}_test")({name: beta}).pvalue

    assert_inverts(found, pvalue, 0.1)
    assert all((beta in found) == (pvalue(beta) >= 0.1) for beta in LINE[::60])


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.filterwarnings("ignore:.*not positive definite")
def test_one_instrument(data, cov):
    res = fit(data, "y ~ w + [x ~ z1]", cov=cov)
    assert_allclose(res.k_confidence_set().intervals, res.clr_confidence_set().intervals)
    assert_inverts(res.clr_confidence_set(), lambda beta: res.clr_test(beta).pvalue, 0.05)


def test_tf_widens_the_wald_interval():
    res = fit(base_data(strength=0.4), "y ~ w + [x ~ z1]", cov="HC1")
    ((low, high),) = res.tf_confidence_set().intervals
    assert 9 < res.first_stage().table.f["x"] < 49
    assert_allclose((low + high) / 2, res.params["x"])
    assert 2.15 < (high - low) / 2 / res.bse["x"] < 3.65
    assert fit(base_data(strength=0), "y ~ w + [x ~ z1]").tf_confidence_set().kind == "real line"


@pytest.mark.parametrize("alpha", [0.05, 0.0493])
def test_a_narrow_gap_in_the_clr_set_is_found_after_any_estimator(alpha):
    """With these nine clusters the p-value has a kink near 1.3447, where it dips to 0.0492."""
    rng, g = np.random.default_rng(391), np.arange(180) % 9
    z = rng.normal(size=(180, 4)) + 0.5 * rng.normal(size=(9, 4))[g]
    u, v = rng.normal(size=(2, 180)) + 0.5 * rng.normal(size=(2, 9))[:, g]
    x = 0.25 * z.sum(axis=1) + u + v
    data = pd.DataFrame(z, columns=["z1", "z2", "z3", "z4"]).assign(x=x, y=x + u, g=g)
    formula = "y ~ [x ~ z1 + z2 + z3 + z4]"
    tsls, *others = (fit(data, formula, name, "cluster") for name in ("tsls", "liml", "gmm", "ols"))
    found = tsls.clr_confidence_set(alpha)
    assert tsls.clr_test(1.3447).pvalue < alpha
    assert [beta in found for beta in (1.34, 1.3447, 1.35)] == [True, False, True]
    assert_inverts(found, lambda beta: tsls.clr_test(beta).pvalue, alpha)
    for res in others:
        assert res.clr_confidence_set(alpha).intervals == found.intervals
