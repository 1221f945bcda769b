"""Size and power of the default tests, beside the score form and the wild bootstrap."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import signal

from tests.reference import patterns
from tests.studies.robust import QUIET, RHO, replicate
from weakiv import IVModel

# Lengths in standard errors: of the first-stage coefficients, and of the false null from the truth.
WEAK, STRONG, FALSE = 2.5, 17, 3.5
INDEX = np.arange(300)
FIRM, YEAR, THIRD = INDEX % 20, INDEX // 20, np.random.default_rng(0).permutation(INDEX) % 25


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


def dates(count, maxlags, cov_type="HAC", units=1, share=0.0, kernel="bartlett"):
    """AR(0.5) series. The units have ``share`` of the variance in common."""
    unit, time = np.divmod(np.arange(units * count), count)

    def series(draw, number):
        shocks = draw(number * (count + 20)).reshape(number, -1)
        return signal.lfilter([np.sqrt(0.75)], [1, -0.5], shocks)[:, 20:].ravel()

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
    bootstrap: bool = True

    def variables(self, rng, n_errors=2):
        """The control, the instruments, and errors whose correlation with the first is RHO."""
        mix = self.layout.mix
        w, *z = (mix(rng.standard_normal) for _ in range(1 + self.n_instruments))
        draw = (
            (lambda n: rng.exponential(size=n) - 1) if self.skewed_errors else rng.standard_normal
        )
        u, *others = (np.sqrt((1 + 2 * z[0] ** 2) / 3) * mix(draw) for _ in range(n_errors))
        if self.treated:
            z[0] = 1.0 * (self.layout.units < self.treated)
        z = np.exp(z) if self.heavy_instruments else np.array(z)
        return w, z.T, u, *(RHO * u + np.sqrt(1 - RHO**2) * e for e in others)

    def fit(self, y, w, regressors, z, method="tsls", weights=None):
        exog = np.column_stack([np.ones(len(y))] * (self.absorb is None) + [w, *regressors])
        options = {"weights": weights, "weight_type": self.weight_type} if self.weight_type else {}
        endogenous = list(range(exog.shape[1]))[-len(regressors) :]
        model = IVModel(y, exog, z, endogenous=endogenous, absorb=self.absorb, **options)
        return model.fit(method, cov_type=self.layout.cov_type, cov_kwds=self.layout.keywords)


unsampled = partial(Design, bootstrap=False)


def designs():
    return {
        "10 clusters": Design(clusters(sizes(10))),
        "20 clusters, sizes 1 to 30": Design(clusters(sizes(20, 30))),
        "40 clusters, 4 treated, one instrument": Design(clusters(sizes(40)), 1, treated=4),
        "60 rows, lognormal instruments": Design(rows(60), heavy_instruments=True),
        "100 rows, exponential errors": Design(rows(100), skewed_errors=True),
        "300 rows in 150 absorbed levels": Design(rows(300), absorb=INDEX // 2),
        "Lognormal weights": Design(rows(300), weight_type="analytic"),
        "Frequency weights, 20 clusters": Design(clusters(sizes(20)), weight_type="frequency"),
        **{
            f"150 dates, {kernel} kernel, 8 lags": unsampled(dates(150, 8, kernel=kernel))
            for kernel in ("bartlett", "parzen", "qs")
        },
        "150 dates, uniform kernel, 4 lags": unsampled(dates(150, 4, kernel="uniform")),
        "150 dates, automatic bandwidth": unsampled(dates(150, "auto")),
        "Panel HAC, 10 x 30, 8 lags": unsampled(dates(30, 8, "hac-panel", 10)),
        "Driscoll-Kraay, 5 x 60, 5 lags": unsampled(dates(60, 5, "driscoll-kraay", 5, 0.3)),
        "Conley, uniform, 100 km": unsampled(places(100, "uniform")),
        "Conley, Bartlett, 200 km": unsampled(places(200, "bartlett")),
        "20 x 15 clusters": Design(clusters(FIRM, YEAR), 2),
        "20 x 15 x 25 clusters": Design(clusters(FIRM, YEAR, THIRD, share=0.2), 2),
    }


def draw_weights(design, rng, nobs):
    if design.weight_type == "frequency":
        return rng.geometric(0.3, nobs)
    return rng.lognormal(0, 1.5, nobs) if design.weight_type else np.ones(nobs)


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
    levels = np.zeros(len(z), int) if design.absorb is None else design.absorb
    means = [np.bincount(levels, weights * column) / np.bincount(levels, weights) for column in z.T]
    z = z - np.transpose(means)[levels]
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ (weights[:, None] * z))).T


def pvalue_of(question, *arguments, **options):
    """NaN if the test is refused because its covariance is singular or its clusters too few."""
    try:
        return question(*arguments, **options).pvalue
    except ValueError as error:
        if "positive definite" in str(error) or "effective" in str(error):
            return np.nan
        raise


def fits(rng, design, noise, strengths):
    """The same sample with instruments of each strength."""
    w, z, u, v = design.variables(rng)
    weights = draw_weights(design, rng, len(u))
    pull = noise * orthonormal(design, z, weights).sum(axis=1) / np.sqrt(z.shape[1])
    return [design.fit(w + u, w, [length * pull + v], z, weights=weights) for length in strengths]


def pvalues(seed, design, noise):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weak, strong = fits(rng, design, noise, (WEAK, STRONG))
        found = {"clusters": weak.effective_clusters, "AR": pvalue_of(weak.ar_test)}
        cases = {"weak": (weak, 0), "strong": (strong, 0), "power": (strong, -FALSE / STRONG)}
        for case, (res, beta0) in cases.items():
            found[f"default {case}"] = pvalue_of(res.clr_test, beta0)
            found[f"score {case}"] = pvalue_of(res.clr_test, beta0, form="score")
            if design.bootstrap and seed % 2 == 0:
                drawing = {"reps": 99, "rng": rng, **QUIET}
                found[f"wild {case}"] = pvalue_of(res.bootstrap, "WREC", beta0, **drawing)
    return found


def percent(column, digits=1):
    """Rejections at 5% among the samples that have a p-value."""
    return f"{100 * (column.dropna() < 0.05).mean():.{digits}f}"


def size(reps=1000):
    """Sizes are with weak and then strong instruments. Every second sample is bootstrapped."""
    yield (
        "Design",
        "Effective clusters",
        "Default AR",
        "Default CLR",
        "Score CLR",
        "Wild CLR",
        "Power: default, score, wild",
        "Default CLR refused",
    )
    for label, design in designs().items():
        table = replicate(pvalues, reps, design, noise_level(design, np.random.default_rng(0)))
        forms = [form for form in ("default", "score", "wild") if f"{form} weak" in table]
        cells = [f"{percent(table[f'{f} weak'])}, {percent(table[f'{f} strong'])}" for f in forms]
        yield (
            label,
            f"{table.clusters.median():.0f}",
            percent(table.AR),
            *[*cells, "none"][:3],
            ", ".join(percent(table[f"{form} power"], 0) for form in forms),
            f"{100 * table['default weak'].isna().mean():.0f}",
        )


def each_test(seed, design, noise):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (res,) = fits(rng, design, noise, [WEAK])
        found = {name: pvalue_of(getattr(res, f"{name}_test")) for name in ("ar", "k", "clr")}
        if design.bootstrap and not np.isnan(found["ar"]):
            found["wild"] = res.bootstrap("WREC", reps=99, rng=rng, **QUIET).pvalues["ar"]
        return found | {"clusters": res.effective_clusters}


def indefinite(reps=1000):
    """Where the default fails: a meat that can be indefinite, with few effective clusters.

    There are three weak instruments.
    """
    yield "Design", "Effective clusters", "AR", "K", "CLR", "Wild AR", "Refused: AR, CLR"
    for label, design in {
        "20 x 15 clusters, independent rows": Design(clusters(FIRM, YEAR, share=0)),
        "20 x 15 x 25 clusters, independent rows": Design(clusters(FIRM, YEAR, THIRD, share=0)),
        "150 dates, uniform kernel, 8 lags": unsampled(dates(150, 8, kernel="uniform")),
        "Conley, uniform, 200 km": unsampled(places(200, "uniform")),
    }.items():
        table = replicate(each_test, reps, design, noise_level(design, np.random.default_rng(0)))
        yield (
            label,
            f"{table.clusters.median():.0f}",
            *(percent(table[n]) if n in table else "none" for n in ("ar", "k", "clr", "wild")),
            ", ".join(f"{100 * table[name].isna().mean():.0f}" for name in ("ar", "clr")),
        )
