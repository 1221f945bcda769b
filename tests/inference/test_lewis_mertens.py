"""Lewis and Mertens' test, against R's hetiv and a dense version."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.dependence import ROBUST, TWO, both, dependent_data, fit_with
from tests.reference import lewis_mertens, patterns
from tests.samples import base_data, dense, fit
from weakiv import IVModel, Unavailable

CONTROLS = "lwage ~ exper + expersq + black + south + smsa + "
INTERACTED = "[educ + educ:black ~ nearc2 + nearc4 + nearc2:black + nearc4:black]"
SETTINGS = [(criterion, sharp) for criterion in ("relative", "absolute") for sharp in (True, False)]


def figures(res, **options):
    test = res.first_stage().lewis_mertens(**options)
    return test.statistic, test.critical_value


@pytest.mark.parametrize(
    ("cov_type", "statistic", "critical"),
    [
        ("nonrobust", 4.734430, [6.691683, 8.964342, 6.691683, 8.964342]),
        ("HC1", 4.827041, [18.59349, 22.13472, 26.50639, 31.95057]),
        ("cluster", 4.727871, [24.17748, 33.82815, 34.35735, 52.48390]),
    ],
)
def test_the_figures_on_cards_data(card, cov_type, statistic, critical):
    regions = card.filter(regex="^reg66").to_numpy().argmax(axis=1)
    keywords = {"groups": regions} if cov_type == "cluster" else None
    res = IVModel.from_formula(CONTROLS + INTERACTED, card).fit(
        cov_type=cov_type, cov_kwds=keywords
    )
    found = [figures(res, criterion=criterion, sharp=sharp) for criterion, sharp in SETTINGS]
    assert_allclose(found, [(statistic, value) for value in critical], rtol=1e-6)


def test_two_instruments_are_judged_by_the_larger_bound(card):
    res = IVModel.from_formula(CONTROLS + "[educ ~ nearc2 + nearc4]", card).fit(cov_type="HC1")
    first = res.first_stage()
    assert_allclose(figures(res), [first.effective_f, 19.42778], rtol=1e-6)
    assert round(first.critical_values.loc["effective_f_tsls", 0.1], 2) == 4.06
    assert "19.43" in str(first)
    assert "effective F of 9.64 is below 19.4, Lewis and Mertens'" in res.summary().extra_txt


def test_the_sharp_bound_of_one_regressor_is_montiel_olea_and_pfluegers(data):
    res = fit(data, "y ~ w + [x ~ z1 + z2 + z3 + z4]", cov="HC1")
    theirs = res.first_stage().critical_values.loc["effective_f_tsls", 0.1]
    assert_allclose(figures(res, sharp=True)[1], theirs, rtol=0.01)


@pytest.mark.parametrize("cov", ["HC0", "HAC", "conley"])
@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("model", [{}, {"weights": "a", "absorb": ["q"]}])
def test_it_equals_the_dense_version(cov, several, model):
    data = dependent_data()
    res, d = both(data, cov, several=several, **model)
    factor, pattern = d.n / (d.n - d.W.shape[1] - d.Z.shape[1]), ROBUST[cov][2](data)
    for criterion in ("relative", "absolute"):
        expected = lewis_mertens.figures(
            d.y, d.X, d.W, d.Z, pattern, factor, 0.2, criterion == "absolute"
        )
        assert_allclose(figures(res, tau=0.2, criterion=criterion), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("n_endogenous", "criterion", "starts"),
    [(1, "absolute", 6), (2, "relative", 6), (2, "absolute", 6), (3, "relative", 30)],
)
def test_the_sharp_bound_equals_a_dense_search(n_endogenous, criterion, starts):
    """A kernel makes the meat's blocks asymmetric, so a transposed block would show."""
    data = dependent_data()
    z5, error = np.random.default_rng(2).normal(size=(2, len(data)))
    data = data.assign(z5=z5, x3=z5 + error * data.z2)
    regressors, instruments = ["x", "x2", "x3"][:n_endogenous], ["z1", "z2", "z3", "z4", "z5"]
    formula = f"y ~ w + [{' + '.join(regressors)} ~ {' + '.join(instruments)}]"
    res = fit_with(data, "HAC", {"time": "day", "maxlags": 20}, formula)
    d, pattern = dense(data, "HC0", regressors, instruments), patterns.hac(data.day, 21)
    expected = lewis_mertens.figures(
        d.y, d.X, d.W, d.Z, pattern, d.n / d.df, absolute=criterion == "absolute", starts=starts
    )
    assert_allclose(figures(res, criterion=criterion, sharp=True), expected, rtol=1e-7)
    assert expected[1] < 0.99 * figures(res, criterion=criterion)[1]


def test_one_instrument_is_judged_by_the_median_bias(data):
    columns = data[["x"]].values, np.ones((len(data), 1)), data[["z1"]].values
    expected = lewis_mertens.figures(data.y.values, *columns, np.eye(len(data)), 200 / 198)
    assert_allclose(figures(fit(data, "y ~ [x ~ z1]", cov="HC1")), expected)


def test_frequencies_equal_repeated_rows(data):
    data = data.assign(f=1 + data.g % 3)
    counted = fit(data, TWO, cov="HC1", weights="f", weight_type="frequency")
    repeated = fit(data.loc[data.index.repeat(data.f)], TWO, cov="HC1")
    assert_allclose(*(figures(res, criterion="absolute") for res in (counted, repeated)))


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-6, 1e6]))
def test_units_order_and_mixing_have_no_say(seed, unit):
    data = base_data(seed=seed)
    mixed = data.assign(x=unit * (data.x + data.x2), y=data.y - 3 * data.x, z1=data.z1 + data.z4)
    fits = fit(data, TWO, cov="HC1"), fit(mixed.sample(frac=1, random_state=seed), TWO, cov="HC1")
    for criterion, sharp in SETTINGS:
        assert_allclose(*(figures(res, criterion=criterion, sharp=sharp) for res in fits), 1e-6)


def test_nested_effects_leave_no_absolute_bias(data):
    test = fit(data, TWO, cov="cluster", absorb="g").first_stage().lewis_mertens(0.1, "absolute")
    assert np.isnan(test.critical_value)
    assert "criterion='relative'" in test.notes[0]


def test_it_is_stored_and_needs_no_rows(data):
    res = fit(data, TWO, cov="HC1")
    test = res.first_stage().lewis_mertens()
    assert pickle.loads(pickle.dumps(test)) == test
    res.remove_data()
    assert res.first_stage().lewis_mertens() == test
    with pytest.raises(Unavailable, match="remove_data"):
        res.first_stage().lewis_mertens(criterion="absolute")


@pytest.mark.parametrize("options", [{"tau": 10}, {"criterion": "size"}, {"sharp": "yes"}])
def test_arguments_are_checked(data, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(data).first_stage().lewis_mertens(**options)
