import os
import sys

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.samples import base_data
from weakiv import datasets

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    threadpool_limits(1)


@pytest.fixture
def card():
    return datasets.load_card()


@pytest.fixture
def mroz():
    return datasets.load_mroz()


@pytest.fixture
def data():
    return base_data()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
