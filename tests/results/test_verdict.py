"""The advice under a summary agrees with what is printed above it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dependence import ROBUST, dependent_data
from tests.samples import base_data, fit
from weakiv import IVModel, Unavailable
from weakiv._questions.summary import cost

COVARIANCES = {"nonrobust": ("nonrobust", {}), "few": ("cluster", {"groups": "few"})}
COVARIANCES |= {name: (cov_type, keywords) for name, (cov_type, keywords, _) in ROBUST.items()}
EQUATIONS = ["x ~ z1", "x ~ z1 + z2", "x ~ z1 + z2 + z3 + z4", "x + x2 ~ z1 + z2 + z3"]


def rows_of(summary):
    """The diagnostics, by label."""
    return {str(row[0]): [str(cell) for cell in row[1:]] for row in summary.tables[3][1:]}


def check_advice(res):
    summary = res.summary()
    rows, notes = rows_of(summary), summary.extra_txt or ""
    advised = set(re.findall(r"(?:Use|[Pp]refer) the (\w+) set", notes))
    assert len(advised) <= 1, notes
    for test in advised:
        assert "disagree" not in notes
        for name in res.model.endogenous_names:
            shown = rows[f"{test[0].upper()}{test[1:]}, {name} = 0"][2]
            assert shown.startswith(("[", "(")), notes
            options = {} if test == "jackknife" else {"name": name}
            assert getattr(res, f"{test.lower()}_confidence_set")(**options).intervals
    if weak := re.search(r"weak: the (.+?) of (\S+) is below (\S+), (\w+)", notes):
        name, value, bound, author = weak.groups()
        label = name.removeprefix("lowest ").lower()
        printed = [float(row[0]) for key, row in rows.items() if key.lower().startswith(label)]
        assert abs(min(printed) - float(value)) < 0.0051
        assert float(value) <= float(bound)
        assert (name, author) != ("effective F", "Stock")
    if "misleadingly short" in notes and "CLR, x = 0" in rows and rows["CLR, x = 0"][2]:
        assert res.ar_confidence_set().length < res.clr_confidence_set().length


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    strength=st.sampled_from([0.05, 0.3, 2]),
    direct=st.sampled_from([0, 0, 0.3, 3]),
    equation=st.sampled_from(EQUATIONS),
    method=st.sampled_from(["tsls", "liml", "fuller", "gmm", "ujive"]),
    cov=st.sampled_from(list(COVARIANCES)),
    model=st.sampled_from([{}, {"weights": "a", "absorb": "q"}]),
)
def test_the_advice_names_one_set_that_is_printed(
    seed, strength, direct, equation, method, cov, model
):
    data = dependent_data(seed, strength)
    data = data.assign(y=data.y + direct * data.z1, few=data.g % 4)
    cov_type, keywords = COVARIANCES[cov]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            built = IVModel.from_formula(f"y ~ w + [{equation}]", data, **model)
            res = built.fit(method, cov_type=cov_type, cov_kwds=keywords)
        except Unavailable:
            return
        check_advice(res)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_one_instrument_has_one_row(cov):
    summary = fit(base_data(strength=0.2), "y ~ w + [x ~ z1]", cov=cov).summary()
    assert [label for label in rows_of(summary) if "= 0" in label] == ["AR, x = 0"]
    assert "Use the AR set" in summary.extra_txt


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_instruments_that_disagree_undo_every_set(data, cov):
    notes = fit(data.assign(y=data.y + 3 * data.z1), cov=cov).summary().extra_txt
    assert "The instruments disagree" in notes
    assert "Use the" not in notes
    assert "disagree" not in (fit(data, cov=cov).summary().extra_txt or "")


def test_disagreement_does_not_undo_errors_that_allow_for_it(data):
    model = fit(data.assign(y=data.y + 3 * data.z1)).model
    assert "no set means" in model.fit(heterogeneous=True).summary().extra_txt


def many(m, k, nobs=400):
    rng = np.random.default_rng(0)
    Z, u = rng.normal(size=(nobs, k)), rng.normal(size=(nobs, 1))
    X = 0.4 * Z[:, :m] + 0.5 * u + rng.normal(size=(nobs, m))
    xs, zs = [f"x{j}" for j in range(m)], [f"z{j}" for j in range(k)]
    data = pd.DataFrame(np.hstack([X, Z, X.sum(1, keepdims=True) + u]), columns=[*xs, *zs, "y"])
    return f"y ~ [{' + '.join(xs)} ~ {' + '.join(zs)}]", data


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_twelve_regressors_fit_one_screen(cov):
    summary = IVModel.from_formula(*many(12, 14)).fit(cov_type=cov).summary()
    assert len(summary.as_text().splitlines()) <= 50
    assert ("95% CLR set" in str(summary)) != ("ar_confidence_set(name=" in summary.extra_txt)


def test_the_jackknife_stands_in_for_tests_that_would_stall(monkeypatch):
    res = IVModel.from_formula(*many(1, 25)).fit(cov_type="HC1")
    monkeypatch.setattr(cost, "robust_test_seconds", lambda *_: 100.0)
    assert list(rows_of(res.summary())) == ["Jackknife F", "Jackknife, x0 = 0"]
    assert "ar_confidence_set() give them" in res.summary().extra_txt
    assert not res._fit.known.meats
    check_advice(res)


@pytest.mark.extras
def test_on_dask_the_advice_does_not_name_ujive():
    import dask.dataframe as dd

    formula, data = many(1, 25)
    assert "ujive" in IVModel.from_formula(formula, data).fit().summary().extra_txt
    assert "ujive" not in str(
        IVModel.from_formula(formula, dd.from_pandas(data, 2)).fit().summary()
    )


def test_a_bug_is_not_printed_as_a_dash(data, monkeypatch):
    def broken(*arguments):
        raise ValueError("a bug")

    monkeypatch.setattr("weakiv._questions.summary.verdict.confidence_set", broken)
    with pytest.raises(ValueError, match="a bug"):
        fit(data).summary()
