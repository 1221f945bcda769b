"""The description of compliers, against published figures and dense regressions."""

import pickle
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.dependence import MODELS, ROBUST, both, dependent_data, fit_with
from tests.reference import compliers as reference
from tests.samples import dense
from weakiv import IVModel, Unavailable, datasets

ONE = "y ~ w + [x ~ z1]"
close = partial(assert_allclose, rtol=1e-6, atol=1e-10)


@pytest.fixture(scope="module")
def data():
    data = dependent_data(strength=0.8)
    z = (data.z1 > 0) * 1.0
    v = data.x + np.random.default_rng(1).normal(size=len(data))
    return data.assign(z1=z, x=(data.x + z > 0.5) * 1.0, v=v, f=1 + data.j % 3)


@pytest.fixture(scope="module")
def card():
    return datasets.load_card().assign(college=lambda frame: frame.educ > 12)


def assert_equals_reference(found, d, data, binary, root=None):
    root = np.ones(len(data)) if root is None else root
    treated, z = data.x.to_numpy(), data.z1.to_numpy() if binary else None
    row = found.to_frame().loc["v"]
    for group, expected in reference.means(d, treated, z, data.v.to_numpy(), root).items():
        close(row[[group, f"{group}_se"]], expected, err_msg=group)
    if binary:
        close(found.shares, list(reference.shares(d, treated, z, root).values()))


def test_cards_compliers_equal_those_of_ivdesc(card):
    found = fit_with(card, "HC0", None, "lwage ~ [college ~ nearc4]").compliers(["black"])
    row = found.to_frame().loc["black"]
    to_seven = partial(assert_allclose, rtol=0, atol=5e-8)
    to_seven(found.shares.share, [0.1219293, 0.4221526, 0.4559182])
    to_seven(row[["compliers", "always_takers", "never_takers"]], [0.2101757, 0.1683168, 0.3002137])
    to_seven(row[["compliers_se", "treated_compliers"]], [0.0647543, 0.0324516])
    to_seven(row["sample"], card.black.mean())


def test_cards_jackknife_means_equal_those_of_manyiv(card):
    formula = "lwage ~ exper + expersq + black + south + smsa + [college ~ nearc2 + nearc4]"
    found = fit_with(card, "HC0", None, formula, "ujive").compliers("momdad14")
    row = found.to_frame().loc["momdad14"]
    columns = ["gap", "gap_se", "treated_compliers", "treated_compliers_se"]
    assert_allclose(row[columns], [-0.2310094, 0.3200706, 0.5130774, 0.2220180], rtol=0, atol=5e-8)
    close(row.compliers, (row.treated_compliers + row.untreated_compliers) / 2)
    assert np.isnan(found.share)
    assert "With several instruments" in " ".join(found.notes)
    assert "With controls" in " ".join(found.notes)


@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
def test_one_instrument_equals_the_reference(data, cov):
    model = MODELS["weighted and absorbed"]
    found = fit_with(data, cov, None, ONE, **model).compliers(["v"])
    d = dense(data, cov, instruments=["z1"], **model)
    assert_equals_reference(found, d, data, True, np.sqrt(data.a.to_numpy()))
    close(found.shares.share.sum(), 1)


@pytest.mark.filterwarnings("ignore:.*not positive definite")
@pytest.mark.parametrize("cov", ROBUST)
def test_several_instruments_equal_the_reference(data, cov):
    res, d = both(data, cov, "liml")
    found = res.compliers(["v"])
    assert_equals_reference(found, d, data, False)
    assert "The means are by TSLS" in " ".join(found.notes)


def test_frequencies_are_repeated_rows(data):
    options = {"weights": "f", "weight_type": "frequency"}
    repeated = data.loc[data.index.repeat(data.f)]
    for cov, keywords in (("HC3", None), ("cluster", {"groups": "g"})):
        found = fit_with(data, cov, keywords, ONE, **options).compliers(["v"])
        expected = fit_with(repeated, cov, keywords, ONE).compliers(["v"])
        assert_frame_equal(found.to_frame(), expected.to_frame())


@pytest.mark.parametrize("method", ["tsls", "ujive"])
@pytest.mark.parametrize("sparse", [False, True])
def test_any_two_values_are_binary_and_a_negative_first_stage_is_flipped(data, method, sparse):
    formula = ONE.replace("w", "w + C(q)")
    expected = fit_with(data, "HC0", None, formula, method).compliers(["v"])
    recoded = data.assign(x=3 * data.x - 7, z1=5 - 2 * data.z1)
    with mock.patch("weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: sparse):
        found = fit_with(recoded, "HC0", None, formula, method).compliers(["v"])
    assert_frame_equal(found.to_frame(), expected.to_frame())
    assert_frame_equal(found.shares, expected.shares)
    assert "treated when z1 is 3" in " ".join(found.notes)
    assert "whose x is -4" in " ".join(found.notes)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(-1e4, 1e4), st.integers(-6, 6), st.integers(0, 99))
def test_the_means_follow_a_variables_units_in_any_order_of_rows(data, shift, power, seed):
    expected = fit_with(data, "HC0", method="ujive").compliers(["v"]).to_frame()
    moved = data.assign(v=(data.v + shift) * 10.0**power).sample(frac=1, random_state=seed)
    found = fit_with(moved, "HC0", method="ujive").compliers(["v"]).to_frame() / 10.0**power
    close(found.compliers - shift, expected.compliers)
    close(found.compliers_se, expected.compliers_se)


def test_a_variable_uses_the_rows_that_have_it_and_a_factor_gives_dummies(data):
    holes = data.assign(v=data.v.where(data.j % 5 > 0))
    found = fit_with(holes, "cluster", {"groups": "g"}, ONE).compliers(["v", "q"])
    expected = fit_with(holes.dropna(), "cluster", {"groups": "g"}, ONE).compliers(["v"])
    frame = found.to_frame()
    assert_frame_equal(frame.loc[["v"]], expected.to_frame())
    close(frame.drop("v")[["sample", "compliers", "never_takers"]].sum(), 1)
    assert "only the rows that have them: v (" in " ".join(found.notes)


def test_an_empty_type_has_no_mean(data):
    one_sided = data.assign(x=data.x * data.z1, k=2.0)
    found = fit_with(one_sided, "HC1", None, "y ~ [x ~ z1]").compliers(["v", "k"])
    frame = found.to_frame()
    assert found.shares.share["always_takers"] == 0
    assert frame.always_takers.isna().all()
    close(frame.treated_compliers["v"], one_sided.v[one_sided.x == 1].mean())
    close(frame.loc["k", ["compliers", "compliers_se", "never_takers"]], [2, 0, 2])


def test_a_control_keeps_its_place_and_has_no_gap(data):
    row = fit_with(data, "HC1", None, ONE).compliers(["w"]).to_frame().loc["w"]
    close(row.treated_compliers, row.untreated_compliers)
    assert np.isnan(row.gap)


def test_a_weak_first_stage_is_noted(data):
    found = fit_with(data.assign(z1=data.j % 2), "HC1", None, ONE).compliers()
    assert "The first stage is weak" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("formula", "method", "message"),
    [
        ("y ~ [x2 ~ z1]", "tsls", "'x2' takes more than two values"),
        ("y ~ [x + x2 ~ z1 + z2]", "tsls", "one treatment"),
        ("y ~ 0 + [x ~ z1]", "tsls", "Without an intercept"),
        (ONE, "ols", "OLS has no compliers"),
    ],
)
def test_a_fit_without_compliers_is_refused(data, formula, method, message):
    with pytest.raises(Unavailable, match=message):
        fit_with(data, "HC1", None, formula, method).compliers(["v"])


def test_a_loaded_fit_takes_columns_and_the_result_is_stored(data):
    res = fit_with(data, "cluster", {"groups": "g"}, ONE)
    expected, loaded = res.compliers(["v", "w"]), pickle.loads(pickle.dumps(res))
    found = pickle.loads(pickle.dumps(loaded.compliers(data[["v", "w"]])))
    assert_frame_equal(found.to_frame(), expected.to_frame())
    assert str(found) == str(expected)
    with pytest.raises(Unavailable, match="'v'"):
        loaded.compliers(["v"])
    loaded.remove_data()
    with pytest.raises(Unavailable, match="needs the rows"):
        loaded.compliers(["w"])


def test_arrays_take_series(data):
    exog = pd.DataFrame({"const": 1.0, "w": data.w})
    found = (
        IVModel(data.y, exog.assign(x=data.x), exog.assign(z1=data.z1)).fit().compliers([data.v])
    )
    close(found.to_frame(), fit_with(data, "nonrobust", None, ONE).compliers("v").to_frame())
