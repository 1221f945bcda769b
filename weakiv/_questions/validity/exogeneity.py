"""Tests that the regressors are exogenous."""

from collections.abc import Sequence

import numpy as np

from weakiv import _checks
from weakiv._estimators.fit import Fit
from weakiv._inference.exogeneity import control_function_f
from weakiv._questions.shared import common
from weakiv._questions.shared.test_result import TestResult, f_result
from weakiv._questions.shared.weakness import judge_strength
from weakiv._questions.validity.overid import c_test


def exogeneity_test(fit: Fit, names: Sequence[str], statistic: str) -> TestResult:
    statistic = _checks.choice(statistic, ("dwh", "c"), "statistic")
    common.require_noise(fit)
    null = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous"
    weak = judge_strength(fit, like_liml=False).weak
    notes = ("The instruments are weak, so this test has little power.",) if weak else ()
    if statistic == "c":
        suspects = list(fit.design.layout.endogenous_columns)
        return c_test(fit, suspects, "C test of endogeneity", null, notes)
    value, df, df_resid = control_function_f(fit)
    if np.isnan(value) or df_resid < df:
        raise common.singular(fit, "The exogeneity test")
    title = common.titled(fit, "Durbin-Wu-Hausman test")
    return f_result(title, null, value, (df, df_resid), notes)
