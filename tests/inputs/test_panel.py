"""Lags follow dates, and absorbed slopes equal their dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.inputs.compare import assert_same, blank
from tests.samples import fit

PANEL = ("firm", "t")
DATES = {
    "integer": lambda t: 2000 + t,
    "every fifth": lambda t: 1950 + 5 * t,
    "period": lambda t: pd.period_range("2000Q1", periods=20, freq="Q")[t],
    "month end": lambda t: (pd.date_range("2000-02", periods=20, freq="MS") - pd.Timedelta("1D"))[
        t
    ],
    "weekday": lambda t: pd.bdate_range("2020-01-01", periods=20)[t],
}


@pytest.fixture
def panel(data):
    """Ten firms at twenty dates, shuffled and with gaps."""
    data = data.assign(firm=np.arange(200) // 20, t=np.arange(200) % 20)
    return blank(data.sample(180, random_state=0), "y", [1, 2, 3])


def back(panel, name, steps):
    earlier = panel.set_index(["firm", "t"])[name]
    return earlier.reindex(pd.MultiIndex.from_arrays([panel.firm, panel.t - steps])).to_numpy()


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize(
    "formula", ["lead(y, 2) ~ diff(w) + [x ~ lag(z1, 1)]", "f(y, 2) ~ d(w) | x ~ l(z1)"]
)
def test_lags_follow_dates(panel, kind, formula):
    made = panel.assign(
        y=back(panel, "y", -2), w=panel.w - back(panel, "w", 1), z1=back(panel, "z1", 1)
    )
    dated = panel.assign(t=DATES[kind](panel.t.to_numpy()))
    expected = fit(made, "y ~ w + [x ~ z1]")
    assert_same(res := fit(dated, formula, panel=PANEL), expected)
    assert_same(fit(dated.set_index(list(PANEL)), formula, panel=PANEL), expected)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(dated)[res.resid.index], res.fittedvalues)


def test_lags_of_the_outcome_and_the_regressor_are_no_second_role(panel):
    formula = "y ~ {} + {} + [x ~ z1]"
    made = panel.assign(ly=back(panel, "y", 1), lx=back(panel, "x", 1))
    res = fit(panel, formula.format("l(y)", "l(x)"), panel=PANEL)
    assert_same(res, fit(made, formula.format("ly", "lx")))


@pytest.mark.parametrize("term", ["I(l(w) > 0)", "l(w > 0)", "C(l(w > 0))"])
def test_a_comparison_hides_no_gap(panel, term):
    panel = blank(panel, "w", [10, 11, 12])
    expected = fit(panel.assign(w=back(panel, "w", 1)), "y ~ I(w > 0) + [x ~ z1]")
    assert_same(fit(panel, f"y ~ {term} + [x ~ z1]", panel=PANEL), expected)


def test_one_series_and_the_users_own_lag(panel):
    series = panel[panel.firm == 0]
    expected = fit(series.assign(w=back(series, "w", 1)), "y ~ w + [x ~ z1]")
    assert_same(fit(series, "y ~ lag(w) + [x ~ z1]", panel="t"), expected)

    def lag(values):
        return 2 * values

    own = fit(panel, "y ~ lag(w) + [x ~ z1]", panel=PANEL)
    assert_same(own, fit(panel, "y ~ I(2 * w) + [x ~ z1]"))


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda d: pd.concat([d, d[:1]]), PANEL, "Two rows have firm = "),
        (lambda d: d, "t", "name the unit too"),
        (lambda d: d.assign(t=d.t / 7), PANEL, "no regular step"),
        (lambda d: d.assign(t=d.q), PANEL, "must hold dates"),
        (lambda d: d, ("firm", "t", "g"), "panel must name"),
        (lambda d: d, ("firm", "year"), "'year' is not a column"),
    ],
)
def test_bad_panels(panel, change, names, message):
    with pytest.raises(ValueError, match=message):
        fit(change(panel), panel=names)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "HC3"])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("firm[t]", "C(firm) * t"),
        ("firm + firm[t] + q", "C(firm) * t + q"),
        ("firm[t, z3]", "C(firm) * (t + z3)"),
        ("q[z3] + firm[t]", "C(firm) * t + q * z3"),
    ],
)
def test_absorbed_slopes_equal_their_dummies(panel, effects, dummies, cov):
    panel = blank(panel, "t", [20])
    res = fit(panel, f"y ~ w | {effects} | x ~ z1 + z2", cov=cov, weights="a")
    expected = fit(panel, f"y ~ {dummies} + w + [x ~ z1 + z2]", cov=cov, weights="a")
    assert_allclose(res.params, expected.params[["w", "x"]])
    assert_allclose(res.bse, expected.bse[["w", "x"]])
    assert_allclose(res.clr_test().pvalue, expected.clr_test().pvalue)
    assert res.df_resid == expected.df_resid
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(panel[15:25]), expected.predict(panel[15:25]))


def test_a_lag_of_what_depends_on_other_rows_warns_in_predict(panel):
    fit(panel, "y ~ lag(w.abs()) + [x ~ z1]", panel=PANEL).predict(panel)
    with pytest.warns(UserWarning, match="depends on the other rows"):
        fit(panel, "y ~ lag(w.rank()) + [x ~ z1]", panel=PANEL).predict(panel)
