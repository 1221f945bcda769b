"""Instrumental-variables regression whose inference stays valid with weak instruments.

`IVModel.from_formula` reads the data, and `IVModel.fit` returns an `IVResults`, whose `summary`
judges the instruments and names the confidence set to report. `fit_many` makes a paper's table.

Comments and private docstrings cite five papers by these names.

DM08, DM11, DM15
    Davidson and MacKinnon: "Bootstrap Inference in a Linear Equation Estimated by
    Instrumental Variables", "Confidence Sets Based on Inverting Anderson-Rubin Tests" and
    "Bootstrap Tests for Overidentification in Linear Regression Models".
AMS07
    Andrews, Moreira and Stock: "Performance of Conditional Wald Tests in IV Regression with
    Weak Instruments".
Z17
    Zhan: "Detecting Weak Identification by Bootstrap".
"""

from weakiv import _storage as _storage  # registers the stored format
from weakiv import datasets, simulate
from weakiv._model import IVModel
from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.shared.confidence_set import ConfidenceSet, plot_confidence_sets
from weakiv._questions.shared.test_result import TestResult
from weakiv._questions.strength.first_stage import FirstStage
from weakiv._questions.strength.ks import KSResults
from weakiv._questions.validity.sensitivity import ExclusionSensitivity
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults
from weakiv._study.fits import Fits
from weakiv._study.many import fit_many
from weakiv._study.projection import local_projection
from weakiv._study.table_rows import table_rows

__version__ = "0.3.0"

__all__ = [
    "BootstrapResults",
    "ConfidenceSet",
    "ExclusionSensitivity",
    "FirstStage",
    "Fits",
    "IVModel",
    "IVResults",
    "KSResults",
    "TestResult",
    "Unavailable",
    "datasets",
    "fit_many",
    "local_projection",
    "plot_confidence_sets",
    "simulate",
    "table_rows",
]
