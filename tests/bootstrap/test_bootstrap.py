"""A bootstrap's sets, seeds, notes and refusals."""

import tracemalloc

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.samples import BASE, base_data, fit
from weakiv._bootstrap import engine

TESTS = ["wald", "ar", "k", "lr", "clr"]


def assert_ends_have_level(res, found, test, alpha, **options):
    step = (2 if test == "wald" else 1) / options["reps"]
    for end in np.ravel(found.intervals):
        if np.isfinite(end):
            assert 0 <= res.bootstrap(beta0=end, **options).pvalues[test] - alpha <= step


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("method", "cov", "errors"),
    [
        ("REC", "nonrobust", "resample"),
        ("RE", "nonrobust", "normal"),
        ("RI", "nonrobust", "wild"),
        ("WREC", "HC3", "auto"),
        ("WRE", "cluster", "auto"),
    ],
)
def test_sets_have_p_equal_to_alpha_at_their_ends(data, test, method, cov, errors):
    res = fit(data, method="liml", cov=cov, absorb="q")
    options = {"method": method, "errors": errors, "reps": 199, "rng": 1}
    found = res.bootstrap(**options).confidence_set(0.1, test)
    assert res.params["x"] in found
    assert np.isfinite(found.intervals).any()
    assert_ends_have_level(res, found, test, 0.1, **options)


@pytest.mark.parametrize("test", ["wald", "clr"])
def test_sets_find_holes_and_the_whole_line(test):
    kinds, options = set(), {"method": "RE", "reps": 199, "rng": 1}
    for seed in range(8):
        res = fit(base_data(seed=seed, strength=0.08), method="liml")
        found = res.bootstrap(**options).confidence_set(test=test)
        kinds.add(found.kind)
        assert_ends_have_level(res, found, test, 0.05, **options)
        for beta in (-1e6, -3, 1.4, 1e6):
            assert (beta in found) == (res.bootstrap(beta0=beta, **options).pvalues[test] >= 0.05)
    assert {"two rays", "real line"} <= kinds


def test_the_k_set_keeps_its_second_piece():
    res = fit(base_data(strength=3), method="liml")
    assert res.bootstrap(reps=199, rng=0).confidence_set(test="k").kind == "union"


def test_draws_too_large_to_keep_give_the_same_set(data, monkeypatch):
    boot = fit(data, cov="HC1").bootstrap(reps=99, rng=0)
    kept = boot.confidence_set()
    monkeypatch.setattr(engine, "_CACHE_BYTES", 0)
    assert boot.confidence_set() == kept


@pytest.mark.parametrize("method", ["UE", "UI", "pairs"])
def test_percentile_t_interval(data, method):
    res = fit(data)
    boot = res.bootstrap(method, reps=999, rng=0)
    expected = res.params["x"] - res.bse["x"] * np.sort(boot.draws.wald)[[974, 24]]
    assert_allclose(boot.confidence_set().intervals, [expected])
    assert_frame_equal(boot.draws, res.bootstrap(method, 5, reps=999, rng=0).draws)
    with pytest.raises(ValueError, match="test='wald' only"):
        boot.confidence_set(test="clr")


def test_pairs_says_why_it_has_one_pvalue(data):
    boot = fit(data).bootstrap("PAIRS", 1, reps=99, rng=0)
    assert boot.pvalues.notna().tolist() == [True, False, False, False, False]
    assert "no pairs p-value" in str(boot)


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
def test_absorbing_equals_dummies_on_one_seed(data, cov):
    absorbed, explicit = (
        fit(data, cov=cov, absorb=["q", "h"]),
        fit(data, BASE + " + q + C(h)", cov=cov),
    )
    for figures in (
        lambda r: r.bootstrap(reps=99, rng=0).draws,
        lambda r: r.bootstrap(reps=99, rng=0).confidence_set().intervals,
        lambda r: r.overid_test(bootstrap="F1-ER", reps=99, rng=0).pvalue,
        lambda r: r.weak_iv_ks(reps=400, outer_reps=9, rng=0).conf_int(),
    ):
        assert_allclose(figures(absorbed), figures(explicit), rtol=1e-7)


def everything_random(res, **options):
    return [
        *np.ravel(res.bootstrap(reps=2500, **options).draws),
        *res.bootstrap("pairs", reps=1100, **options).draws.wald,
        res.overid_test(bootstrap="IV-R", reps=2500, **options).pvalue,
        *res.weak_iv_ks(reps=100, outer_reps=120, **options).conf_int(),
    ]


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
def test_one_seed_gives_one_result(data, cov):
    res = fit(data, cov=cov)
    serial = everything_random(res, rng=3, n_jobs=1)
    assert everything_random(res, rng=3, n_jobs=2) == serial
    assert res.bootstrap(reps=2500, rng=np.random.default_rng(3)).draws.iloc[0, 0] == serial[0]
    assert everything_random(res, rng=4) != serial


@pytest.mark.slow
def test_worker_processes_give_the_same_result(data):
    res = fit(data, absorb=["q", "h"])
    with joblib.parallel_config(backend="loky", n_jobs=2):
        in_processes = res.bootstrap(reps=2500, rng=3).draws
    assert_frame_equal(
        in_processes, res.bootstrap(reps=2500, rng=3, n_jobs=1).draws, check_exact=True
    )


def test_the_progress_bar_shows_on_request_only(data, capsys):
    fit(data).bootstrap(reps=99, progress=False)
    assert capsys.readouterr().err == ""
    fit(data).bootstrap(reps=99, progress=True)
    assert "99/99" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_memory_does_not_grow_with_rows_times_draws(cov):
    res, peaks = fit(base_data(20_000), cov=cov), []
    for reps in (200, 2000):
        tracemalloc.start()
        res.bootstrap(reps=reps, rng=0, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_rec_reports_a_first_stage_shrunk_to_zero():
    res = fit(base_data(seed=1, strength=0))
    boot = res.bootstrap(beta0=1, reps=199, rng=0)
    assert "shrank the first stage to zero" in " ".join(boot.notes)
    assert np.isfinite(boot.draws).all(axis=None)


def test_singular_resamples_are_counted(data):
    data["rare"] = (np.arange(200) < 2).astype(float)
    with pytest.warns(UserWarning, match="degenerate"):
        boot = fit(data, "y ~ w + [x ~ rare]").bootstrap("pairs", reps=500, rng=0)
    lost = boot.draws.wald.isna().sum()
    assert 40 < lost < 100  # both rows are missed with probability exp(-2)
    assert f"{lost} of 500 draws" in str(boot)
    assert 0 <= boot.pvalues["wald"] <= 1


def test_a_tiny_sample_has_degenerate_draws_and_no_crash():
    with pytest.warns(UserWarning, match="degenerate"):
        boot = fit(base_data(5), "y ~ [x ~ z1]").bootstrap(reps=999, rng=0)
    assert boot.pvalues.between(0, 1).all()


def test_too_few_clusters_leave_the_wald_test(data):
    res = fit(data.assign(g=data.g % 4), "y ~ w + [x ~ z1 + z2 + z3 + z4]", cov="cluster")
    boot = res.bootstrap(wild="webb", reps=99, rng=0)
    assert boot.pvalues.notna().tolist() == [True, False, False, False, False]
    assert "singular" in " ".join(boot.notes)


@pytest.mark.parametrize(
    ("cov", "options", "message"),
    [
        ("nonrobust", {"method": "jackknife"}, "REC, RE, RI"),
        ("nonrobust", {"reps": 0}, "reps"),
        ("nonrobust", {"reps": 10**9}, "at most"),
        ("nonrobust", {"beta0": np.nan}, "beta0"),
        ("nonrobust", {"rng": "seed"}, "rng"),
        ("nonrobust", {"n_jobs": 0}, "n_jobs"),
        ("nonrobust", {"wild": "webb"}, "errors='wild'"),
        ("nonrobust", {"method": "WRE", "errors": "normal"}, "has wild errors"),
        ("nonrobust", {"method": "pairs", "errors": "wild"}, "whole rows"),
        ("HC1", {"errors": "resample"}, "only wild errors"),
        ("cluster", {"errors": "normal"}, "only wild errors"),
        ("HAC", {}, "Use clr_test"),
        ("two-way", {"method": "pairs"}, "Use method='WRE'"),
    ],
)
def test_refusals(data, cov, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, cov=cov).bootstrap(**options)


def test_several_regressors_and_too_few_draws_are_refused(data):
    with pytest.raises(ValueError, match="one endogenous"):
        fit(data, "y ~ [x + x2 ~ z1 + z2 + z3]").bootstrap("pairs")
    with pytest.raises(ValueError, match="at least 19 draws"):
        fit(data).bootstrap(reps=9).confidence_set()
