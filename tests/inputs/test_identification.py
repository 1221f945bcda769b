"""Redundant variables are dropped aloud, and unidentified models are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.inputs.compare import assert_same
from tests.samples import fit
from weakiv import IVModel


def statistics(res):
    tests = [res.k_test(), res.clr_test(), res.overid_test(), res.exogeneity_test()]
    stage = res.first_stage()
    draws = res.bootstrap(reps=19, rng=0).statistics
    return np.hstack([*map(tuple, tests), stage.table.to_numpy()[0], stage.effective_f, draws])


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
@pytest.mark.parametrize(
    ("formula", "dropped", "absorb"),
    [
        ("y ~ w + [x ~ z1 + z2 + I(z1 + z2)]", r"instruments .*'I\(z1 \+ z2\)'", None),
        ("y ~ w + I(3 * w - 1) + [x ~ z1 + z2]", r"controls .*'I\(3 \* w - 1\)'", None),
        ("y ~ w + [x ~ I(2 * w) + z1 + z2]", r"instruments .*'I\(2 \* w\)'", None),
        ("y ~ w + [x ~ z1 + I(0 * w) + z2]", r"instruments .*'I\(0 \* w\)'", None),
        ("y ~ w + [x ~ h + z1 + z2]", "instruments .*absorbed effects: 'h'", "h"),
        ("y ~ h + w + [x ~ z1 + z2]", "controls .*absorbed effects: 'h'", "h"),
    ],
)
def test_redundant_columns_change_nothing(data, formula, dropped, absorb, cov):
    with pytest.warns(UserWarning, match=dropped) as caught:
        res = fit(data, formula, cov=cov, absorb=absorb)
    assert caught[0].filename.endswith("samples.py")
    expected = fit(data, cov=cov, absorb=absorb)
    assert_same(res, expected)
    assert_allclose(statistics(res), statistics(expected), rtol=1e-8)
    assert_allclose(res.predict(data[:3]), expected.fittedvalues[:3])
    assert "Dropped" in str(res.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ w + [x ~ I(2 * w)]", r"not identified.*'I\(2 \* w\)' adds nothing"),
        ("y ~ w | g | x ~ g", "not identified.*absorbed effects"),
        ("y ~ w + [x ~ w]", "not identified"),
        ("y ~ w + [x + x2 ~ z1]", "2 endogenous .* 1 excluded instrument"),
        ("y ~ w + [q ~ z1 + z2]", "3 endogenous .* 2 excluded"),
        ("y ~ w + [x ~ x]", "cannot instrument itself"),
        ("y ~ w + [x ~ z1 + x:w]", "cannot instrument itself"),
        ("y ~ w + [x ~ copy + z1]", "would be OLS"),
        ("y ~ x + [x ~ z1]", "both endogenous and a control"),
        ("y ~ copy + [x ~ z1]", "'x' is collinear"),
        ("y ~ x + w | x + w + z1", "at least one endogenous"),
        ("y ~ w + x:w + [x ~ z1]", r"\[x \+ x:w ~ z1 \+ z1:w\]"),
        ("y ~ I(x**2) + [x ~ z1]", "built from the endogenous 'x'"),
        ("y ~ w + [x ~ z1 + y]", "outcome 'y' is also on the right"),
        ("y ~ Q('y') + [x ~ z1]", "outcome 'y' is also on the right"),
        ("y ~ w + x", r"no instruments.*y ~ w \+ \[x ~ z1 \+ z2\]"),
    ],
)
def test_refused_when_the_model_is_built(data, formula, message):
    with pytest.raises(ValueError, match=message):
        IVModel.from_formula(formula, data.assign(copy=data.x))


@pytest.mark.parametrize(("term", "source"), [("I(x > 0)", "endogenous"), ("I(y**2)", "outcome")])
def test_an_instrument_that_cannot_be_valid_draws_a_warning(data, term, source):
    with pytest.warns(UserWarning, match=f"is built from the {source}"):
        fit(data, f"y ~ w + [x ~ z1 + {term}]")


def test_lags_of_the_endogenous_may_instrument_it(data):
    expected = fit(data.assign(lag=data.x.shift()), "y ~ [x ~ z1 + lag]")
    assert_same(fit(data, "y ~ [x ~ z1 + x.shift()]"), expected)


def test_endogenous_regressors_may_sum_to_an_instrument(card):
    """Experience is age less schooling less six."""
    res = fit(card, "lwage ~ black + [educ + exper + expersq ~ nearc4 + age + I(age**2)]")
    x = np.c_[np.ones(3010), card[["black", "educ", "exper", "expersq"]]]
    z = np.c_[np.ones(3010), card[["black", "nearc4", "age"]], card.age**2]
    assert_allclose(res.params, np.linalg.solve(z.T @ x, z.T @ card.lwage), rtol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ 0 + [x ~ z1 + z2]", "y ~ [x ~ z1 + z2] - 1"])
def test_without_controls_nothing_is_centred(data, formula):
    data = data.assign(z1=data.z1 + 1)
    res, z = fit(data, formula), data[["z1", "z2"]].to_numpy()
    x, y = (z @ np.linalg.lstsq(z, data[name], rcond=None)[0] for name in "xy")
    assert_allclose(res.params, [x @ y / (x @ x)])
    assert_allclose(res.ar_test().statistic, (y @ y / 2) / (((data.y - y) ** 2).sum() / 198))
    assert_allclose(res.rsquared, 1 - (res.resid**2).sum() / (data.y**2).sum())
    assert np.isfinite(statistics(res)).all()


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_units_of_an_instrument_do_not_matter(data, cov, factor):
    res, expected = fit(data.assign(z1=data.z1 * factor), cov=cov), fit(data, cov=cov)
    assert_same(res, expected)
    assert_allclose(statistics(res), statistics(expected), rtol=1e-8)


def test_too_few_clusters_leave_the_estimates_standing(data):
    formula = "y ~ w + [x ~ z1 + z2 + z3 + z4]"
    res = fit(data.assign(g=data.g % 3), formula, cov="cluster")
    assert_allclose(res.params, fit(data, formula).params)
    with pytest.raises(ValueError, match="clusters"):
        res.ar_test()
    assert "singular" in str(res.summary())
