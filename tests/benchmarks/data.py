"""The benchmarks' data, generated from fixed seeds."""

import numpy as np
import pandas as pd

CENSUS_ROWS = 329_509


def census(nobs=CENSUS_ROWS):
    """Shaped like the 1980 census extract: 10 years, 51 states of unequal size, 4 quarters."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, 51)
    year, quarter = rng.integers(10, size=nobs), rng.integers(4, size=nobs)
    state = rng.choice(51, nobs, p=shares / shares.sum())
    ability, noise, luck = rng.standard_normal((3, nobs))
    push = rng.normal(0, 0.1, (4, 51))[quarter, state] + 0.05 * quarter
    educ = 12 + 0.03 * year + np.sin(state) + push + 2 * ability + 2 * noise
    lwage = 5 + 0.08 * educ + 0.1 * np.cos(state) + 0.2 * ability + 0.6 * luck
    return pd.DataFrame({"lwage": lwage, "educ": educ, "yob": year, "sob": state, "qob": quarter})


def census_arrays():
    """Outcome, regressor, 60 controls with the constant first, and 180 instruments."""
    data = census()
    dummies = [np.eye(10)[data.yob], np.eye(51)[data.sob][:, 1:]]
    controls = np.hstack([np.ones((len(data), 1)), dummies[0][:, 1:], dummies[1]])
    quarters = [(data.qob == q).to_numpy()[:, None] for q in (1, 2, 3)]
    instruments = np.empty((len(data), 180))
    for j, quarter in enumerate(quarters):
        instruments[:, 60 * j : 60 * j + 10] = quarter * dummies[0]
        instruments[:, 60 * j + 10 : 60 * j + 60] = quarter * dummies[1]
    return data.lwage.to_numpy(), data.educ.to_numpy(), controls, instruments


def panel(nobs):
    """Workers and firms, 100,000 and 1,000 of them in a million rows, and 50 regions."""
    rng = np.random.default_rng(0)
    worker, firm = rng.integers(nobs // 10, size=nobs), rng.integers(1000, size=nobs)
    z1, z2, w, u, e = rng.standard_normal((5, nobs))
    x = 0.1 * (z1 + z2) + u + e + np.sin(worker)
    y = x + w + u + np.cos(firm) + np.cos(worker)
    columns = {"y": y, "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame(columns | {"worker": worker, "firm": firm, "region": firm % 50})
