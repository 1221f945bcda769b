"""The robust tests and the robust KS diagnostic, on heteroskedastic and clustered samples."""

import joblib
import numpy as np
import pandas as pd

from weakiv import IVModel

NOBS, RHO = 400, 0.8
CLUSTERS = {"No clusters": None, "10 clusters": 10, "20 clusters": 20, "50 clusters": 50}
QUIET = {"n_jobs": 1, "progress": False}


def fit_sample(rng, clusters, slope, n_instruments=3):
    """y = w + u and x = slope (z1 + z2 + ...) + v, so the true coefficient is zero.

    The errors' variance is proportional to 1 + 2 z1². With clusters, whose sizes vary threefold,
    30% of the variance of every variable is common to the cluster.
    """
    variables = rng.standard_normal((n_instruments + 3, NOBS))
    options = {"cov_type": "HC1"}
    if clusters:
        ends = np.cumsum(np.linspace(1, 3, clusters))
        groups = np.searchsorted(ends / ends[-1], (np.arange(NOBS) + 0.5) / NOBS)
        common = rng.standard_normal((len(variables), clusters))[:, groups]
        variables = np.sqrt(0.7) * variables + np.sqrt(0.3) * common
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True}
    u, e, w, *z = variables
    spread = np.sqrt((1 + 2 * z[0] ** 2) / 3)
    x = slope * sum(z) + spread * (RHO * u + np.sqrt(1 - RHO**2) * e)
    exog = np.column_stack([np.ones(NOBS), w, x])
    return IVModel(w + spread * u, exog, np.column_stack(z), endogenous=[2]).fit(**options)


def pvalues(seed, clusters, slope):
    rng = np.random.default_rng(seed)
    res, drawing = fit_sample(rng, clusters, slope), {"reps": 199, "rng": rng, **QUIET}
    found = {"Wald": res.pvalues[-1]}
    for form in ("score", "wald"):
        for test in ("ar", "k", "lr", "clr"):
            found[f"{test.upper()}, {form} form"] = getattr(res, f"{test}_test")(form=form).pvalue
    for method in ("WREC", "WRE"):
        for test, pvalue in res.bootstrap(method, **drawing).pvalues.items():
            found[f"{method} {test.upper().replace('WALD', 'Wald')}"] = pvalue
    found["Pairs Wald"] = res.bootstrap("pairs", **drawing).pvalues["wald"]
    found["Hansen J"] = res.overid_test().pvalue
    for statistic, bootstrap in (("hansen", "IV-R"), ("lr", "LIML-ER"), ("lr_fuller", "F1-ER")):
        test = res.overid_test(statistic, bootstrap=bootstrap, **drawing)
        found[f"Wild {bootstrap}, `{statistic}`"] = test.pvalue
    return found | {"Mean effective F": res.first_stage().effective_f}


def replicate(task, reps, *arguments):
    jobs = (joblib.delayed(task)(seed, *arguments) for seed in range(reps))
    return pd.DataFrame(joblib.Parallel(-1)(jobs))


def forms(reps=2000):
    columns = {}
    for strength, slope in (("weak", 0.1), ("strong", 0.6)):
        for label, clusters in CLUSTERS.items():
            table = replicate(pvalues, reps, clusters, slope)
            rates = 100 * (table < 0.05).mean()
            rates["Mean effective F"] = table["Mean effective F"].mean()
            columns[f"{label}, {strength}"] = rates
    yield "", *columns
    for label, row in pd.DataFrame(columns).iterrows():
        yield label, *(f"{rate:.1f}" for rate in row)


def diagnose(seed, clusters, slope):
    rng = np.random.default_rng(seed)
    res = fit_sample(rng, clusters, slope, n_instruments=1)
    found = res.weak_iv_ks(reps=5000, outer_reps=99, rng=rng, **QUIET)
    return {"f": res.first_stage().effective_f, "ks": found.statistic, "weak": found.weak}


def ks():
    yield "Errors", "Slope", "Median F", "Median KS*", "Called weak"
    for label in ("No clusters", "50 clusters"):
        for slope in (0.05, 0.15, 0.5, 1.5):
            table = replicate(diagnose, 100, CLUSTERS[label], slope)
            yield (
                label,
                slope,
                f"{table.f.median():.1f}",
                f"{table.ks.median():.3f}",
                f"{table.weak.mean():.0%}",
            )
