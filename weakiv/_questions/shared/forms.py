"""The forms of AR, K and CLR: the choice among them, and the p-values that each gives."""

from functools import partial
from typing import NamedTuple

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._covariances.base import FORMS
from weakiv._covariances.calibration import Calibration
from weakiv._designs.moments import Scores
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference import nulls
from weakiv._inference.readings import Finding, Reading, Readings
from weakiv._inference.search import Curve
from weakiv._inference.statistics import Reference
from weakiv._questions.shared import common
from weakiv._refusals import Unavailable

# The score form stays the default while its 5% test has a size between these two.
_LEAST_SIZE = 0.04
_MOST_SIZE = 0.06
COMPANION_NOTE = (
    "Where the fit's covariance is not positive definite, the p-value is that of its companion, "
    "in adjusted form: the mean of the one-way covariances, or Bartlett's kernel."
)


class Form(NamedTuple):
    """The one place that turns a fit, a test and a null into a p-value.

    After a nonrobust fit ``name`` is empty. Only a form that is the ``default`` may turn to the
    companion where the score form's meat is indefinite: one that the user named is refused there.
    """

    fit: ReducedForm
    name: str = ""
    default: bool = False

    def test(self, test: str, tested: list[int], values: Array, others: str = "weak") -> Finding:
        """Test that the coefficients at the positions ``tested`` have these values."""
        statistics_of = partial(nulls.at_values, self.fit.moments, tested, values)
        return self.readings(len(tested), others).finding(test, statistics_of)

    def curve(self, test: str, tested: int = 0, others: str = "weak") -> Curve:
        """The p-value as a function of one coefficient. With several regressors it is robust AR."""
        readings = self.readings(1, others)
        along = partial(nulls.along, self.fit.moments, test, tested)
        return lambda betas: readings.pvalue(test, partial(along, betas))

    def reference(self, n_tested: int = 1, others: str = "strong") -> Reference:
        """The large-sample distributions, to which `readings` adds the adjusted form's numbers.

        Each coefficient left free uses up an instrument, unless the fit is robust and the
        coefficient may be weakly identified.
        """
        moments, covariance = self.fit.moments, self.fit.covariance
        bounded = covariance.robust and others == "weak"
        k = moments.n_instruments if bounded else moments.n_restrictions + n_tested
        if self.name in ("score", "adjusted"):
            return Reference(k, n_tested)
        return Reference(k, n_tested, covariance.df(moments.df_resid))

    def readings(self, n_tested: int = 1, others: str = "weak") -> Readings:
        """The meats that this form reads, each with its distribution."""
        fit, reference = self.fit, self.reference(n_tested, others)
        if not self.name:
            return Readings(Reading(None, reference))
        if self.name != "adjusted":
            own = Reading(fit.scores(self.name), reference)
            return Readings(own, self._companion(reference) if self._may_fall_back() else None)
        calibration = _calibration(fit)
        meat_df = calibration.meat_df
        if calibration.companion is not None:
            meat_df = 2 / (1 / meat_df + 1 / calibration.companion.meat_df)
        return Readings(
            _adjusted(fit, "score", calibration, meat_df, reference), self._companion(reference)
        )

    def readings_with_scores(self, n_tested: int) -> Readings:
        """`readings` for a `Profile`, which needs scores even after a nonrobust fit."""
        if self.name:
            return self.readings(n_tested)
        return Readings(Reading(self.fit.scores("score"), self.reference(n_tested)))

    def _companion(self, reference: Reference) -> Reading | None:
        calibration = self.fit.calibration and self.fit.calibration.companion
        if not calibration:
            return None
        return _adjusted(self.fit, "companion", calibration, calibration.meat_df, reference)

    def _may_fall_back(self) -> bool:
        """Whether this is a default score form whose meat is indefinite at some null."""
        if not self.default or self.fit.covariance.definite:
            return False
        return not self.fit.scores("score").joint_wald >= 0

    def title(self, test: str) -> str:
        return f"{common.titled(self.fit, test)}, {self.name} form" if self.name else test

    def notes(self) -> list[str]:
        """What can mislead in this form."""
        fit = self.fit
        if not self.name:
            return []
        if self.name == "adjusted":
            return _old_calibration_notes(fit)
        notes = cluster_notes(fit, self.name)
        if self.name == "score" and common.crowded(fit):
            if fit.calibration is None:
                notes += common.crowding_notes(fit, "the score form over-rejects. Use form='wald'.")
            elif fit.calibration.score_size(fit.moments.n_instruments) > _MOST_SIZE:
                notes += common.crowding_notes(fit, "the score form over-rejects. Leave form out.")
        return notes

    def fallback_notes(self) -> list[str]:
        """For a set in score form, which may hold values that only the companion could test."""
        falls_back = self.name == "score" and self.readings().companion is not None
        return [COMPANION_NOTE] if falls_back else []

    def floor_notes(self, null: Reference, level: float) -> list[str]:
        """For a p-value, or the level of a set, that the least possible p-value reaches."""
        if null.floor < max(level, 1e-12):
            return []
        return [
            f"With {effective_clusters(self.fit):.1f} effective clusters, no p-value goes below a "
            f"floor of {null.floor:.2g}, however strong the instruments."
        ]


def _adjusted(
    fit: ReducedForm, meat: str, calibration: Calibration, meat_df: float, reference: Reference
) -> Reading | None:
    """The adjusted form's reading of one of the fit's meats, if the Beta law exists."""
    if not calibration.supports(fit.moments.n_instruments, meat_df):
        return None
    scores = Scores(fit.sums, fit.scores(meat).meat / calibration.after_controls)
    share = calibration.numerator_share
    return Reading(scores, reference._replace(meat_df=meat_df, numerator_share=share))


def _calibration(fit: ReducedForm) -> Calibration:
    if fit.calibration is None:
        raise Unavailable(
            "no rows",
            "The adjusted form needs the rows, and this file was saved by weakiv 0.1 without them.",
            "Fit the model again, or use form='score'.",
        )
    return fit.calibration


def _old_calibration_notes(fit: ReducedForm) -> list[str]:
    """For a file without rows that lacks the numbers which kernels and several ways need."""
    covariance = fit.covariance
    affected = "kernel" in covariance.options or not covariance.definite
    if not affected or _calibration(fit).numerator_share is not None:
        return []
    fault = "are too cautious" if covariance.definite else "can reject too often or too seldom"
    return [
        "This file was saved by weakiv 0.2 without its rows, so it keeps that version's tests, "
        f"which {fault} under this covariance. Fit the model again for the corrected ones."
    ]


def cluster_notes(fit: ReducedForm, form: str) -> list[str]:
    """For the score and Wald forms, which do not allow for few clusters."""
    clusters = fit.covariance.n_clusters
    if min(clusters, default=common.FEW_CLUSTERS) >= common.FEW_CLUSTERS:
        return []
    effect = "are cautious" if form == "score" else "over-reject"
    note = f"With {min(clusters)} clusters, robust tests in {form} form {effect}."
    if fit.covariance.units() is not None:
        note += " bootstrap() gives the wild cluster bootstrap, which is more accurate."
    return [note]


def _has_companion(fit: ReducedForm) -> bool:
    if fit.covariance.definite or fit.calibration is None:
        return False
    return fit.calibration.companion is not None


def default_form(fit: ReducedForm) -> str:
    """The score form, unless the Beta law says that it is materially wrong."""
    if not fit.covariance.robust:
        return ""
    if not common.has_enough_clusters(fit):
        # The companion takes its rank from the way with most clusters.
        return "adjusted" if _has_companion(fit) else "score"
    if fit.calibration is None:
        return "score"
    size = fit.calibration.score_size(fit.moments.n_instruments)
    return "score" if _LEAST_SIZE <= size <= _MOST_SIZE else "adjusted"


def choose_form(fit: ReducedForm, form: str | None, what: str) -> Form:
    """The form that the user named, or the default. ``what`` names the method in a refusal."""
    name = None if form is None else _checks.choice(form, FORMS, "form")
    common.require_noise(fit)
    if not fit.covariance.robust:
        return Form(fit)
    name = name or default_form(fit)
    if name not in fit.covariance.forms:
        raise Unavailable(
            "covariance",
            f"{what} has no {name} form under cov_type={fit.covariance.name!r}.",
            f"Leave form out, for the {default_form(fit)} form.",
        )
    if not common.has_enough_clusters(fit) and not (name == "adjusted" and _has_companion(fit)):
        raise common.singular(fit, what)
    if name == "wald" and (error := common.lost_residuals(fit, f"{what} in wald form")):
        raise error
    if name == "adjusted":
        _require_beta_law(fit, what)
    return Form(fit, name, default=form is None)


def _require_beta_law(fit: ReducedForm, what: str) -> None:
    """Where there is a companion, the test stands or falls with it."""
    calibration, k = _calibration(fit), fit.moments.n_instruments
    deciding = calibration.companion or calibration
    if deciding.supports(k, deciding.meat_df):
        return
    way_out = "Use fewer instruments."
    if fit.covariance.units() is not None and not common.lost_residuals(fit, what):
        way_out = "Use fewer instruments, or the AR test of bootstrap()."
    instruments = "1 instrument" if k == 1 else f"{k} instruments"
    raise Unavailable(
        "singular",
        f"{what} is unavailable, because its covariance is singular or nearly so: it rests on "
        f"{calibration.effective_clusters:.1f} effective clusters for {instruments}.",
        way_out,
    )


def effective_clusters(fit: ReducedForm) -> float | None:
    return None if fit.calibration is None else fit.calibration.effective_clusters
