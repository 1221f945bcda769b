"""The objects behind the stored files. ``python -m tests.results.stored`` writes a new version's.

A file is written once, when its format version is introduced, and never again.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

from tests.samples import base_data, fit
from weakiv import IVModel
from weakiv._storage import FORMAT_VERSION

FOLDER = Path(__file__).parent
FORMULA = "y ~ center(w) + C(q) + np.exp(z3) + [x ~ z1 + z2]"


def sample():
    return base_data(80).assign(h=lambda frame: frame.h % 5)


def make():
    data = sample()
    data.loc[3, "w"] = np.nan
    res = fit(data, FORMULA, "liml", "cluster", weights="a", absorb="h")
    small = fit(data, FORMULA, "fuller", "HC1")
    small.remove_data()
    used = data.dropna()
    return {
        "results": res,
        "without rows": small,
        "arrays": IVModel(used.y.values, used[["w", "x"]].values, used[["w", "z1"]].values).fit(),
        "test": res.clr_test(form="score"),
        "set": res.ar_confidence_set(form="score"),
        "bootstrap": res.bootstrap(reps=99, rng=0),
        "ks": res.weak_iv_ks(reps=99, outer_reps=9, rng=0),
        "first stage": res.first_stage(),
    }


if __name__ == "__main__":
    with gzip.open(FOLDER / f"format-{FORMAT_VERSION}.pickle.gz", "xb") as file:
        pickle.dump(make(), file)
