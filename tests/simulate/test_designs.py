"""The samplers agree in distribution with fits on whole samples."""

import numpy as np
import pytest
from scipy import stats

from tests.samples import base_data, fit
from weakiv import IVModel, simulate
from weakiv.simulate import Design, LimitDesign, RandomDesign

DESIGNS = [
    Design(20, 4, a=2, rho=0.9),
    Design(12, 1, a=3, rho=-0.5, beta=1),
    Design(15, 2, a=3, rho=0.5, delta=2, theta=0.3),
    Design(20, 5, a=4, rho=0.7, beta=-2, delta=3, theta=-0.6, n_controls=6, sigma_u=3, sigma_v=0.2),
    RandomDesign(15, 3, concentration=8, rho=0.8),
]


def by_least_squares(design, frame):
    """TSLS, first-stage F and AR at zero, from n-vectors."""
    controls = frame.filter(regex="^w").to_numpy()
    columns = frame.drop(columns=frame.filter(regex="^w").columns).to_numpy()
    columns = columns - controls @ (np.linalg.pinv(controls) @ columns)
    pair, instruments = columns[:, :2], columns[:, 2:]
    fitted = instruments @ np.linalg.lstsq(instruments, pair, rcond=None)[0]
    explained, residual = fitted.T @ fitted, (pair - fitted).T @ (pair - fitted)
    df = (len(frame) - frame.shape[1] + 2) / design.n_instruments
    ar, f = np.diag(explained) / np.diag(residual) * df
    return explained[0, 1] / explained[1, 1], f, ar


@pytest.mark.parametrize("design", DESIGNS)
def test_moments_are_distributed_as_those_of_samples(design):
    rng = np.random.default_rng(0)
    slow = np.array([by_least_squares(design, design.sample(rng)) for _ in range(800)])
    fast = simulate.replications(design, reps=20_000, rng=1)
    for name, values in zip(("tsls", "first_stage_f", "ar"), slow.T, strict=True):
        assert stats.ks_2samp(values, fast[name]).pvalue > 0.002, name


def test_the_limit_has_a_known_covariance():
    design = LimitDesign(n_instruments=5, concentration=20, rho=0.5, beta=0.4)
    draws = simulate.replications(design, reps=20_000, rng=0)
    assert stats.kstest(5 * draws.ar, stats.ncx2(5, 20 * 0.4**2).cdf).pvalue > 0.01
    assert stats.kstest(5 * draws.first_stage_f, stats.ncx2(5, 20).cdf).pvalue > 0.01


def test_from_results_recovers_the_design():
    design = Design(20_000, 3, a=80, rho=0.6, beta=2, n_controls=2, sigma_u=5, sigma_v=0.5)
    found = Design.from_results(IVModel.from_formula(design.formula, design.sample(0)).fit())
    for name, value in vars(design).items():
        assert getattr(found, name) == pytest.approx(value, rel=0.1), name


def test_from_results_says_what_it_leaves_out():
    with pytest.warns(UserWarning, match="homoskedastic"):
        Design.from_results(fit(base_data(), cov="cluster"))


@pytest.mark.parametrize(
    "arguments",
    [{"rho": 1}, {"a": -1}, {"nobs": 8}, {"nobs": 50.5}, {"beta": np.nan}, {"theta": 2}],
)
def test_impossible_designs_are_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        Design(**arguments)
