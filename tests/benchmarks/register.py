"""Fifty million rows of Parquet on two workers: ``python -m tests.benchmarks.register``.

The files take 6 GB, in a temporary folder. A number of rows may be given instead.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.timing import goal, peak_memory
from weakiv import IVModel

CONTROLS = [f"w{j}" for j in range(10)]
FORMULA = f"y ~ {' + '.join(CONTROLS)} | level | x ~ z1 + z2"
# Three passes build the model, one sums by cluster, and one exchanges the cells for the tests.
PASSES, ROWS_A_FILE = 5, 1_000_000


def write(folder, j):
    """Levels and clusters are spread over all the files, and cross each other."""
    rng = np.random.default_rng(j)
    level, cluster = (rng.integers(size, size=ROWS_A_FILE) for size in (100_000, 1000))
    z1, z2, u, e, *controls = rng.standard_normal((14, ROWS_A_FILE))
    x = 0.01 * (z1 + z2) + u + e + np.sin(level)
    columns = {"y": x + controls[0] + u + np.cos(level), "x": x, "z1": z1, "z2": z2}
    columns |= dict(zip(CONTROLS, controls, strict=True)) | {"level": level, "cluster": cluster}
    pd.DataFrame(columns).to_parquet(Path(folder, f"{j}.parquet"))


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main(nobs):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", **local)
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster) as client:
        files = range(nobs // ROWS_A_FILE)
        client.gather([client.submit(write, folder, j) for j in files])
        frame = dd.read_parquet(folder)
        # The two differ, because the scheduler may still hold the first one's answer.
        floor = min(timed((sign * frame.sum()).compute)[1] for sign in (1, -1))
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
        res, seconds = timed(lambda: IVModel.from_formula(FORMULA, frame).fit(**options))
        ratio, memory = seconds / (PASSES * floor), peak_memory(resource.RUSAGE_SELF)
        print(f"{res.nobs:,} rows: {res.params['x']:.4f} ({res.bse['x']:.4f}), where 1 is right")
        print(f"Fit: {seconds:.1f} s in {PASSES} passes. Reading and summing once: {floor:.1f} s")
        print(f"Ratio {ratio:.2f}, {goal('at most 3', ratio <= 3)}. Client: {memory:.2f} GB")
        seconds = timed(res.summary)[1]
        print(f"Summary: {seconds:.1f} s. Client: {peak_memory(resource.RUSAGE_SELF):.2f} GB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000_000)
