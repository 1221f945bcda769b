import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.samples import BASE, COVARIANCES, base_data, fit
from weakiv import IVModel
from weakiv._designs.effects import absorber as absorb
from weakiv._designs.effects import rank as absorbed_rank
from weakiv._designs.effects import solvers as schur


def dummies(effects):
    return BASE + "".join(f" + C({name})" for name in effects)


def assert_same(absorbed, explicit):
    assert absorbed.df_resid == explicit.df_resid
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(absorbed, name), getattr(explicit, name)[["w", "x"]], rtol=1e-7)
    assert_allclose(absorbed.fittedvalues, explicit.fittedvalues, atol=1e-8)
    assert_allclose(absorbed.rsquared_adj, explicit.rsquared_adj)
    for test in ("ar_test", "k_test", "clr_test"):
        for form in ("score", "wald"):
            ours, theirs = (getattr(r, test)(0.8, form=form) for r in (absorbed, explicit))
            assert_allclose(tuple(ours), tuple(theirs), rtol=1e-7)
    assert_allclose(tuple(absorbed.overid_test()), tuple(explicit.overid_test()), rtol=1e-7)
    assert_allclose(absorbed.first_stage().to_frame(), explicit.first_stage().to_frame(), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Two-way clustering")
@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("effects", [["q"], ["q", "r"], ["q", "r", "s"]])
def test_absorbing_equals_dummies(data, cov, effects):
    data = data.assign(r=np.arange(200) % 7, s=np.arange(200) // 40)
    absorbed = fit(data, BASE, "liml", cov, absorb=effects, weights="a")
    explicit = fit(data, dummies(effects), "liml", cov, weights="a")
    assert_same(absorbed, explicit)
    assert_allclose(absorbed.predict(data.tail()), explicit.predict(data.tail()), rtol=1e-8)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "HC3", "cluster"])
def test_singletons_count_as_with_dummies(data, cov):
    data.loc[:4, "h"] = np.arange(100, 105)
    absorbed = fit(data, cov=cov, absorb=["h", "q"])
    assert_same(absorbed, fit(data, dummies(["h", "q"]), cov=cov))
    assert "fit exactly: 5" in absorbed.summary().extra_txt


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_controls_simulated_from_a_usual_seed_make_no_singletons(seed):
    w1, w2, trend, z, u = np.random.default_rng(seed).standard_normal((5, 100))
    data = {"w1": w1, "w2": w2, "trend": trend, "z": z, "x": z + u, "y": z + u**2}
    data["g"] = np.arange(100) % 5
    absorbed = IVModel.from_formula("y ~ w1 + w2 + [x ~ z] | g[trend]", data).fit()
    explicit = IVModel.from_formula("y ~ w1 + w2 + C(g) * trend + [x ~ z]", data).fit()
    assert_allclose(absorbed.bse["x"], explicit.bse["x"])


def test_redundant_levels_are_not_counted(data):
    # Age, period and cohort lose a further level, which no pair of them shows.
    data = data.assign(age=data.g % 5, period=data.h % 6, region=data.g // 10)
    data["cohort"] = data.period - data.age
    for effects in (["age", "period", "cohort"], ["g", "region"]):
        with pytest.warns(UserWarning, match="collinear"):
            explicit = fit(data, dummies(effects))
        assert_same(fit(data, absorb=effects), explicit)


@pytest.mark.parametrize("effects", [["g", "h"], ["g", "region"]])
def test_the_iterative_solver_equals_the_direct_one(data, monkeypatch, effects):
    data = data.assign(region=data.g // 10)
    direct = fit(data, cov="HC1", absorb=effects, weights="a")
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    assert_same(fit(data, cov="HC1", absorb=effects, weights="a"), direct)
    with pytest.raises(ValueError, match="Use HC1"):
        fit(data, cov="HC3", absorb=effects)
    monkeypatch.setattr(absorbed_rank, "MAX_REDUNDANT", 0)
    monkeypatch.setattr(schur, "_MAX_PRODUCT_WORK", -1)
    with pytest.warns(UserWarning, match="redundant levels"):
        fit(data, absorb=[*effects, "q"])


def test_levels_nested_in_clusters_leave_the_small_sample_factor(data):
    absorbed, explicit = (
        fit(data, cov="cluster", absorb="g"),
        fit(data, dummies("g"), cov="cluster"),
    )
    assert_allclose(absorbed.bse["x"], explicit.bse["x"] * np.sqrt((200 - 22) / (200 - 3)))
    assert_allclose(tuple(absorbed.clr_test()), tuple(explicit.clr_test()))


def test_a_cluster_of_singletons_adds_no_degree_of_freedom(data):
    data.loc[:2, "g"] = [50, 51, 52]
    assert fit(data, cov="cluster", absorb="g").df_resid_inference == 19


@pytest.mark.slow
def test_two_large_effects_recover_the_slope():
    data = base_data(60_000)
    rng = np.random.default_rng(1)
    data = data.assign(worker=rng.integers(9000, size=60_000), firm=rng.integers(4000, size=60_000))
    moved = data.assign(y=data.y + np.sin(data.worker) + 50 * np.cos(data.firm))
    assert_allclose(*(fit(d, absorb=["worker", "firm"]).params for d in (data, moved)), rtol=1e-9)


def test_three_effects_survive_rows_that_a_resample_leaves_out(data):
    absorbed = fit(data.assign(g=data.g % 3, h=data.h % 2), absorb=["g", "h", "q"])
    dummies = fit(data, "y ~ C(g % 3) + C(h % 2) + C(q) + w + [x ~ z1 + z2]")
    draws = (res.bootstrap("pairs", reps=5, rng=0).draws.wald for res in (absorbed, dummies))
    assert_allclose(*draws, rtol=1e-8)
