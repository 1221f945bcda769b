"""Files saved by weakiv 0.1.0 open, and give the figures that they gave then."""

import gzip
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.results import format_1

CASES = pickle.loads(gzip.decompress(format_1.FILE.read_bytes()))


def check(case, stored):
    found = format_1.figures(case, stored)
    for name, expected in CASES[case][1].items():
        if np.asarray(expected).dtype.kind == "U":
            assert found[name] == expected, name
        else:
            assert_allclose(found[name], expected, rtol=1e-7, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_released_file_opens_and_can_be_saved_again(case):
    loaded = pickle.loads(CASES[case][0])
    check(case, loaded)
    check(case, pickle.loads(pickle.dumps(loaded)))
