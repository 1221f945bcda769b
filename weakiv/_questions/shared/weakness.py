"""Which F statistic measures a fit's instruments, and the bound below which they are weak."""

from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._estimators.fit import Fit
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference import critical_values, lewis_mertens, strength
from weakiv._questions.shared import common

# The bias, or the size of a 5% Wald test, that the verdict tolerates.
TOLERANCE = 0.10
_SIZE = "Stock and Yogo's bound for a Wald test of size 10%"
_BIAS = "Montiel Olea and Pflueger's bound for 10% bias"
_LEWIS_MERTENS = "Lewis and Mertens' bound for 10% bias"


class Strength(NamedTuple):
    """An F statistic beside its bound. A value of NaN says that nothing can measure strength."""

    name: str  # as it stands within a sentence
    value: float
    bound: float = np.nan
    source: str = ""

    @property
    def label(self) -> str:
        """The name, as it stands in a table."""
        return self.name[0].upper() + self.name[1:]

    @property
    def weak(self) -> bool:
        return bool(self.value < self.bound)

    @property
    def comparison(self) -> str:
        # One decimal of the bound could round it to below the statistic.
        digits = 1 if round(self.bound, 1) > round(self.value, 2) else 2
        return (
            f"the {self.name} of {self.value:.2f} is below {self.bound:.{digits}f}, {self.source}"
        )


def is_measurable(fit: ReducedForm) -> bool:
    """Whether a Wald statistic of the first stage is more than rounding error."""
    return common.lost_residuals(fit, "The first-stage F") is None


def first_stage_f(fit: ReducedForm) -> Array:
    """Each regressor's own F, or NaN where it is not measurable."""
    if is_measurable(fit):
        return strength.first_stage_f(fit)
    return np.full(fit.moments.n_endogenous, np.nan)


def sanderson_windmeijer_f(fit: Fit) -> Array:
    """Each regressor's F given the others, or NaN where it is not measurable."""
    if is_measurable(fit):
        return strength.sanderson_windmeijer_f(fit)
    return np.full(fit.moments.n_endogenous, np.nan)


def kleibergen_paap_f(fit: Fit) -> float:
    """The F of all the regressors together, or NaN where it is not measurable."""
    return strength.kleibergen_paap_f(fit) if is_measurable(fit) else np.nan


def _has_traces(fit: Fit) -> bool:
    """The meat's traces need the first stage's residuals, but exist with few clusters too."""
    return not fit.exact_fit and common.keeps_residuals(fit)


def effective_f(fit: Fit) -> float:
    """Montiel Olea and Pflueger's statistic, or NaN where it is not defined."""
    if fit.moments.n_endogenous == 1 and _has_traces(fit) and strength.has_positive_meat(fit):
        return strength.effective_f(fit)
    return np.nan


def g_min(fit: Fit) -> float:
    """Lewis and Mertens' statistic, or NaN where it is not defined."""
    traces = strength.meat_traces(fit)
    if _has_traces(fit) and lewis_mertens.is_definite(traces):
        return lewis_mertens.statistic(fit.moments.explained, traces)
    return np.nan


def effective_f_bounds(fit: Fit, liml: bool, biases: tuple[float, ...]) -> dict[float, float]:
    """Montiel Olea and Pflueger's critical value for each bias that is tolerated."""
    if not fit.covariance.robust:
        k = fit.moments.n_instruments
        return {bias: critical_values.homoskedastic_critical(k, liml, bias) for bias in biases}
    meat = fit.scores("corrected").meat
    worst = critical_values.worst_bias(meat, fit.moments.residual, liml)
    return {bias: critical_values.effective_f_critical(meat, worst / bias) for bias in biases}


def lewis_mertens_bounds(fit: Fit, biases: tuple[float, ...]) -> dict[float, float]:
    """Lewis and Mertens' simplified critical value for each relative bias that is tolerated."""
    meat = fit.scores("corrected").meat
    worst = lewis_mertens.bias_bound(meat)
    return {bias: lewis_mertens.critical_value(meat, worst, bias) for bias in biases}


def _by_size(fit: Fit, name: str, value: float) -> Strength:
    bound = critical_values.stock_yogo_size(fit.moments.n_restrictions + 1, TOLERANCE)
    return Strength(name, float(value), bound, _SIZE)


def _of_one_regressor(fit: Fit, like_liml: bool) -> Strength:
    robust, effective = fit.covariance.robust, effective_f(fit)
    if np.isnan(effective) or not (robust or like_liml):
        return _by_size(fit, "first-stage F", first_stage_f(fit)[0])
    bounds = [(effective_f_bounds(fit, like_liml, (TOLERANCE,))[TOLERANCE], _BIAS)]
    # With two instruments TSLS has a bias, though their approximation of it vanishes.
    if fit.moments.n_instruments == 2 and not like_liml and not np.isnan(g_min(fit)):
        bounds.append((lewis_mertens_bounds(fit, (TOLERANCE,))[TOLERANCE], _LEWIS_MERTENS))
    return Strength("effective F" if robust else "first-stage F", effective, *max(bounds))


def _of_several_regressors(fit: Fit) -> Strength:
    """Lewis and Mertens' test decides, unless it passes where some conditional F does not."""
    conditional = _by_size(fit, "lowest Sanderson-Windmeijer F", sanderson_windmeijer_f(fit).min())
    if np.isnan(statistic := g_min(fit)):
        return conditional
    bound = lewis_mertens_bounds(fit, (TOLERANCE,))[TOLERANCE]
    joint = Strength("Lewis-Mertens g_min", statistic, bound, _LEWIS_MERTENS)
    return conditional if conditional.weak and not joint.weak else joint


def judge_strength(fit: Fit, like_liml: bool) -> Strength:
    """The statistic and the bound that suit the covariance, for TSLS or for LIML."""
    if fit.moments.n_endogenous == 1:
        return _of_one_regressor(fit, like_liml)
    return _of_several_regressors(fit)


def _is_inflated(fit: Fit) -> bool:
    """Among many instruments, one with a nearly singular variance can decide the robust F."""
    many = fit.covariance.robust and fit.moments.n_instruments >= common.MANY_INSTRUMENTS
    return many and bool(strength.first_stage_f(fit)[0] > 2 * effective_f(fit))


def strength_notes(fit: Fit) -> list[str]:
    """Why the robust first-stage F is absent, or too large."""
    if error := common.lost_residuals(fit, "The first-stage F"):
        return [str(error)]
    if (share := common.residual_share(fit)) <= 0.5:
        return [
            "The instruments vary between few clusters or rows, so robust first-stage F "
            f"statistics are about {1 / share:.1f} times too large."
        ]
    if _is_inflated(fit):
        return [
            "Some instruments rest on few rows, which inflates the robust first-stage F. Judge "
            "their strength by the effective F."
        ]
    return []
