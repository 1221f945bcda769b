"""Frequency weights give what repeating the rows gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.dependence import ROBUST, TWO, dependent_data, fit_with
from tests.samples import BASE

FREQUENCY = {"weights": "count", "weight_type": "frequency"}
COVARIANCES = {
    **{name: (name, None) for name in ("nonrobust", "HC1", "HC2", "HC3")},
    **{name: ROBUST[name][:2] for name in ("cluster", "two-way", "driscoll-kraay", "conley")},
}


@pytest.fixture
def data():
    return dependent_data().assign(count=np.random.default_rng(0).integers(0, 5, 200))


def weighted_and_repeated(data, cov, formula=BASE, method="tsls", **model):
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    return (
        fit_with(data, *COVARIANCES[cov], formula, method, **FREQUENCY, **model),
        fit_with(repeated, *COVARIANCES[cov], formula, method, **model),
    )


def figures(res):
    first = res.first_stage()
    values = [res.nobs, res.df_resid, res.rsquared, res.rsquared_adj, res.fvalue, res.f_pvalue]
    values += [*res.params, *res.bse, *res.pvalues, *np.ravel(first.table), *first.rank_test]
    values += [first.effective_f, first.cragg_donald, first.kleibergen_paap_f]
    values += [*res.overid_test(), *res.exogeneity_test(), *res.exogeneity_test(statistic="c")]
    values += [*res.reduced_form().bse, *np.ravel(res.ar_confidence_set(name="x").intervals)]
    for form in (None, "score", "wald"):
        values += [*res.ar_test(0.7, form=form), *res.k_test(0.7, form=form)]
    if res.cov_type != "nonrobust":
        values += [res.effective_clusters, *res.ar_test(0.7, form="adjusted")]
    return values


@pytest.mark.parametrize("model", [{}, {"absorb": ["q", "unit"]}], ids=["plain", "absorbed"])
@pytest.mark.parametrize("cov", COVARIANCES)
def test_every_statistic(data, cov, model):
    weighted, repeated = weighted_and_repeated(data, cov, **model)
    assert_allclose(figures(weighted), figures(repeated), rtol=1e-6)
    assert_allclose(tuple(weighted.clr_test(0.7)), tuple(repeated.clr_test(0.7)), rtol=1e-6)


@pytest.mark.parametrize("method", ["liml", "fuller", "btsls", "gmm", "cue"])
@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_every_estimator_with_two_regressors(data, cov, method):
    assert_allclose(*map(figures, weighted_and_repeated(data, cov, TWO, method)), rtol=1e-5)


def test_a_repeated_row_is_no_singleton(data):
    data = data.assign(level=np.minimum(data.index, 12))
    pair = weighted_and_repeated(data, "cluster", absorb=["level"])
    assert_allclose(*map(figures, pair), rtol=1e-6)


def test_wild_cluster_bootstrap(data):
    pair = weighted_and_repeated(data, "cluster")
    assert_allclose(*(res.bootstrap(beta0=0.7, reps=19, rng=0).draws for res in pair), rtol=1e-6)


@pytest.mark.parametrize(("cov_type", "se"), [("nonrobust", 7.700423e-05), ("HC0", 7.697647e-05)])
def test_card_agrees_with_stata(card, cov_type, se):
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
    res = fit_with(card, cov_type, None, formula, weights="weight", weight_type="frequency")
    assert res.nobs == 966_767_623
    j = 510077.1201 if cov_type == "nonrobust" else 526496.4619
    found = res.params["educ"], res.bse["educ"], res.overid_test().statistic
    assert_allclose(found, (0.2666133736, se, j), rtol=1e-5)


@pytest.mark.parametrize("cov", ["HAC", "hac-panel"])
def test_repeated_rows_have_no_dates_of_their_own(data, cov):
    with pytest.raises(ValueError, match=r"[Ff]requency"):
        fit_with(data, *ROBUST[cov][:2], **FREQUENCY)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"weights": "a", "weight_type": "frequency"}, "whole|integer"),
        ({"weights": "count", "weight_type": "survey"}, "weight_type"),
    ],
)
def test_bad_input(data, model, message):
    with pytest.raises(ValueError, match=message):
        fit_with(data, "nonrobust", **model)
