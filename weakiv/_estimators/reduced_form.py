"""The regression of [y, X] on the instruments: all that tests of the coefficients need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.base import Covariance
from weakiv._covariances.calibration import Calibration, calibrate, calibration_sums
from weakiv._covariances.cancellation import cancelled, taken_by_regressors
from weakiv._designs.design import Design
from weakiv._designs.moments import Moments, Scores
from weakiv._designs.partitioned.outcomes import total_of_each
from weakiv._designs.recast import Recast
from weakiv._estimators.known import DirectEffects, Known
from weakiv._refusals import Unavailable

# The meat behind `exclusion_sensitivity` grows as the fourth power of the instruments.
_FEW_INSTRUMENTS = 10
# The meats of more instruments take minutes and gigabytes, so only a test that is run finds them.
_MOST_KEPT = 2000


def _with_direct_effects(design: Design, instruments: Sequence[int]) -> Design:
    """The design in which these instruments are regressors too."""
    layout = design.layout
    regressors = [*layout.endogenous_columns, *(layout.instrument_columns[j] for j in instruments)]
    return Recast(design, layout.control_columns, layout.instrument_columns, regressors)


def _block_sum(kind: str, block: Design, covariance: Covariance, residual_share: float) -> Array:
    """What one block of rows adds to a meat, to the calibration or to the direct effects."""
    if kind == "calibration":
        return calibration_sums(block, covariance)
    if kind == "cancelled":
        return taken_by_regressors(block, covariance, residual_share)
    if kind == "direct effects":
        wider = _with_direct_effects(block, range(block.layout.instruments))
        return covariance.meats(wider.outcomes, wider.instruments)
    if kind == "score":
        return covariance.meats(block.outcomes, block.instruments)
    nobs, n_params = block.nobs, block.nobs - block.moments.df_resid
    if kind == "corrected":
        return covariance.corrected_meat(block.residuals, block.instruments, nobs, n_params)
    leverage = block.reduced_form_leverage
    return covariance.adjusted_meat(block.residuals, block.instruments, nobs, n_params, leverage)


@dataclass(frozen=True, kw_only=True, eq=False)
class ReducedForm:
    covariance: Covariance
    moments: Moments
    stored_sums: Array  # `sums`, for use without the rows or without a robust covariance
    exact_fit: bool
    known: Known = field(default_factory=Known)
    held: Design | None = None

    @classmethod
    def of(cls, design: Design, covariance: Covariance, **more: Any) -> Self:
        return cls(
            covariance=covariance,
            moments=design.moments,
            stored_sums=design.sums_on_any_basis,
            exact_fit=design.exact_fit,
            held=design,
            **more,
        )

    @property
    def sums(self) -> Array:
        """Q'Y. A robust meat depends on which basis Q is, so both come from the design."""
        if self.held is not None and self.covariance.robust:
            return self.held.sums
        return self.stored_sums

    @property
    def rows_at_hand(self) -> bool:
        """Whether the rows are neither discarded nor in a Dask DataFrame."""
        return self.held is not None and self.held.in_memory

    @property
    def design(self) -> Design:
        if self.held is None:
            raise Unavailable(
                "no rows",
                "This needs the rows of the data, which remove_data() or a save from Dask "
                "discarded.",
                "Fit the model again.",
            )
        return self.held

    @property
    def calibration(self) -> Calibration | None:
        """None if the covariance has no adjusted form, or a file holds neither it nor the rows."""
        adjustable = self.covariance.robust and "adjusted" in self.covariance.forms
        if self.known.calibration is None and adjustable and self.held is not None:
            self._sum_rows(["score", "calibration"])
        return self.known.calibration

    @property
    def own_sums(self) -> dict[str, Array]:
        if self.known.own_sums is None:
            self.known.own_sums = self.covariance.own_sums(self.design)
        return self.known.own_sums

    @property
    def residual_share(self) -> float:
        """How much of the first stage's residuals stands beside predicted X in the meat."""
        return 0.0

    def scores(self, kind: str) -> Scores:
        """Q'Y, with the meat of this name in `MEATS`."""
        moments = self.moments
        if not self.covariance.robust:
            identity = np.eye(moments.n_instruments)[:, :, None, None]
            return Scores(self.sums, identity * moments.residual / moments.df_resid)
        if kind == "wald" and self.covariance.corrected:
            kind = "corrected"
        if kind not in self.known.meats:
            self._sum_rows(["score" if kind == "companion" else kind])
        return Scores(self.sums, self.known.meats[kind])

    def direct_effects(self, instruments: Sequence[int]) -> DirectEffects:
        """The moments and the score form's meat, with these instruments as regressors too."""
        design = _with_direct_effects(self.design, instruments)
        wider = ReducedForm.of(design, self.covariance)
        scores = wider.scores("score")
        companion = wider.scores("companion") if "companion" in wider.known.meats else None
        return DirectEffects(design.moments, scores, companion)

    def with_direct_effect(self, instrument: int) -> "ReducedForm":
        """The reduced form of [y, x, z] for one instrument z, with the same calibration."""
        if self.known.direct_effects is None:
            moments, scores, companion = self.direct_effects([instrument])
            regressors = [0, 1]
        else:
            moments, scores, companion = self.known.direct_effects
            regressors = [0, 1 + instrument]
        weights = np.eye(len(moments.offset) + 1)[[0, *np.add(regressors, 1)]]
        # The outcome gets back the offsets of the instruments that are not chosen.
        weights[0, 1:] = moments.offset - moments.offset[regressors] @ weights[1:, 1:]
        moments = replace(moments.combine(weights), offset=moments.offset[regressors])
        scores = scores.combine(weights)
        known = Known({"score": scores.meat}, self.calibration)
        if companion is not None:
            known.meats["companion"] = companion.combine(weights).meat
        return replace(self, moments=moments, stored_sums=scores.sums, known=known, held=None)

    def _all_kinds(self) -> list[str]:
        """The kinds of sum that the tests, the sets and the sensitivity analysis need."""
        k, one_regressor = self.moments.n_instruments, self.moments.n_endogenous == 1
        kinds = []
        if self.covariance.robust:
            if k > _MOST_KEPT and self.rows_at_hand:
                return ["cancelled"]
            kinds += ["score", "corrected"]
            if "adjusted" in self.covariance.forms:
                kinds.append("calibration")
            if self.covariance.covers_controls:
                kinds.append("cancelled")
            if not self.covariance.corrected:  # otherwise the Wald form's meat is the corrected one
                kinds.append("wald")
        if one_regressor and k <= _FEW_INSTRUMENTS and not self.exact_fit:
            kinds.append("direct effects")
        return kinds

    def learn_all(self) -> None:
        """Take from the rows all that the tests, the sets and the sensitivity analysis need."""
        self.known.own_sums = self.own_sums
        kinds = self._all_kinds()
        if self.covariance.robust:
            self._sum_rows(kinds)
        elif "direct effects" in kinds:
            self.known.direct_effects = self.direct_effects(range(self.moments.n_instruments))

    def _sum_rows(self, wanted: Sequence[str]) -> None:
        """Make one pass over the rows for those of `_block_sum`'s kinds that are not known."""
        if kinds := self._unknown(wanted):
            self._keep(kinds, self.design.total(self._task(kinds)))

    @property
    def _shared(self) -> dict[Any, Any]:
        """What any outcome on this design has found of the sums that depend on no outcome."""
        return self.design.exogenous.found_with(self.covariance)

    def _unknown(self, wanted: Sequence[str]) -> list[str]:
        """Take over what other outcomes have found, and return the kinds that are still needed."""
        known = self.known
        if known.calibration is None:
            known.calibration = self._shared.get("calibration")
        if known.cancelled is None:
            known.cancelled = self._shared.get(("cancelled", self.residual_share))
        held: dict[str, object] = {**known.meats, "calibration": known.calibration}
        held["direct effects"] = known.direct_effects
        held["cancelled"] = known.cancelled
        return [kind for kind in wanted if held.get(kind) is None]

    def _task(self, kinds: Sequence[str]) -> Callable[[Design], Array]:
        covariance, residual_share = self.covariance, self.residual_share

        def all_sums(block: Design) -> Array:
            # An array of objects adds up entry by entry, whatever their shapes.
            own = covariance.on(block)
            sums = (_block_sum(kind, block, own, residual_share) for kind in kinds)
            return np.fromiter(sums, dtype=object)

        return all_sums

    def _keep(self, kinds: Sequence[str], totals: Array) -> None:
        design, covariance, known = self.design, self.covariance, self.known
        for kind, total in zip(kinds, totals, strict=True):
            if kind == "calibration":
                known.calibration = calibrate(design, covariance, total)
                self._shared["calibration"] = known.calibration
            elif kind == "cancelled":
                known.cancelled = cancelled(design, covariance, self.residual_share, total)
                self._shared["cancelled", self.residual_share] = known.cancelled
            elif kind == "direct effects":
                wider = _with_direct_effects(design, range(design.layout.instruments))
                scores = (Scores(wider.sums, meat) for meat in total)
                known.direct_effects = DirectEffects(wider.moments, *scores)
            elif kind == "score":
                # The companion shares its sums with the pattern, so their meats come together.
                known.meats.update(zip(("score", "companion"), total, strict=False))
            else:
                known.meats[kind] = total

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # nothing changes it


def learn_together(forms: Sequence[ReducedForm]) -> None:
    """Do `learn_all` for outcomes that have one design and covariance, in the passes of one."""
    first, *others = forms
    if others and first.covariance.robust:
        wanted = [first._all_kinds()]
        for form in others:
            wanted.append([k for k in form._all_kinds() if k not in ("calibration", "cancelled")])
        tasks = [form._task(kinds) for form, kinds in zip(forms, wanted, strict=True)]
        totals = total_of_each([form.design for form in forms], tasks)
        for form, kinds, total in zip(forms, wanted, totals, strict=True):
            form._keep(kinds, total)
    for form in forms:
        form.learn_all()
