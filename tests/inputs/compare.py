"""Ways to say that two fits agree."""

import numpy as np
from numpy.testing import assert_allclose


def numbers(res):
    """Estimates, a test and degrees of freedom: whatever a misread would move."""
    ar = res.ar_test()
    return np.hstack([res.params, res.bse, ar.statistic, ar.pvalue, res.nobs, res.df_resid])


def assert_same(res, expected, rtol=1e-9):
    assert_allclose(numbers(res), numbers(expected), rtol=rtol)


def blank(data, column, rows):
    """A copy of the data in which ``column`` is missing at the positions ``rows``."""
    return data.assign(**{column: data[column].mask(np.isin(np.arange(len(data)), rows))})
