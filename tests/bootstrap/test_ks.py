"""Zhan's diagnostic, against separate refits and the Edgeworth expansion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.reference import resampling
from tests.samples import base_data, dense, fit
from weakiv._bootstrap import ks_robust


@pytest.mark.parametrize("instruments", [("z1",), ("z1", "z2", "z3", "z4")])
@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_draws_match_separate_refits(instruments, cov):
    data = base_data(strength=0.3)
    slow = resampling.zhan_estimates if cov == "nonrobust" else resampling.whole_unit_estimates
    expected = slow(dense(data, cov, instruments=instruments), np.random.default_rng(0), 4000)
    res = fit(data, f"y ~ w + [x ~ {' + '.join(instruments)}]", cov=cov)
    found = res.weak_iv_ks(reps=50_000, outer_reps=0, rng=0)
    assert stats.ks_2samp(found.draws, expected).pvalue > 0.001
    assert_allclose(found.statistic, resampling.distance_from_normal(found.draws))
    assert ("extension" in str(found)) == (cov != "nonrobust")


@pytest.mark.parametrize("k", [1, 2, 6])
def test_summed_units_give_tsls_on_the_resampled_rows(k):
    rng = np.random.default_rng(0)
    z, outcomes = rng.standard_normal((k, 50)), rng.standard_normal((2, 50))
    z[-1, 2:] = 0  # some resamples lose this instrument
    sample = ks_robust._distinct(ks_robust.unit_sums(z, outcomes, None))
    (found,) = ks_robust._estimates(np.random.default_rng(1), [sample], k, 60)
    expected = []
    for rows in np.random.default_rng(1).integers(50, size=(60, 50)):
        instruments, (y, x) = z[:, rows].T, outcomes[:, rows]
        first_stage, _, rank, _ = np.linalg.lstsq(instruments, x, rcond=None)
        fitted = instruments @ first_stage
        expected.append(fitted @ y / (fitted @ x) if rank == k else np.nan)
    assert 0 < np.isnan(expected).sum() < 30
    assert_allclose(found, expected, rtol=1e-9)


def test_uncentred_instruments_add_no_monte_carlo_error():
    data = base_data().assign(z1=lambda d: d.z1 + 3, x=lambda d: d.x + 2)
    res = fit(data, "y ~ 0 + [x ~ z1]")
    means = [res.weak_iv_ks(reps=2500, outer_reps=0, rng=seed).draws.mean() for seed in range(20)]
    assert np.std(means) < 1.5 / np.sqrt(2500)


def test_edgeworth_approximates_the_distance():
    res = fit(base_data(2000, strength=0.2), "y ~ w + [x ~ z1]")
    found = res.weak_iv_ks(reps=400_000, outer_reps=0, rng=0)
    rho = np.corrcoef(res.resid, res.first_stage().regressions["x"].resid)[0, 1]
    c = np.linspace(0, 4, 4001)
    leading = abs(rho) * c**2 * stats.norm.pdf(c) / np.sqrt(res.first_stage().table.f["x"])
    assert_allclose(found.edgeworth, leading.max(), rtol=2e-3)
    assert_allclose(found.statistic, found.edgeworth, atol=0.01)
    assert fit(base_data()).weak_iv_ks(outer_reps=0).edgeworth is None


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_weak_designs_are_flagged_and_strong_ones_pass(cov):
    def flagged(strength):
        samples = (base_data(seed=seed, strength=strength) for seed in range(8))
        # Both equations share nearly all their error.
        samples = (d.assign(y=d.x - strength * (d.z1 + d.z2) + 0.2 * d.w) for d in samples)
        fits = (fit(d.assign(g=np.arange(200) // 2), "y ~ [x ~ z1 + z2]", cov=cov) for d in samples)
        return sum(res.weak_iv_ks(reps=1600, outer_reps=39, rng=0).weak for res in fits)

    assert flagged(0.15) >= 6
    assert flagged(2) == 0


def test_without_the_double_bootstrap_there_is_no_verdict(data):
    found = fit(data).weak_iv_ks(outer_reps=0, rng=0)
    assert found.weak is None
    assert np.isnan(found.pvalue)
    with pytest.raises(ValueError, match="outer_reps"):
        found.conf_int()


@pytest.mark.parametrize(
    ("cov", "options", "message"),
    [
        ("HAC", {}, "effective_f"),
        ("nonrobust", {"reps": 0}, "reps"),
        ("nonrobust", {"outer_reps": -1}, "outer_reps"),
        ("nonrobust", {"threshold": 5}, "threshold"),
    ],
)
def test_refusals(data, cov, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, cov=cov).weak_iv_ks(**options)
