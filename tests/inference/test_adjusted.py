"""The adjusted form and the default rule, against sums over all pairs of rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.dependence import MODELS, ROBUST, both, dependent_data, finite_ends, fit_with
from tests.reference import adjusted, diagnostics, gmm, textbook
from tests.samples import BASE, VARIANTS, base_data, dense, fit
from weakiv import IVResults
from weakiv._covariances import calibration
from weakiv._designs.effects import absorber

TESTS = ("ar", "k", "clr")


def pvalues(res, beta0, **form):
    return [getattr(res, f"{test}_test")(beta0, **form).pvalue for test in TESTS]


@pytest.mark.parametrize("variant", [*VARIANTS.values(), {"absorb": ["g"]}], ids=str)
@pytest.mark.parametrize("cov", ["HC0", "HC3", "cluster", "HAC"])
@pytest.mark.parametrize("instruments", [("z1",), ("z1", "z2", "z3")], ids=len)
def test_pvalues(data, instruments, cov, variant):
    res = fit(data, f"y ~ w + [x ~ {' + '.join(instruments)}]", cov=cov, **variant)
    d = dense(data, cov, instruments=instruments, **variant)
    assert_allclose(res.effective_clusters, adjusted.calibration(d)[1])
    assert_allclose(pvalues(res, 0.7, form="adjusted"), adjusted.pvalues(d, 0.7), rtol=1e-6)
    assert res.clr_test(0.7).name.endswith(f"{adjusted.default_form(d)} form")
    assert pvalues(res, 0.7) == pvalues(res, 0.7, form=adjusted.default_form(d))


@pytest.mark.parametrize("cov", ROBUST)
def test_joint_tests(cov):
    res, d = both(dependent_data(), cov, several=True, **MODELS["weighted and absorbed"])
    found = [test([0.8, 0.1], form="adjusted").pvalue for test in (res.ar_test, res.k_test)]
    assert_allclose(found, adjusted.pvalues(d, [0.8, 0.1])[:2], rtol=1e-6)


@pytest.mark.parametrize("cov", ROBUST)
def test_sets_invert_the_pvalues(cov):
    res, d = both(dependent_data(), cov, **MODELS["weighted and absorbed"])
    for j, test in enumerate(TESTS):
        found = getattr(res, f"{test}_confidence_set")(0.1, form="adjusted")
        at_ends = [adjusted.pvalues(d, end)[j] for end in finite_ends(found)]
        assert_allclose(at_ends, 0.1, rtol=1e-5)
        assert res.params["x"] in found


def test_balanced_clusters_all_count(data):
    res = fit(data.assign(z1=data.g % 2), "y ~ [x ~ z1]", cov="cluster")
    assert_allclose(res.effective_clusters, 20)


def test_large_samples_keep_the_score_form(card):
    res = fit(card, "lwage ~ exper + black + [educ ~ nearc2 + nearc4]", cov="HC1")
    assert res.clr_test().name.endswith("score form")
    assert res.ar_confidence_set().intervals == res.ar_confidence_set(form="score").intervals


def test_the_summary_follows_the_default(data):
    res = fit(data.assign(g=data.g % 10), "y ~ w + [x ~ z1 + z2 + z3]", cov="cluster")
    assert res.clr_confidence_set().intervals == res.clr_confidence_set(form="adjusted").intervals
    assert "adjusted" in str(res.summary())
    assert "effective" in str(res.summary()).lower()


def test_no_pvalue_is_below_the_floor():
    data = base_data(strength=20).assign(g=lambda frame: frame.g % 4)
    res, d = (
        fit(data, "y ~ w + [x ~ z1]", cov="cluster"),
        dense(data, "cluster", instruments=["z1"]),
    )
    assert_allclose(pvalues(res, -5, form="adjusted"), adjusted.floor(d))
    assert res.ar_test(-5, form="adjusted").notes
    assert res.ar_confidence_set(form="adjusted").kind == "real line"


def test_too_few_effective_clusters_are_refused(data):
    data = data.assign(z1=data.z1 + 100 * (data.g == 0), z2=data.z2 + 100 * (data.g == 1))
    data = data.assign(g=data.g.replace(1, 0))
    assert adjusted.calibration(dense(data, "cluster"))[1] < 2
    with pytest.raises(ValueError, match="effective"):
        fit(data, cov="cluster").ar_test(form="adjusted")


@pytest.mark.parametrize("cov", ["cluster", "HAC"])
def test_it_needs_no_rows_once_saved(tmp_path, cov):
    res, d = both(dependent_data(), cov, **MODELS["weighted and absorbed"])
    res.save(tmp_path / "fit", remove_data=True)
    loaded = IVResults.load(tmp_path / "fit")
    assert_allclose(pvalues(loaded, 0.7, form="adjusted"), adjusted.pvalues(d, 0.7), rtol=1e-6)


def test_diagnostics_with_many_levels(data):
    data = data.assign(level=np.arange(200) // 3)
    res, d = fit(data, absorb=["level"]), dense(data, absorb=["level"])
    share = (d.n - d.p) / d.n
    for name in ("sargan", "lr"):
        assert_allclose(res.overid_test(name).statistic, share * textbook.overid(d, name))
    x = d.off_controls @ d.X[:, 0]
    anderson = (d.n - d.p) * (1 - x @ d.off_all @ x / (x @ x))
    assert_allclose(res.first_stage().rank_test.statistic, anderson)

    res, d = (
        fit_with(data, "HC1", None, BASE, absorb=["level"]),
        dense(data, "HC1", absorb=["level"]),
    )
    c = adjusted.calibration(d)[0]
    hansen = c * gmm.two_step(gmm.absorb(d, d.W)).j
    assert_allclose(tuple(res.overid_test()), (hansen, stats.chi2.sf(hansen, 1)))
    assert_allclose(res.first_stage().rank_test.statistic, c * diagnostics.kleibergen_paap(d)[0])


@pytest.mark.parametrize("direct_levels", [3000, 0])
def test_random_probes_of_a_second_effect_come_near_the_exact_share(monkeypatch, direct_levels):
    rng, n = np.random.default_rng(0), 3000
    z1, z2, u, v = rng.normal(size=(4, n))
    data = {"y": z1 + u, "x": z1 + u + v, "z1": z1, "z2": z2}
    data |= {
        name: rng.integers(size, size=n) for name, size in zip("abg", (500, 400, 30), strict=True)
    }

    def calibrated():
        return fit(
            pd.DataFrame(data), "y ~ 1 | a + b | x ~ z1 + z2", cov="cluster"
        )._fit.calibration

    exact = calibrated().after_controls
    monkeypatch.setattr(calibration, "_EXACT_CELLS", 0)
    monkeypatch.setattr(absorber, "DIRECT_LEVELS", direct_levels)
    # The second effect takes about 0.13, and the probes aim at a standard error of 0.002.
    assert 0 < abs(calibrated().after_controls - exact) < 0.006
