"""A laboratory for the papers' Monte Carlo experiments.

It runs on the same statistic and bootstrap code as `IVResults`. Every experiment takes one
design or many and returns a DataFrame, in which a column ``name_se`` holds the Monte Carlo
standard error of ``name``. All designs of one call share their random numbers.
"""

from weakiv.simulate._coverage import coverage
from weakiv.simulate._designs import Design, LimitDesign, RandomDesign
from weakiv.simulate._distributions import estimator_distributions, ks_distances, replications
from weakiv.simulate._plot import plot
from weakiv.simulate._rejections import overid_rejection_rates, rejection_rates

__all__ = [
    "Design",
    "LimitDesign",
    "RandomDesign",
    "coverage",
    "estimator_distributions",
    "ks_distances",
    "overid_rejection_rates",
    "plot",
    "rejection_rates",
    "replications",
]
