"""Each bootstrap against a full refit of every sample, on the same errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.reference import resampling, textbook
from tests.samples import VARIANTS, base_data, dense, fit
from weakiv._bootstrap import routes
from weakiv._bootstrap.scheme import Scheme
from weakiv._parallel import SERIAL, make_seed

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
INSTRUMENTS = ("z1", "z2", "z3")
REPS = 4


@pytest.fixture
def data():
    return base_data(100, strength=0.4)


def replay(d, errors, wild="rademacher", reps=REPS):
    """The indices or weights that rng=0 gives."""
    scheme = Scheme(errors, wild, reps, make_seed(0))
    units = len(np.unique(d.groups[0])) if d.groups else d.n
    (drawn,) = SERIAL.map(lambda c: scheme.draw(c, slice(0, reps), units), scheme.seed, reps, reps)
    return drawn


def statistics(d, estimator, beta, leverage=None):
    ar, k, lr, strength = textbook.weak_iv_statistics(d, beta)
    return textbook.t_statistic(d, estimator, beta, leverage), ar / d.k, k, lr, strength


def refit(d, method, estimator, beta0, drawn, errors):
    beta = beta0 if method.startswith("R") else textbook.kclass(d, estimator)[0][-1]
    parts = resampling.process(d, beta, efficient="E" in method, corrected=method == "REC")
    leverage = textbook.second_stage_leverage(d)
    samples = (resampling.sample(d, beta, parts, one, errors) for one in drawn)
    return np.array([statistics(sample, estimator, beta, leverage) for sample in samples])


def assert_equal_draws(boot, expected):
    assert_allclose(boot.draws.iloc[:, :4], expected[:, :4], rtol=1e-7)
    assert_allclose(boot.draws.clr[0], textbook.clr_pvalue(*expected[0, 3:], 3), rtol=1e-7)


@pytest.mark.parametrize("method", ["REC", "RE", "RI", "UE", "UI"])
@pytest.mark.parametrize("estimator", ["tsls", "liml", "fuller", "btsls"])
@pytest.mark.parametrize(
    ("errors", "wild"),
    [("resample", "rademacher"), ("wild", "rademacher"), ("wild", "mammen"), ("wild", "webb")],
)
def test_homoskedastic_draws(data, method, estimator, errors, wild):
    d = dense(data, instruments=INSTRUMENTS)
    boot = fit(data, FORMULA, estimator).bootstrap(
        method, 0.7, reps=REPS, errors=errors, wild=wild, rng=0
    )
    assert_equal_draws(boot, refit(d, method, estimator, 0.7, replay(d, errors, wild), errors))


@pytest.mark.parametrize("method", ["REC", "RE", "UI"])
@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "HC1", "HC3", "cluster"])
def test_draws_follow_covariance_weights_and_effects(data, method, variant, cov):
    d = dense(data, cov, instruments=INSTRUMENTS, **variant)
    errors = "resample" if cov == "nonrobust" else "wild"
    boot = fit(data, FORMULA, "liml", cov, **variant).bootstrap(method, 0.7, reps=REPS, rng=0)
    assert_equal_draws(boot, refit(d, method, "liml", 0.7, replay(d, errors), errors))
    sample = statistics(d, "liml", 0.7)
    assert_allclose(boot.statistics, [*sample[:4], sample[3]], rtol=1e-8)


@pytest.mark.parametrize("variant", [*VARIANTS.values(), {"absorb": ["g"]}])
def test_sums_by_cluster_equal_the_rows(data, monkeypatch, variant):
    res = fit(data, FORMULA, "liml", "cluster", **variant)
    results = []
    for few in (True, False):
        monkeypatch.setattr(routes, "_clusters_are_few", lambda *_, few=few: few)
        boot = res.bootstrap(reps=39, wild="webb", rng=0)
        results.append([*np.ravel(boot.draws), *np.ravel(boot.confidence_set(0.2).intervals)])
    assert_allclose(*results, rtol=1e-7)


@pytest.mark.parametrize("estimator", ["tsls", "liml", "fuller", "btsls"])
@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "HC2", "cluster"])
def test_pairs_draws(data, estimator, variant, cov):
    d = dense(data, cov, instruments=INSTRUMENTS, **variant)
    estimate, leverage = textbook.kclass(d, estimator)[0][-1], textbook.second_stage_leverage(d)
    samples = [resampling.pairs_sample(d, drawn) for drawn in replay(d, "resample")]
    with np.errstate(invalid="ignore"):
        expected = [textbook.t_statistic(s, estimator, estimate, leverage[r]) for s, r in samples]
    boot = fit(data, FORMULA, estimator, cov, **variant).bootstrap("pairs", reps=REPS, rng=0)
    assert_allclose(boot.draws.wald, expected, rtol=1e-7)


def test_pvalues_are_the_shares_beyond_the_statistic(data):
    d = dense(data, instruments=INSTRUMENTS)
    draws = refit(d, "REC", "tsls", 1.2, replay(d, "resample", reps=60), "resample")
    sample = statistics(d, "tsls", 1.2)
    above = (draws > sample).mean(axis=0)
    conditional = [textbook.clr_pvalue(*row[3:], 3) for row in (sample, *draws)]
    clr = np.mean(np.array(conditional[1:]) < conditional[0])
    boot = fit(data, FORMULA).bootstrap(beta0=1.2, reps=60, rng=0)
    assert_allclose(boot.pvalues, [2 * min(above[0], 1 - above[0]), *above[1:4], clr])
    assert boot.pvalue == boot.pvalues["clr"]


def test_enumeration_uses_every_pattern_once_and_ignores_ties(data):
    data["g"] %= 7
    d = dense(data, "cluster", instruments=INSTRUMENTS)
    patterns = 1 - 2 * np.array(list(np.ndindex(*[2] * 7)))
    draws = refit(d, "RE", "tsls", 1.2, patterns, "wild")[1:]  # the first is the sample itself
    sample = statistics(d, "tsls", 1.2)
    res = fit(data, FORMULA, cov="cluster")
    boot = res.bootstrap("WRE", 1.2)
    wald = 2 * min((draws[:, 0] > sample[0]).sum(), (draws[:, 0] < sample[0]).sum())
    assert boot.reps == 128
    assert boot.pvalues["wald"] * 128 == wald
    assert boot.pvalues["ar"] * 128 == (draws[:-1, 1] > sample[1]).sum()  # so is its mirror image
    assert res.bootstrap("WRE", reps=127).reps == 127


OVERID = {"IV-R": "tsls", "IV-ER": "tsls", "LIML-ER": "liml", "F1-ER": "fuller"}


def overid_process(d, bootstrap):
    beta = textbook.kclass(d, OVERID[bootstrap])[0][-1]
    return beta, resampling.process(d, beta, efficient=bootstrap != "IV-R", corrected=False)


@pytest.mark.parametrize("bootstrap", OVERID)
@pytest.mark.parametrize(
    ("cov", "errors"),
    [("nonrobust", "resample"), ("nonrobust", "wild"), ("HC1", "wild"), ("cluster", "wild")],
)
def test_overid_bootstraps(data, bootstrap, cov, errors):
    res, d = fit(data, FORMULA, cov=cov), dense(data, cov, instruments=INSTRUMENTS)
    wild = errors == "wild"
    d.cov = "HC0" if wild and cov == "nonrobust" else d.cov
    beta, parts = overid_process(d, bootstrap)
    samples = [resampling.sample(d, beta, parts, one, errors) for one in replay(d, errors, reps=25)]
    for name in ["sargan", "basmann", "lr", "lr_linear", "lr_fuller"] + ["hansen"] * wild:
        observed, *draws = (textbook.overid(sample, name, wild) for sample in (d, *samples))
        found = res.overid_test(name, bootstrap=bootstrap, reps=25, errors=errors, rng=0)
        assert_allclose(tuple(found), (observed, np.mean(np.array(draws) > observed)))
        assert np.isnan(found.asymptotic_pvalue) == (wild and name != "hansen")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["REC", "RI", "UE"])
@pytest.mark.parametrize("instruments", [INSTRUMENTS[:1], INSTRUMENTS[:2], INSTRUMENTS])
def test_the_eight_variable_sampler_matches_normal_vectors(method, instruments):
    data, rng = base_data(25, seed=3, strength=0.6), np.random.default_rng(0)
    d = dense(data, instruments=instruments)
    drawn = [(rng.standard_normal((2, 25)), 25 - d.p) for _ in range(1500)]
    expected = refit(d, method, "fuller", 0.3, drawn, "normal")
    res = fit(data, f"y ~ w + [x ~ {' + '.join(instruments)}]", "fuller")
    boot = res.bootstrap(method, 0.3, errors="normal", reps=50_000, rng=0)
    for j, name in enumerate(["wald", "ar", "k", "lr", "strength"]):
        ours = boot._draws[name] / (d.k if name == "ar" else 1)
        assert stats.ks_2samp(ours, expected[:, j]).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("bootstrap", OVERID)
def test_normal_overid_bootstraps_match_normal_vectors(bootstrap):
    data, rng = base_data(25, seed=3, strength=0.4), np.random.default_rng(0)
    d = dense(data, instruments=INSTRUMENTS)
    beta, parts = overid_process(d, bootstrap)
    drawn = [(rng.standard_normal((2, 25)), d.df) for _ in range(2000)]
    draws = [
        textbook.overid(resampling.sample(d, beta, parts, one, "normal"), "sargan") for one in drawn
    ]
    found = fit(data, FORMULA).overid_test(
        bootstrap=bootstrap, errors="normal", reps=100_000, rng=0
    )
    assert (
        stats.binomtest(int(np.sum(np.array(draws) > found.statistic)), 2000, found.pvalue).pvalue
        > 0.001
    )


@pytest.mark.parametrize("wild", ["rademacher", "mammen", "webb"])
def test_wild_weights_have_their_moments(data, wild):
    weights = replay(dense(data), "wild", wild, reps=5000)
    assert len(np.unique(weights)) == (6 if wild == "webb" else 2)
    assert_allclose([np.mean(weights**j) for j in (1, 2, 3)], [0, 1, wild == "mammen"], atol=0.01)
