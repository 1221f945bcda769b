"""Quick versions of the papers' experiments. tests/studies has them at full size."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tests.studies.papers import liml_coverage_with_tsls_formula
from weakiv import IVModel, simulate
from weakiv.simulate import Design, LimitDesign, RandomDesign


def assert_near(row, name, low, high=None):
    """Within three Monte Carlo errors of a figure or a range."""
    slack = 3 * row[f"{name}_se"]
    assert low - slack <= row[name] <= (low if high is None else high) + slack, name


def test_dm11_shapes_and_coverage():
    designs = [Design(400, 7, a, rho=0.51) for a in (1, 8, 16)]
    table = simulate.coverage(designs, reps=40_000, rng=0).set_index(["a", "set"])
    assert table.loc[(1, "ar"), ["two_rays", "real_line"]].sum() == pytest.approx(0.9, abs=0.02)
    assert_near(table.loc[8, "ar"], "interval", 0.971, 0.974)
    assert_near(table.loc[16, "wald_tsls"], "coverage", 0.917, 0.951)
    assert_near(liml_coverage_with_tsls_formula(designs[2], 5), "coverage", 0.944, 0.947)
    for name, length in (("length_99", 0.540), ("length_50", 0.379), ("length_01", 0.112)):
        assert_near(table.loc[16, "ar"], name, length - 0.0005, length + 0.0005)
    assert np.allclose(
        table[["interval", "two_rays", "real_line", "empty", "union"]].sum(axis=1), 1
    )


def test_dm11_ar_sets_undercover_when_sargan_is_large():
    table = simulate.coverage(Design(400, 7, 8, 0.5), sets="ar", by_sargan=True, rng=0)
    covers = table.set_index("sargan").interval_coverage
    assert covers["modest"] > 0.997  # "at least 99.8%"
    assert covers["large"] < 0.9


@pytest.mark.slow
def test_dm11_bootstrap_lengths():
    table = simulate.coverage(
        Design(400, 7, 16, 0.51), bootstrap="RE", boot_reps=399, reps=100, rng=0
    )
    assert_near(table.iloc[0], "length_50", 0.254)
    assert_near(table.iloc[1], "length_50", 0.253)


def test_dm15_bounding_quantile():
    draws = simulate.replications(Design(400, 9, a=1e-3, rho=1 - 1e-15), reps=200_000, rng=0)
    assert (draws.overid_basmann > 16_285).mean() == pytest.approx(0.05, abs=3 * 0.0005)


@pytest.mark.parametrize(
    ("k", "concentration", "rho", "distance"),
    [(1, 5, 0.99, 0.111), (1, 35, 0.99, 0.050), (1, 20, 0.5, 0.040), (50, 500, 0.99, 0.709)],
)
def test_z17_true_distances(k, concentration, rho, distance):
    design = RandomDesign(1000, k, concentration, rho)
    table = simulate.estimator_distributions(design, reps=100_000, rng=0).set_index("estimator")
    assert_near(table.loc["tsls"], "ks", distance - 0.0005, distance + 0.0005)


@pytest.mark.slow
def test_z17_rejection_rates():
    designs = [RandomDesign(concentration=c) for c in (5, 50)]
    table = simulate.ks_distances(designs, reps=15, outer_reps=39, rng=0)
    assert table.rejection[0] > 0.75  # 0.962
    assert table.rejection[1] < 0.15  # 0.008
    assert_near(table.iloc[1], "ks_mean", 0.045)


def test_dm08_the_bootstrap_mends_the_size():
    design = Design(50, 7, a=2, rho=0.9)
    asymptotic = simulate.rejection_rates(design, rng=0).iloc[0]
    assert_near(asymptotic, "ar", 0.05)
    assert asymptotic.wald > 0.5
    bootstrapped = simulate.rejection_rates(design, bootstrap="REC", reps=5000, rng=0).iloc[0]
    for test in ("ar", "k", "clr"):
        assert_near(bootstrapped, test, 0.05)
    assert bootstrapped.wald < 0.06


def test_ams07_conditional_tests_are_similar_and_clr_beats_conditional_wald():
    designs = [LimitDesign(5, 20, rho=0.95, beta=beta) for beta in (0, -0.45)]
    size, power = (
        row
        for _, row in simulate.rejection_rates(
            designs, conditional_wald=True, reps=2000, rng=0
        ).iterrows()
    )
    for test in ("ar", "k", "clr", "cw_tsls", "cw_liml", "cw_fuller", "cw_btsls"):
        assert_near(size, test, 0.05)
    assert power.cw_tsls < 0.05 < 0.3 < power.clr


def test_dm15_size_and_power():
    weak, invalid = Design(400, 9, a=2, rho=0.99), Design(400, 9, a=8, rho=0.5, delta=4)
    asymptotic = simulate.overid_rejection_rates(weak, rng=0).iloc[0]
    assert asymptotic.sargan > 0.5
    table = simulate.overid_rejection_rates([weak, invalid], bootstrap="LIML-ER", reps=2000, rng=0)
    assert_near(table.iloc[0], "lr", 0.05)
    assert table.lr[1] > 0.5


@pytest.mark.parametrize(
    ("method", "errors"), [("REC", "resample"), ("WRE", "auto"), ("pairs", "auto")]
)
def test_bootstraps_on_rows_hold_their_size_with_strong_instruments(method, errors):
    design = Design(60, 3, a=20, rho=0.3, beta=1)
    options = {"bootstrap": method, "errors": errors, "boot_reps": 39, "reps": 300, "n_jobs": 1}
    row = simulate.rejection_rates(design, beta0=1, alpha=0.2, rng=0, **options).iloc[0]
    assert_near(row, "wald", 0.2)
    assert np.isnan(row.clr) == (method == "pairs")


@pytest.mark.slow
def test_rates_are_those_of_fitted_models():
    design, rng = Design(25, 4, a=3, rho=0.8, beta=0.4), np.random.default_rng(0)
    rejections = []
    for _ in range(400):
        res = IVModel.from_formula(design.formula, design.sample(rng)).fit()
        tests = res.ar_test(), res.k_test(), res.lr_test(), res.clr_test()
        rejections.append([res.pvalues["x"], *(test.pvalue for test in tests)])
    row = simulate.rejection_rates(design, reps=50_000, rng=0).iloc[0]
    rates = row[["wald", "ar", "k", "lr", "clr"]].to_numpy(float)
    errors = np.sqrt(rates * (1 - rates) / 400)
    assert (abs((np.array(rejections) < 0.05).mean(axis=0) - rates) < 3 * errors).all()


@pytest.mark.parametrize(
    "experiment",
    [simulate.rejection_rates, simulate.overid_rejection_rates, simulate.estimator_distributions],
)
def test_memory_does_not_grow_with_replications(experiment):
    def peak(reps):
        tracemalloc.start()
        experiment(Design(n_instruments=3), reps=reps, rng=0, n_jobs=1, progress=False)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(400_000) < 1.1 * peak(40_000)


def test_each_table_has_a_plot():
    designs, options = [Design(a=a) for a in (2, 4)], {"reps": 200, "rng": 0}
    rates = simulate.rejection_rates(designs, **options)
    tables = {
        5: rates,
        10: pd.concat([rates.assign(run="one"), rates.assign(run="two")]),
        4: simulate.coverage(designs, **options),
        12: simulate.coverage(designs, by_sargan=True, **options),
        2: simulate.ks_distances(designs, reps=2, boot_reps=99, outer_reps=0, rng=0),
    }
    for lines, table in tables.items():
        ax = simulate.plot(table).axes[0]
        assert (len(ax.containers), ax.get_xlabel()) == (lines, "a")
    assert len(simulate.plot(simulate.estimator_distributions(designs[0])).axes[0].containers) == 5
    with pytest.raises(ValueError, match="y must be among"):
        simulate.plot(rates, "coverage")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.rejection_rates([]), "designs must be"),
        (lambda: simulate.rejection_rates(Design(), reps=0), "reps"),
        (lambda: simulate.rejection_rates(Design(), bootstrap="IV-R"), "Choose from"),
        (lambda: simulate.coverage(Design(), bootstrap="pairs", sets="ar"), "Wald sets only"),
        (lambda: simulate.overid_rejection_rates(Design(n_instruments=1)), "two instruments"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
