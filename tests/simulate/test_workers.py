"""One seed gives one result on threads, processes and a Dask cluster."""

import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest

from tests.samples import base_data, fit
from weakiv import simulate

DESIGNS = [simulate.Design(a=2), simulate.Design(a=8)]


def everything(**options):
    res, options = fit(base_data(), cov="cluster"), options | {"rng": 0, "progress": False}
    boot = res.bootstrap(reps=2500, **options)
    return [
        simulate.rejection_rates(DESIGNS, bootstrap="REC", boot_reps=19, reps=1000, **options),
        simulate.coverage(DESIGNS, reps=500, **options),
        simulate.ks_distances(DESIGNS, reps=6, boot_reps=100, outer_reps=3, **options),
        boot.draws,
        boot.confidence_set().to_frame(),
        fit(base_data(), weights="a").bootstrap(reps=1500, **options).draws,
        fit(base_data(), cov="HC3", absorb="q").bootstrap(reps=1500, **options).draws,
        res.weak_iv_ks(reps=3000, outer_reps=120, **options).to_frame(),
        res.bootstrap("pairs", reps=1500, **options).draws,
        res.overid_test(bootstrap="F1-ER", reps=2500, **options).to_frame(),
        fit(base_data()).weak_iv_ks(reps=400, outer_reps=25, **options).to_frame(),
    ]


@pytest.fixture(scope="module")
def serial():
    return everything(n_jobs=1)


def assert_same(found, expected):
    for pair in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(*pair, check_exact=True)


def test_threads(serial):
    assert_same(everything(), serial)


@pytest.mark.slow
def test_processes(serial):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_same(everything(), serial)


def test_the_bar_shows_when_asked(capsys):
    simulate.rejection_rates(DESIGNS, reps=100, progress=True)
    assert "200/200" in capsys.readouterr().err
    simulate.rejection_rates(DESIGNS, reps=100, progress=False)
    assert not capsys.readouterr().err


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.slow
@pytest.mark.extras
def test_dask(client, serial):
    with joblib.parallel_config(backend="dask"):
        assert_same(everything(), serial)
    assert min(tasks_done(client).values()) > 0


@pytest.mark.slow
@pytest.mark.extras
def test_dask_survives_the_loss_of_a_worker(client):
    def run(**options):
        return simulate.rejection_rates(DESIGNS, bootstrap="REC", reps=20_000, rng=0, **options)

    before, killed = tasks_done(client), []
    victim = next(iter(before))
    process = next(n for n in client.cluster.workers.values() if n.worker_address == victim).process

    def kill_once_it_has_worked():
        while tasks_done(client)[victim] < before[victim] + 2:
            time.sleep(0.02)
        process.process._process.kill()
        killed.append(victim)

    threading.Thread(target=kill_once_it_has_worked, daemon=True).start()
    with joblib.parallel_config(backend="dask"):
        found = run(progress=False)
    assert killed
    assert victim not in client.scheduler_info()["workers"]
    assert np.array_equal(found, run(progress=False))
