"""Size and power of the default tests, beside the score form and the wild bootstrap."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import joblib
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import signal

from tests.reference import patterns
from tests.studies.batches import batch_pvalues, with_outcomes
from tests.studies.robust import QUIET, RHO
from weakiv import IVModel, Unavailable

# Lengths in standard errors: of the first-stage coefficients, and of the false null from the truth.
WEAK, STRONG, FALSE = 2.5, 17, 3.5
INDEX = np.arange(300)
FIRM, YEAR, THIRD = INDEX % 20, INDEX // 20, np.random.default_rng(0).permutation(INDEX) % 25
# The calibration depends on the instruments alone, so this many samples share each draw of them.
BATCH = 10


@dataclass
class Layout:
    """How rows depend on each other. ``mix`` builds a variable from a source of iid draws."""

    mix: Callable
    cov_type: str
    keywords: dict = field(default_factory=dict)
    units: np.ndarray | None = None


def rows(nobs):
    return Layout(lambda draw: draw(nobs), "HC1", units=np.arange(nobs))


def clusters(*ways, share=0.3):
    """Each way holds ``share`` of the variance of every variable."""

    def mix(draw):
        common = sum(draw(way.max() + 1)[way] for way in ways)
        return np.sqrt(1 - share * len(ways)) * draw(len(ways[0])) + np.sqrt(share) * common

    return Layout(mix, "cluster", {"groups": np.column_stack(ways).squeeze()}, ways[0])


def sizes(count, ratio=1, nobs=300):
    """Clusters of which the largest is ``ratio`` times the smallest."""
    ends = np.cumsum(np.geomspace(1, ratio, count))
    return np.searchsorted(ends / ends[-1], (np.arange(nobs) + 0.5) / nobs)


def dates(count, maxlags, cov_type="HAC", units=1, share=0.0, kernel="bartlett", rho=0.5):
    """AR(rho) series. The units have ``share`` of the variance in common."""
    unit, time = np.divmod(np.arange(units * count), count)

    def series(draw, number):
        shocks = draw(number * (count + 50)).reshape(number, -1)
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 50:].ravel()

    def mix(draw):
        return np.sqrt(1 - share) * series(draw, units) + np.sqrt(share) * series(draw, 1)[time]

    keywords = {"time": time, "maxlags": maxlags, "kernel": kernel}
    return Layout(mix, cov_type, keywords | ({"groups": unit} if cov_type == "hac-panel" else {}))


def places(cutoff, kernel):
    """300 places in a square of 1,000 km, correlated up to 100 km apart."""
    lat, lon = np.random.default_rng(0).uniform(0, 9, (2, 300))
    near = patterns.conley(lat, lon, 50, "bartlett")
    near /= np.linalg.norm(near, axis=0)
    keywords = {"lat": lat, "lon": lon, "cutoff": cutoff, "kernel": kernel}
    return Layout(lambda draw: draw(300) @ near, "conley", keywords)


@dataclass
class Design:
    """y = w + u, so the true coefficient is zero. The errors' variance is (1 + 2 z1²)/3."""

    layout: Layout
    n_instruments: int = 3
    treated: int = 0
    heavy_instruments: bool = False
    skewed_errors: bool = False
    absorb: np.ndarray | None = None
    weight_type: str | None = None
    log_weight_sd: float = 1.5
    bootstrap: bool = False

    def exogenous(self, rng):
        """The control, the instruments, and the standard deviation of the errors."""
        w, *z = (self.layout.mix(rng.standard_normal) for _ in range(1 + self.n_instruments))
        spread = np.sqrt((1 + 2 * z[0] ** 2) / 3)
        if self.treated:
            z[0] = 1.0 * (self.layout.units < self.treated)
        z = np.exp(z) if self.heavy_instruments else np.array(z)
        return w, z.T, spread

    def errors(self, rng, spread, n_errors=2):
        """Errors whose correlation with the first is RHO."""
        draw = (
            (lambda n: rng.exponential(size=n) - 1) if self.skewed_errors else rng.standard_normal
        )
        u, *others = (spread * self.layout.mix(draw) for _ in range(n_errors))
        return u, *(RHO * u + np.sqrt(1 - RHO**2) * e for e in others)

    def variables(self, rng, n_errors=2):
        w, z, spread = self.exogenous(rng)
        return w, z, *self.errors(rng, spread, n_errors)

    def fit(self, y, w, regressors, z, method="tsls", weights=None):
        constant = [np.ones(len(y))] if self.absorb is None else []
        exog = np.column_stack([*constant, w, *regressors])
        options = {"weights": weights, "weight_type": self.weight_type} if self.weight_type else {}
        endogenous = list(range(exog.shape[1]))[-len(regressors) :]
        model = IVModel(y, exog, z, endogenous=endogenous, absorb=self.absorb, **options)
        return model.fit(method, cov_type=self.layout.cov_type, cov_kwds=self.layout.keywords)


sampled = partial(Design, bootstrap=True)
weighted = partial(Design, weight_type="analytic", log_weight_sd=1)


def designs():
    three_ways = np.indices((8, 7, 6)).reshape(3, -1)
    panel = dates(30, 3, "driscoll-kraay", 10, 0.3)
    return {
        "10 clusters": sampled(clusters(sizes(10))),
        "20 clusters, sizes 1 to 30": sampled(clusters(sizes(20, 30))),
        "40 clusters, 4 treated, one instrument": sampled(clusters(sizes(40)), 1, treated=4),
        "60 rows, lognormal instruments": sampled(rows(60), heavy_instruments=True),
        "100 rows, exponential errors": sampled(rows(100), skewed_errors=True),
        "300 rows in 150 absorbed levels": sampled(rows(300), absorb=INDEX // 2),
        "Lognormal weights": sampled(rows(300), weight_type="analytic"),
        "20 clusters, frequency weights": sampled(clusters(sizes(20)), weight_type="frequency"),
        "150 dates, Bartlett, 8 lags": Design(dates(150, 8)),
        "The same, weights": weighted(dates(150, 8)),
        "150 dates, Bartlett, 16 lags": Design(dates(150, 16)),
        "The same, AR(0.9), for which the lags are too few": Design(dates(150, 16, rho=0.9)),
        "150 dates, Parzen, 8 lags": Design(dates(150, 8, kernel="parzen")),
        "150 dates, QS, 8 lags": Design(dates(150, 8, kernel="qs")),
        "150 dates, uniform, 4 lags": Design(dates(150, 4, kernel="uniform")),
        "150 dates, uniform, 8 lags": Design(dates(150, 8, kernel="uniform")),
        "150 dates, automatic bandwidth": Design(dates(150, "auto")),
        "Panel HAC, 10 x 30, 8 lags": Design(dates(30, 8, "hac-panel", 10)),
        "Driscoll-Kraay, 5 x 60, 5 lags": Design(dates(60, 5, "driscoll-kraay", 5, 0.3)),
        "Driscoll-Kraay, 10 x 30, 3 lags": Design(panel),
        "The same, weights and unit effects": weighted(panel, absorb=INDEX // 30),
        "Conley, Bartlett, 200 km": Design(places(200, "bartlett")),
        "Conley, uniform, 100 km": Design(places(100, "uniform")),
        "Conley, uniform, 200 km": Design(places(200, "uniform")),
        "The same, with weights": weighted(places(200, "uniform")),
        "20 x 15 clusters, independent rows": sampled(clusters(FIRM, YEAR, share=0)),
        "20 x 15 clusters, 10% each": Design(clusters(FIRM, YEAR, share=0.1)),
        "The same, weights and both effects": weighted(
            clusters(FIRM, YEAR, share=0.1), absorb=[FIRM, YEAR]
        ),
        "20 x 15 clusters, 30% each": sampled(clusters(FIRM, YEAR)),
        "The same, frequency weights": Design(clusters(FIRM, YEAR), weight_type="frequency"),
        "3 x 100 clusters, 10% each": Design(clusters(INDEX % 3, INDEX // 3, share=0.1)),
        "8 x 7 x 6 clusters, 10% each": Design(clusters(*three_ways, share=0.1)),
        "20 x 15 x 25 clusters, 20% each": sampled(clusters(FIRM, YEAR, THIRD, share=0.2)),
    }


def draw_weights(design, rng, nobs):
    if design.weight_type == "frequency":
        return rng.geometric(0.3, nobs)
    return rng.lognormal(0, design.log_weight_sd, nobs) if design.weight_type else np.ones(nobs)


def noise_level(design, rng):
    """The standard deviation of an orthonormal instrument's product with the errors."""
    products = []
    for _ in range(500):
        _, z, u, _ = design.variables(rng)
        weights = draw_weights(design, rng, len(u))
        products.append(orthonormal(design, z, weights).T @ (weights * u))
    return np.sqrt(np.mean(np.square(products)))


def orthonormal(design, z, weights):
    """The instruments less their means by level, at unit weighted length."""
    levels = np.zeros(len(z), int) if design.absorb is None else np.atleast_2d(design.absorb)[0]
    means = [np.bincount(levels, weights * column) / np.bincount(levels, weights) for column in z.T]
    z = z - np.transpose(means)[levels]
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ (weights[:, None] * z))).T


def pvalue_of(question, *arguments, **options):
    """NaN if the test is refused because its covariance is singular or its clusters too few."""
    try:
        return question(*arguments, **options).pvalue
    except Unavailable as refusal:
        if refusal.reason != "singular":
            raise
        return np.nan


def pvalues(seed, design, noise, batch):
    """A row for each of ``batch`` samples, which share their control, instruments and weights."""
    rng = np.random.default_rng(seed)
    w, z, spread = design.exogenous(rng)
    weights = draw_weights(design, rng, len(w))
    pull = noise * orthonormal(design, z, weights).sum(axis=1) / np.sqrt(z.shape[1])
    u, v = np.swapaxes([design.errors(rng, spread) for _ in range(batch)], 0, 1)
    found = {}
    with warnings.catch_warnings(action="ignore"):
        for case, length in (("weak", WEAK), ("strong", STRONG)):
            x = length * pull + v
            res = design.fit(w + u[0], w, [x[0]], z, weights=weights)
            fit = with_outcomes(res, np.stack([w + u, x], axis=1))
            nulls = {"weak": 0} if case == "weak" else {"strong": 0, "power": -FALSE / STRONG}
            for label, beta0 in nulls.items():
                found[f"default {label}"] = batch_pvalues(fit, "clr", beta0)
                found[f"score {label}"] = batch_pvalues(fit, "clr", beta0, "score")
                if design.bootstrap:  # of the first sample alone
                    wild = pvalue_of(res.bootstrap, "WREC", beta0, reps=99, rng=rng, **QUIET)
                    found[f"wild {label}"] = np.append(wild, np.full(batch - 1, np.nan))
            if case == "weak":
                found |= {test: batch_pvalues(fit, test, 0) for test in ("ar", "k")}
                # The batch must give what a user would get.
                assert_allclose(found["default weak"][0], pvalue_of(res.clr_test), rtol=1e-6)
    return pd.DataFrame(found).assign(clusters=res.effective_clusters)


def percent(column, digits=1):
    """Rejections at 5% among the samples that have a p-value."""
    return f"{100 * (column.dropna() < 0.05).mean():.{digits}f}"


def simulate(design, reps):
    noise = noise_level(design, np.random.default_rng(0))
    batch, draws = BATCH, reps // BATCH
    if design.layout.keywords.get("maxlags") == "auto":  # the bandwidth depends on the outcome
        batch, draws = 1, reps // 4
    jobs = (joblib.delayed(pvalues)(seed, design, noise, batch) for seed in range(draws))
    return pd.concat(joblib.Parallel(-1)(jobs))


def size(reps=4000):
    """Sizes are with weak and then strong instruments."""
    yield (
        "Design",
        "Effective clusters",
        "Default AR",
        "Default K",
        "Default CLR",
        "Score CLR",
        "Wild CLR",
        "Power: default, score, wild",
        "Default CLR refused",
    )
    for label, design in designs().items():
        table = simulate(design, reps)
        forms = [form for form in ("default", "score", "wild") if f"{form} weak" in table]
        cells = [f"{percent(table[f'{f} weak'])}, {percent(table[f'{f} strong'])}" for f in forms]
        yield (
            label,
            f"{table.clusters.median():.0f}",
            percent(table.ar),
            percent(table.k),
            *[*cells, ""][:3],
            ", ".join(percent(table[f"{form} power"], 0) for form in forms),
            f"{100 * table['default weak'].isna().mean():.0f}",
        )
