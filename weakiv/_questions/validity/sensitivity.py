"""How large a direct effect of an instrument would overturn a finding."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.continuous import criterion
from weakiv._estimators.fit import Fit
from weakiv._inference.readings import Reading, Readings
from weakiv._inference.search import Line, Search
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import Reference, Statistics, is_costly
from weakiv._inference.subvector import Profile
from weakiv._inputs.sample import Sample
from weakiv._questions.shared import common
from weakiv._questions.shared.answer import Output
from weakiv._questions.shared.confidence_set import ConfidenceSet, make_set
from weakiv._questions.shared.forms import choose_form
from weakiv._report import plots, sensitivity_plot, tables, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The positions of the coefficient and of the direct effect among the regressors [x, z].
_BETA = 0
_GAMMA = 1
# Gives AR from the profile of one meat, at values of beta or of gamma.
ProfiledAR = Callable[[Profile, Array], Array]


def _ar_at(profile: Profile, betas: Array | float, effects: Array | float) -> Array:
    """AR at given values of the coefficient and the direct effect."""
    betas, effects = np.broadcast_arrays(betas, effects)
    return criterion(profile.scores, profile.point(betas[..., None], effects[..., None]))


@dataclass(frozen=True, repr=False, eq=False)
class ExclusionSensitivity(Output):
    """What remains of a finding if one instrument affects the outcome directly.

    `IVResults.exclusion_sensitivity` returns it. If the instrument z has a direct effect gamma,
    then y - gamma z meets the exclusion restriction, and its Anderson-Rubin (AR) set is valid. The
    union of those sets over a range of gamma is valid if the range holds the true one. This is the
    union of Conley, Hansen and Rossi, with AR in place of Wald, so it allows a weak instrument.

    Attributes
    ----------
    instrument : str
        The instrument in doubt.
    name : str
        The endogenous regressor.
    beta0 : float
        The value of the coefficient whose rejection is the finding.
    alpha : float
        The level of the test.
    form : str
        The form of the AR test, after a robust fit.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.exclusion_sensitivity : Computes it.

    References
    ----------
    Conley, T. G., Hansen, C. B. and Rossi, P. E. (2012). Plausibly exogenous. *Review of Economics
    and Statistics* 94, 260-272.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
    >>> doubt = res.exclusion_sensitivity()
    >>> round(doubt.breakdown, 3), 0 in doubt.confidence_set(0, 0.15)
    (0.124, True)
    """

    instrument: str
    name: str
    beta0: float
    alpha: float
    form: str
    notes: tuple[str, ...]
    # The moments are those of [y, x, z], so that the null is on beta and gamma.
    _moments: Moments
    # The covariance's own reading is held in two parts, as weakiv 0.2 stored it.
    _scores: Scores | None
    _reference: Reference | None
    _companion: Reading | None = None

    @property
    def _readings(self) -> Readings:
        own = None if self._reference is None else Reading(self._scores, self._reference)
        return Readings(own, self._companion)

    def _profile(self, scores: Scores | None) -> Profile:
        return Profile(self._moments, cast(Scores, scores), [_BETA])

    def _pvalue(self, ar: ProfiledAR, values: Array) -> Array:
        return self._readings.pvalue(
            "ar", lambda scores: Statistics.of_ar(ar(self._profile(scores), values))
        )

    def _invert(
        self, ar: ProfiledAR, lines: list[Line], landmarks: list[float], size: int
    ) -> tuple[Intervals, bool]:
        """The values that AR accepts, and whether some of them could not be tested."""
        search = Search.joining(
            Search(lines, partial(ar, self._profile(reading.scores)), landmarks, size)
            for reading in self._readings.present
        )
        return search.invert(partial(self._pvalue, ar), self.alpha)

    def _lines(self, moving: int, fixed: float) -> list[Line]:
        """The lines on which to search for one coefficient, while the other stays at ``fixed``.

        The first two are the natural line, for the angles and for a grid. The last lies around the
        coefficient's estimate.
        """
        moments = self._moments
        other = _GAMMA if moving == _BETA else _BETA
        # The rows give [the outcome less the fixed term, the moving regressor] from [y, x, z].
        weights = np.zeros((2, 3))
        weights[0, 0] = 1
        weights[0, 1 + other] = moments.offset[other] - fixed
        weights[1, 1 + moving] = 1
        pair, offset = moments.combine(weights), float(moments.offset[moving])
        natural = Line.natural_to(pair.total, offset)
        se = natural.scale * np.sqrt(pair.total[1, 1] / pair.explained[1, 1] / moments.nobs)
        return [natural, natural, Line(offset + float(pair.kclass()[0]), 3 * float(se))]

    @cached_property
    def breakdown(self) -> float:
        """The direct effect nearest zero at which beta0 is not rejected.

        It is in units of the outcome for a unit of the instrument. It is zero if beta0 is not
        rejected in the first place, and NaN if every direct effect leaves it rejected.

        See Also
        --------
        IVResults.reduced_form : The instrument's total effect, with which to compare it.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> round(doubt.breakdown, 3), round(float(res.reduced_form().params["nearc4"]), 3)
        (0.124, 0.157)
        """
        lines = self._lines(_GAMMA, fixed=self.beta0)

        def ar(profile: Profile, effects: Array) -> Array:
            return _ar_at(profile, self.beta0, effects)

        pieces, _ = self._invert(ar, lines, [0, lines[-1].centre], 128)
        return min((float(np.clip(0, *piece)) for piece in pieces), key=abs, default=np.nan)

    def confidence_set(self, low: float, high: float) -> ConfidenceSet:
        """Join the AR sets of y - gamma z, for gamma from ``low`` to ``high``.

        Parameters
        ----------
        low : float
            The least direct effect that you allow, in units of the outcome for a unit of z.
        high : float
            The greatest direct effect that you allow, in the same units.

        Returns
        -------
        ConfidenceSet
            The coefficients that some direct effect in the range leaves unrejected.

        Raises
        ------
        ValueError
            If ``low`` exceeds ``high``.

        See Also
        --------
        IVResults.ar_confidence_set : The set with no direct effect.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> f"{doubt.confidence_set(0, 0):.3f}", f"{doubt.confidence_set(-0.05, 0.05):.3f}"
        ('[0.203, 0.345]', '[0.127, 0.452]')
        """
        if _checks.number(low, "low") > _checks.number(high, "high"):
            raise ValueError(f"low must not exceed high, as {low:g} does {high:g}.")

        def least(profile: Profile, betas: Array) -> Array:
            """AR is least at an end of the range, or at a local minimum within it."""
            at_ends = _ar_at(profile, betas[:, None], np.array([low, high], dtype=float))
            if low == high:
                return at_ends[:, 0]
            values, points, _ = profile.minima(betas[:, None])
            effects = profile.free_coefficients(points)[..., 0]
            inner = np.where((low < effects) & (effects < high), values, np.nan)
            return np.fmin.reduce(np.hstack([at_ends, inner]), axis=1)

        first, last = (self._lines(_BETA, fixed=effect) for effect in (low, high))
        landmarks = np.linspace(first[-1].centre, last[-1].centre, 9).tolist()
        pieces, undefined = self._invert(least, [*first, last[-1]], landmarks, 64)
        note = f"{self.instrument} may have a direct effect from {low:g} to {high:g}."
        notes = [note, *self.notes]
        return make_set(pieces, self.alpha, self.name, "AR", notes, undefined, self.form)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the AR set against the direct effect, and mark the breakdown point.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        See Also
        --------
        ExclusionSensitivity.breakdown : The point that is marked.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> figure = doubt.plot()
        """
        around = self._lines(_GAMMA, fixed=self.beta0)[-1]
        # The picture runs from no direct effect to the breakdown point or the estimated effect.
        reach = np.nanmax(np.abs([self.breakdown, around.centre]))
        low, high = sorted([0, reach * np.sign(around.centre)])
        ends = low - around.scale / 2, high + around.scale / 2
        sets = [self.confidence_set(effect, effect).intervals for effect in (0, *ends)]
        points = 50 if is_costly(self._moments.n_instruments) else 200
        effects = np.linspace(*ends, points)
        betas = np.linspace(*plots.span_of(sets, [self.beta0]), points)
        pvalues = self._pvalue(partial(_ar_at, effects=effects), betas[:, None])
        point, names = (self.breakdown, self.beta0), (self.instrument, self.name)
        return sensitivity_plot.sensitivity(effects, betas, pvalues, self.alpha, point, names, ax)

    def summary(self) -> tables.Summary:
        """Tabulate the set with no direct effect, and the breakdown point.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        ExclusionSensitivity.to_frame : The breakdown point, unrounded.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> "Breakdown direct effect" in doubt.summary().as_text()
        True
        """
        never = "none: every direct effect leaves the null rejected"
        lines = [
            ("Null hypothesis", f"{self.name} = {self.beta0:g}, at {self.alpha:g}"),
            ("Set with no direct effect", wording.intervals(self.confidence_set(0, 0).intervals)),
            (
                "Breakdown direct effect",
                never if np.isnan(self.breakdown) else wording.number(self.breakdown),
            ),
        ]
        if self.form:
            lines.append(("Form", self.form))
        title = f"Sensitivity to a direct effect of {self.instrument}"
        return tables.Summary(title, [tables.Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the breakdown point as a DataFrame.

        Returns
        -------
        DataFrame
            One row, labelled by the instrument, with the columns ``breakdown``, ``beta0`` and
            ``alpha``.

        See Also
        --------
        ExclusionSensitivity.summary : The same as a printed table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> doubt.to_frame().round(3)
                breakdown  beta0  alpha
        nearc4      0.124    0.0   0.05
        """
        row = {"breakdown": self.breakdown, "beta0": self.beta0, "alpha": self.alpha}
        return pd.DataFrame([row], index=[self.instrument])


def exclusion_sensitivity(
    fit: Fit, sample: Sample, instrument: str | None, beta0: object, alpha: float
) -> ExclusionSensitivity:
    common.require_one_regressor(fit, "exclusion_sensitivity")
    if instrument is None and len(sample.instruments) == 1:
        instrument = sample.instruments[0]
    if not isinstance(instrument, str) or instrument not in sample.instruments:
        raise ValueError(f"Pass instrument=, one of: {wording.listing(sample.instruments)}.")
    _, (null,) = common.read_null(beta0, sample.endogenous)
    alpha = _checks.probability(alpha)
    chosen = choose_form(fit, None, "The sensitivity analysis")
    wider = fit.with_direct_effect(sample.instruments.index(instrument))
    # The direct effect is a second coefficient, which the null fixes too.
    own, companion = chosen._replace(fit=wider).readings_with_scores(n_tested=2)
    notes = chosen.notes() + chosen.fallback_notes()
    notes += chosen.floor_notes(Readings(own, companion).highest_floor, alpha)
    return ExclusionSensitivity(
        instrument,
        sample.endogenous[0],
        float(null),
        alpha,
        chosen.name,
        tuple(notes),
        wider.moments,
        _scores=None if own is None else own.scores,
        _reference=None if own is None else own.reference,
        _companion=companion,
    )
