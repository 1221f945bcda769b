"""The papers' simulation results beside ours. Each study yields a header, then rows."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from weakiv import simulate
from weakiv._estimators.kclass import LIML, slope
from weakiv.simulate import Design, RandomDesign

OPTIONS = {"rng": 2008, "n_jobs": -1}

# Z17 Table 1: mu squared, KS, then KS*'s median, mean and s.d., coverage at 90% and 95%, and
# rejections at 5% and 10%.
Z17_TABLE_1 = {
    0.99: [
        (5, 0.111, 0.109, 0.123, 0.069, 0.938, 0.968, 0.962, 0.987),
        (10, 0.088, 0.091, 0.093, 0.029, 0.899, 0.960, 0.850, 0.926),
        (20, 0.065, 0.067, 0.069, 0.016, 0.898, 0.951, 0.458, 0.596),
        (30, 0.053, 0.056, 0.057, 0.011, 0.907, 0.963, 0.140, 0.233),
        (35, 0.050, 0.052, 0.053, 0.010, 0.905, 0.956, 0.058, 0.112),
        (40, 0.047, 0.049, 0.050, 0.009, 0.902, 0.940, 0.039, 0.066),
        (50, 0.042, 0.044, 0.045, 0.007, 0.909, 0.957, 0.008, 0.019),
    ],
    0.50: [
        (5, 0.079, 0.075, 0.091, 0.073, 0.921, 0.958, 0.217, 0.324),
        (10, 0.060, 0.057, 0.063, 0.037, 0.896, 0.953, 0.090, 0.161),
        (20, 0.040, 0.040, 0.044, 0.019, 0.899, 0.951, 0.015, 0.035),
        (30, 0.032, 0.033, 0.035, 0.013, 0.903, 0.949, 0.003, 0.008),
        (35, 0.029, 0.030, 0.032, 0.011, 0.899, 0.948, 0.000, 0.003),
        (40, 0.027, 0.028, 0.030, 0.010, 0.909, 0.956, 0.000, 0.000),
        (50, 0.024, 0.026, 0.026, 0.008, 0.905, 0.957, 0.000, 0.000),
    ],
}
# Z17 Table 3: KS at the same mu squared an instrument. Every rejection rate is 100%.
Z17_TABLE_3 = {
    0.99: (0.853, 0.709, 0.550, 0.465, 0.435, 0.410, 0.371),
    0.50: (0.511, 0.396, 0.294, 0.245, 0.228, 0.214, 0.193),
}


def cell(row, name, digits=3):
    """A figure, with its Monte Carlo error in units of the last digit."""
    return f"{row[name]:.{digits}f}({10**digits * row[f'{name}_se']:.0f})"


def extremes(rows, name):
    return " to ".join(
        cell(row, name, 4) for _, row in rows.sort_values(name).iloc[[0, -1]].iterrows()
    )


def liml_coverage_with_tsls_formula(design, batches):
    """Of 1.96 standard errors from x'Px, in place of the k-class x'(I - kappa M)x."""
    rng, rates = np.random.default_rng(OPTIONS["rng"]), []
    for _ in range(batches):
        moments = design._moments(rng, (100_000,))
        fitted = slope(moments, LIML)
        variance = fitted.variance(moments) * fitted.curvature / moments.explained[:, 1, 1]
        rates.append(np.mean(fitted.estimate**2 < 1.96**2 * variance))
    return {"coverage": np.mean(rates), "coverage_se": np.std(rates, ddof=1) / np.sqrt(batches)}


def dm11():
    yield "Figure", "DM11", "weakiv"
    rhos = [*np.arange(10) / 10, 0.99]
    designs = [Design(400, 7, a, rho) for a in (1, 8, 16) for rho in rhos]
    table = simulate.coverage(
        designs, sets=["wald_tsls", "wald_liml", "ar"], reps=500_000, **OPTIONS
    )
    table["unbounded"] = table.two_rays + table.real_line
    table["unbounded_se"] = np.sqrt(table.unbounded * (1 - table.unbounded) / 500_000)
    rows = dict(iter(table.groupby(["a", "set"])))
    yield (
        "a = 8: AR sets that are bounded intervals",
        "0.971 to 0.974",
        extremes(rows[8, "ar"], "interval"),
    )
    yield "a = 1: AR sets that are unbounded", "about 0.90", extremes(rows[1, "ar"], "unbounded")
    for name, printed in (("tsls", "0.917 to 0.951"), ("liml", "0.944 to 0.947")):
        yield (
            f"a = 16: Wald coverage, {name.upper()}",
            printed,
            extremes(rows[16, f"wald_{name}"], "coverage"),
        )
    other = pd.DataFrame(liml_coverage_with_tsls_formula(d, 50) for d in designs[-len(rhos) :])
    yield "The same with 1.96 and TSLS's variance formula", "", extremes(other, "coverage")

    design = Design(400, 7, 16, 0.51)
    ar = simulate.coverage(design, sets="ar", reps=500_000, **OPTIONS)
    boot = simulate.coverage(
        design, bootstrap="RE", errors="resample", boot_reps=399, reps=5000, **OPTIONS
    )
    for label, printed, row in (
        ("RE with TSLS", "0.333, 0.254, 0.201", boot.iloc[0]),
        ("RE with LIML", "0.330, 0.253, 0.200", boot.iloc[1]),
        ("AR", "0.540, 0.379, 0.112", ar.iloc[0]),
    ):
        lengths = (cell(row, f"length_{level}", 4) for level in ("99", "50", "01"))
        yield f"Lengths, {label}", printed, ", ".join(lengths)
    yield (
        "Coverage of RE with TSLS and with LIML",
        "0.95",
        ", ".join(cell(row, "coverage") for _, row in boot.iterrows()),
    )


def dm15():
    """Expression (28) is the limit of Basmann's statistic as rho reaches 1 and then a reaches 0."""
    yield "Figure", "DM15", "weakiv"
    design, rng = Design(400, 9, a=1e-3, rho=1 - 1e-15), np.random.default_rng(OPTIONS["rng"])
    parts = [
        simulate.replications(design, reps=1_000_000, rng=rng).overid_basmann for _ in range(10)
    ]
    error = np.std([part.quantile(0.95) for part in parts], ddof=1) / np.sqrt(len(parts))
    yield (
        "95% point of (28), 8 restrictions",
        "16,285",
        f"{np.quantile(parts, 0.95):,.0f}({error:.0f})",
    )

    # (28) exceeds c when x1², a chi-square(1), is small enough given the other two variables.
    shares = (np.arange(2000) + 0.5) / 2000
    rest, residual = stats.chi2(8).ppf(shares)[:, None], stats.chi2(391).ppf(shares) / 391
    exact = optimize.brentq(
        lambda c: stats.chi2(1).cdf(rest**2 / (c * residual - rest)).mean() - 0.05, 1e4, 1e5
    )
    yield "The same by integration", "", f"{exact:,.0f}"


def z17_table_1():
    yield (
        "rho",
        "mu²",
        "KS",
        "median",
        "mean",
        "s.d.",
        "90% cover",
        "95% cover",
        "5% test",
        "10% test",
    )
    for rho, printed in Z17_TABLE_1.items():
        designs = [RandomDesign(1000, 1, row[0], rho) for row in printed]
        single = simulate.ks_distances(designs, reps=1000, outer_reps=0, **OPTIONS)
        double = simulate.ks_distances(designs, alpha=[0.05, 0.10], reps=200, **OPTIONS)
        for j, (concentration, *theirs) in enumerate(printed):
            five, ten = double.iloc[2 * j], double.iloc[2 * j + 1]
            ours = [cell(single.iloc[j], name) for name in ("ks", "ks_median", "ks_mean", "ks_sd")]
            ours += [cell(row, "coverage", 2) for row in (ten, five)]
            ours += [cell(row, "rejection", 2) for row in (five, ten)]
            yield (
                rho,
                concentration,
                *(f"{a:.3f}<br>{b}" for a, b in zip(theirs, ours, strict=True)),
            )


def z17_table_3():
    yield "rho", "mu²/k", "KS, Z17", "KS, weakiv", "5% test, Z17", "5% test, weakiv"
    for rho, printed in Z17_TABLE_3.items():
        designs = [RandomDesign(1000, 50, 50 * row[0], rho) for row in Z17_TABLE_1[rho]]
        table = simulate.ks_distances(designs, reps=10, outer_reps=19, **OPTIONS)
        for theirs, (_, row) in zip(printed, table.iterrows(), strict=True):
            found = f"{10 * row.rejection:.0f} of 10"
            yield (
                rho,
                f"{row.concentration / 50:g}",
                f"{theirs:.3f}",
                cell(row, "ks"),
                "100%",
                found,
            )


def dm08_power():
    yield "a", "rho", "beta", "Wald", "AR", "K", "LR", "CLR"
    designs = [
        Design(50, 7, a, rho, beta)
        for a, betas in ((2, (-2, -1, 0, 1, 2)), (8, (-0.5, -0.25, 0, 0.25, 0.5)))
        for rho in (0.1, 0.9)
        for beta in betas
    ]
    table = simulate.rejection_rates(designs, bootstrap="REC", reps=100_000, **OPTIONS)
    for _, row in table.iterrows():
        rates = (f"{row[test]:.3f}" for test in ("wald", "ar", "k", "lr", "clr"))
        yield f"{row.a:g}", row.rho, f"{row.beta:g}", *rates
