"""AR for linear restrictions, against the same model reparametrised by hand."""

import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.dependence import MODELS, ROBUST, TWO, both, dependent_data, finite_ends, fit_with
from tests.reference import subvector
from weakiv import IVModel, Unavailable

INSTRUMENTS = "z1 + z2 + z3 + z4"
WIDER = f"y ~ w + v + [x + x2 ~ {INSTRUMENTS}]"


@pytest.fixture(scope="module")
def data():
    data = dependent_data(strength=0.8)
    return data.assign(v=np.random.default_rng(5).normal(size=len(data)) + data.z1)


@pytest.mark.parametrize("cov", ["nonrobust", *ROBUST])
def test_a_restriction_equals_the_dense_model_written_by_hand(data, cov):
    res, d = both(data, cov, several=True, **MODELS["weighted and absorbed"])
    # With g = b1 + 2 b2, the model is g x + b2 (x2 - 2 x).
    by_hand = replace(d, X=d.X @ [[1, -2], [0, 1]])
    expected = subvector.free_pvalue(by_hand, {0: 0.3}, 3 if cov == "nonrobust" else 4, None)
    assert_allclose(res.ar_test("x + 2*x2 = 0.3").pvalue, expected, rtol=1e-5)


# A restriction, the formula in which it is one coefficient's value, and that value.
BY_HAND = [
    ("x = x2 + 1", "w + v + [x + I(x + x2)", {"x": 1}),
    ("x = 2*w", "w + v + [I(x + w/2) + x2", {"w": 0}),
    ("w - v = 0.5", "w + I(w + v) + [x + x2", {"w": 0.5}),
    ("x = w + v", "w + I(v - w) + [I(x + w) + x2", {"w": 0}),
    ("w = v, x = x2", "w + I(w + v) + [x + I(x + x2)", {"w": 0, "x": 0}),
    ("w + v = 1, w - v = 0", "w + v + [x + x2", {"w": 0.5, "v": 0.5}),
    (["x + x2 = 1", "x = x2"], "w + v + [x + x2", {"x": 0.5, "x2": 0.5}),
    ("x = x2 = 0.4", "w + v + [x + x2", {"x": 0.4, "x2": 0.4}),
]


@pytest.mark.parametrize(("text", "formula", "beta0"), BY_HAND, ids=lambda case: str(case)[:20])
@pytest.mark.parametrize("cov", ["nonrobust", "HC3", "two-way"])
def test_restrictions_with_controls_and_constants(data, cov, text, formula, beta0):
    cov_type, keywords, _ = ROBUST.get(cov, (cov, None, None))
    res = fit_with(data, cov_type, keywords, WIDER, weights="a")
    by_hand = fit_with(data, cov_type, keywords, f"y ~ {formula} ~ {INSTRUMENTS}]", weights="a")
    for form in (None, "wald") if cov == "HC3" else (None,):
        found, expected = res.ar_test(text, form=form), by_hand.ar_test(beta0, form=form)
        assert_allclose(tuple(found), tuple(expected), rtol=1e-6)
        assert found.df == expected.df


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
@pytest.mark.parametrize("name", ["x + 2*x2", "1 - x/2", "x - w", "w + v + 3"])
def test_the_p_value_is_alpha_at_the_ends_of_a_set(data, cov, name):
    res = fit_with(data, cov, None, WIDER)
    found = res.ar_confidence_set(0.1, name=name)
    for end in finite_ends(found):
        assert_allclose(res.ar_test(f"{name} = {end:.17g}").pvalue, 0.1, rtol=1e-6)
        assert_allclose(res.ar_test(end, name=name).pvalue, 0.1, rtol=1e-6)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
@pytest.mark.parametrize("test", ["ar", "k", "clr"])
def test_a_multiple_of_the_only_regressor_scales_its_set(data, cov, test):
    invert = getattr(fit_with(data, cov), f"{test}_confidence_set")
    expected = np.sort(1 - 100 * finite_ends(invert()))
    assert_allclose(finite_ends(invert(name="1 - 100*x")), expected, rtol=1e-7)


def test_clr_takes_restrictions_where_it_takes_some_coefficients(data):
    res = fit_with(data, "nonrobust", None, TWO)
    by_hand = fit_with(data, "nonrobust", None, TWO.replace("x2", "I(x + x2)"))
    assert_allclose(res.clr_test("x = x2").pvalue, by_hand.clr_test({"x": 0}).pvalue)
    with pytest.raises(Unavailable, match="K has no valid form"):
        res.k_test("x = x2")


def test_awkward_names_are_read_as_t_test_reads_them(data):
    data = data.assign(s=(data.z4 > 0) * 1.0, t=np.where(data.v > 0, "a", "b, c=1"))
    data["a b"] = data.v
    res = fit_with(data, "HC1", None, f'y ~ C(t) + Q("a b") + s + [x + x:s ~ {INSTRUMENTS}]')
    for name in res.params.index:
        assert res.ar_test(f"{name} = 0.5") == res.ar_test({name: 0.5})
        assert res.ar_test(name) == res.ar_test(0, name=name)
    found = res.ar_confidence_set(name='x:s-C(t)[T.b, c=1]  + Q("a b")/2')
    assert found.name == 'x:s - C(t)[T.b, c=1] + 0.5*Q("a b")'


def test_a_plain_name_is_never_read_as_a_sum(data):
    endog = data[["x", "x2"]].assign(**{"x - x2": data.v})
    res = IVModel(data.y, endog, data[["z1", "z2", "z3", "z4"]]).fit()
    renamed = IVModel(data.y, data[["x", "x2", "v"]], data[["z1", "z2", "z3", "z4"]]).fit()
    assert res.ar_test(1, name="x - x2").pvalue == renamed.ar_test(1, name="v").pvalue


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = x2, 2*x2 = 2*x", "'-2\\*x \\+ 2\\*x2 = 0' is redundant"),
        ("0.1*x + 0.2*w = 0.3, x = 1, w = 1", "'w = 1' is redundant"),
        ("x = x2, x = 1, x2 = 2", "contradictory: 'x2 = 2'"),
        ("x = x20", "'x20' is not an endogenous regressor or a control"),
        ("x = np.log(w)", r"'np.log\(w\)' is not"),
        ("z1 = 0", "'z1' is not"),
        ("x*x2 = 1", "cannot be read as linear"),
        ("x == x2", "cannot be read as linear"),
        ("x - x", "cannot be read as linear"),
        ("x/0 = 1", "must be finite"),
        ("", "names none"),
    ],
)
def test_bad_restrictions_say_what_is_wrong(data, text, message):
    with pytest.raises(ValueError, match=message):
        fit_with(data, "nonrobust", None, TWO).ar_test(text)


@pytest.mark.parametrize("name", ["x = x2", "x, x2"])
def test_a_set_is_for_one_sum(data, name):
    with pytest.raises(ValueError, match="one coefficient or one sum"):
        fit_with(data, "nonrobust", None, TWO).ar_confidence_set(name=name)


def test_endogenous_coefficients_need_no_rows(data):
    res = fit_with(data, "cluster", {"groups": "g"}, TWO)
    expected = res.ar_test("x = x2"), res.ar_confidence_set(name="x - x2")
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert (loaded.ar_test("x = x2"), loaded.ar_confidence_set(name="x - x2")) == expected
    with pytest.raises(Unavailable, match="needs the rows"):
        loaded.ar_test("x = w")


@pytest.mark.parametrize("design", ["sparse", pytest.param("dask", marks=pytest.mark.extras)])
def test_other_designs_agree(data, design):
    formula = WIDER.replace("w +", "w + C(q) +")
    text = "x = x2, w + v = C(q)[T.b] - C(q)[T.c]"
    expected = fit_with(data, "cluster", {"groups": "g"}, formula).ar_test(text)
    if design == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with mock.patch(
        "weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: design == "sparse"
    ):
        found = fit_with(data, "cluster", {"groups": "g"}, formula).ar_test(text)
    assert_allclose(tuple(found), tuple(expected), rtol=1e-6)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_units_do_not_matter(data, of_x, of_w):
    expected = fit_with(data, "HC0", None, WIDER).ar_test("x + w = x2 + v").pvalue
    scaled = data.assign(x=data.x * 10.0**of_x, w=data.w * 10.0**of_w)
    found = fit_with(scaled, "HC0", None, WIDER).ar_test(f"1e{of_x}*x + 1e{of_w}*w = x2 + v")
    assert_allclose(found.pvalue, expected, rtol=1e-5)
