"""Coefficients whose meat the fit itself removes are named, by the dense formula for their c."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.reference import patterns, textbook
from weakiv import IVModel, IVResults
from weakiv._covariances.cancellation import taken_by_regressors

WARNING = "The fit itself removes"
BY_UNIT = "cluster", {"groups": "unit"}
BY_DATE = "cluster", {"groups": "date"}
BOTH_WAYS = "cluster", {"groups": ["unit", "date"]}
DRISCOLL_KRAAY = "driscoll-kraay", {"time": "date", "maxlags": 2}
HC1 = "HC1", None


def panel(units=12, dates=10):
    rng = np.random.default_rng(0)
    unit, date = np.divmod(np.arange(units * dates), dates)
    z, w, u, e = rng.standard_normal((4, len(unit)))
    data = pd.DataFrame({"unit": unit, "date": date, "z": z, "w": w, "x": z + u + e})
    return data.assign(
        y=data.x + u,
        a=rng.uniform(0.5, 2, len(unit)),
        one=1.0 * (unit == 0) * (date > 4),
        half=1.0 * (unit % 2) * (date > 4),
        row=1.0 * (data.index == 7),
    )


def pattern_of(data, covariance):
    name, keywords = covariance
    if name == "cluster":
        return patterns.clusters([data[way] for way in np.ravel(keywords["groups"])])
    return np.eye(len(data)) if keywords is None else patterns.hac(data.date, 3)


def dense_shares(res, data, covariance, absorb):
    """c for each coefficient, with the absorbed effects as dummies."""
    root = np.sqrt(data.a.to_numpy())[:, None]
    effects = [patterns.dummies(data[name]) for name in absorb]
    regressors = pd.DataFrame(res.model.exog, columns=res.params.index)
    exogenous = root * np.column_stack([regressors.drop(columns="x"), data.z, *effects])
    predicted = textbook.projector(exogenous) @ (root * np.column_stack([regressors, *effects]))
    left = pattern_of(data, covariance) * (np.eye(len(data)) - textbook.projector(predicted))
    weights = np.linalg.pinv(predicted, 1e-10)[: len(res.params)]
    shares = np.einsum("ji,ik,jk->j", weights, left, weights) / (weights**2).sum(axis=1)
    return pd.Series(shares, res.params.index)


def fitted(data, controls, covariance, method="tsls", **model):
    """The fit, and the messages that name cancelled coefficients."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = IVModel.from_formula(f"y ~ {controls} + [x ~ z]", data, weights="a", **model)
        res = model.fit(method, cov_type=covariance[0], cov_kwds=covariance[1])
    return res, [str(each.message) for each in caught if WARNING in str(each.message)]


def named(res):
    names = [*res.model._sample.controls, *res.model._sample.endogenous]
    return {names[j] for j in res._fit.cancelled}


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("controls", "absorb", "covariance", "expected"),
    [
        ("w + C(date)", [], BY_DATE, "C(date)[T.3]"),
        ("w + C(date)", ["unit"], DRISCOLL_KRAAY, "C(date)[T.3]"),
        ("w + C(unit)", [], BOTH_WAYS, "C(unit)[T.3]"),
        ("w + one", ["unit", "date"], BY_UNIT, "one"),
        ("w + row + C(date)", [], HC1, "row"),
        ("w + half", ["unit", "date"], BY_UNIT, None),
        ("w + C(date)", ["unit"], BY_UNIT, None),
        ("w + C(unit)", [], HC1, None),
    ],
    ids=str,
)
def test_it_names_those_below_a_fifth(controls, absorb, covariance, expected, sparse):
    data = panel()
    with (
        mock.patch(
            "weakiv._inputs.arrays.sparse_columns.is_worthwhile",
            lambda *_: sparse and "C(" in controls,
        ),
        mock.patch("weakiv._designs.in_memory.sparse._NARROW", 1),
    ):
        res, messages = fitted(data, controls, covariance, absorb=absorb or None)
    shares = dense_shares(res, data, covariance, absorb)
    assert named(res) == set(shares.index[shares < 0.2])
    assert len(messages) == (expected is not None)
    assert expected in named(res) if expected else not named(res)


def test_the_absorbed_effects_count():
    """With seven units the regressors alone leave over a fifth of the treated unit's meat."""
    data = panel(units=7).assign(a=1.0)
    res, _ = fitted(data, "one", BY_UNIT, absorb=["unit", "date"])
    assert dense_shares(res, data, BY_UNIT, ["unit", "date"])["one"] < 0.2
    assert named(res) == {"one"}


@pytest.mark.parametrize("method", ["ols", "liml", "gmm"])
def test_the_summary_keeps_the_warning(tmp_path, method):
    res, (message,) = fitted(panel(), "w + one", BY_UNIT, method, absorb=["unit", "date"])
    assert "variance of one." in message
    for remove_data in (False, True):
        res.save(tmp_path / "fit", remove_data=remove_data)
        text = " ".join(str(IVResults.load(tmp_path / "fit").summary()).split())
        assert message in text


def test_hundreds_of_dummies_get_one_short_warning():
    _, (message,) = fitted(panel(units=300, dates=4), "w + C(unit)", BY_UNIT)
    assert "300 in all" in message
    assert len(message) < 450


@pytest.mark.extras
@pytest.mark.parametrize(("controls", "covariance"), [("one", BY_UNIT), ("row", HC1)], ids=str)
def test_on_dask(controls, covariance):
    import dask.dataframe as dd

    data = dd.from_pandas(panel(units=7), npartitions=2)
    res, _ = fitted(
        data, controls, covariance, absorb=["unit", "date"] if controls == "one" else None
    )
    assert named(res) == {controls}


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("controls", ["w + C(date)", "C(date)"])
@pytest.mark.parametrize("covariance", [BY_DATE, BOTH_WAYS, DRISCOLL_KRAAY], ids=str)
def test_the_shares_equal_the_dense_ones(controls, covariance, sparse):
    data = panel()
    with (
        mock.patch("weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: sparse),
        mock.patch("weakiv._designs.in_memory.sparse._NARROW", 1),
    ):
        res, _ = fitted(data, controls, covariance)
        taken = taken_by_regressors(res._fit.design, res._fit.covariance, 0.0)
    names = [*res.model._sample.controls, "x"]
    assert_allclose(1 - taken, dense_shares(res, data, covariance, [])[names], atol=1e-8)
