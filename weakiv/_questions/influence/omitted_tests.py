"""The first-stage F and the AR p-value without each row or cluster.

Nonrobust figures follow from the moments that are left. Robust ones need a new meat, which the
groups' cross-products give where the groups are the covariance's own independent units.
Otherwise each group takes a pass over the other rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, transposed, wald_form
from weakiv._covariances.base import Covariance
from weakiv._designs.design import Design
from weakiv._designs.moments import Moments
from weakiv._designs.omitted import by_products
from weakiv._designs.omitted.base import Groups, as_given, take_moments
from weakiv._designs.omitted.by_products import CrossProducts, Remainder
from weakiv._estimators.fit import Fit
from weakiv._estimators.omitted import OmittedEstimates, are_independent_units
from weakiv._estimators.reduced_form import ReducedForm
from weakiv._inference.statistics import Reference, Statistics
from weakiv._parallel import Runner
from weakiv._questions.shared import common, weakness
from weakiv._questions.shared.forms import FORMS, choose_form, default_form
from weakiv._refusals import Unavailable


class Figures(NamedTuple):
    """A row for each group. NaN marks a figure that the remaining rows do not give."""

    f: Array  # a column for each endogenous regressor
    pvalues: Array  # a column for each of FORMS, which are all alike after a nonrobust fit


def _ar_pvalue(ar: Array, reference: Reference) -> Array:
    return reference.pvalue("ar", Statistics.of_ar(ar))


def _nonrobust(moments: Moments, weights: Array) -> Figures:
    given, k = moments.combine(weights), np.asarray(moments.n_instruments)
    explained = np.einsum("gii->gi", given.explained).clip(0)
    residual = np.einsum("gii->gi", given.residual).clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.where(np.asarray(moments.df_resid) > 0, moments.df_resid, np.nan)
        wald = explained / residual * df[:, None]
        reference = Reference(moments.n_instruments, moments.n_endogenous, moments.df_resid)
        pvalue = _ar_pvalue(wald[:, 0], reference)
        return Figures(wald[:, 1:] / k[:, None], np.repeat(pvalue[:, None], len(FORMS), axis=1))


def _has_one_group(covariance: Covariance, design: Design) -> bool:
    """Whether a single cluster, unit or date is left, which gives no meat."""
    counted = slice(None) if design.copies is None else design.copies > 0
    columns = [covariance.columns[key] for key in ("groups", "time") if key in covariance.columns]
    return any((np.ptp(column[..., counted], axis=-1) == 0).any() for column in columns)


class Tester:
    """Computes the figures of the groups that it is asked for."""

    def __init__(self, fit: Fit, groups: Groups, estimates: OmittedEstimates) -> None:
        self.fit, self.groups, self.estimates = fit, groups, estimates
        self._products = estimates.products
        self._to_given = as_given(groups.design)

        design, (_, k, m) = groups.design, groups.design.layout
        width = design.layout.outcome_column + 1
        per_row = 3e-8 * (10 + width + k * (m + 1)) * (1 + 2 * len(design.variables.effects))
        seconds_afresh = 4e-3 + design.n_rows * per_row * len(fit.covariance.terms)
        seconds_updated = (k + m + 2) * by_products.seconds_for_meat(groups)
        self._afresh = estimates.redone.copy()
        if not fit.covariance.robust:
            seconds_updated = 0.0
        elif self._has_products() and seconds_updated < seconds_afresh:
            self._afresh |= groups.may_leave_singletons | (groups.nobs == 0)
        else:
            self._afresh[:] = True
        # These follow from the sizes alone, so that a frame is the same on every machine.
        self.seconds = np.where(self._afresh, seconds_afresh, seconds_updated)

    def _has_products(self) -> bool:
        """Whether the cross-products give the meats. HC2 and HC3 need every row's new leverage."""
        covariance = self.fit.covariance
        if not are_independent_units(self.groups, covariance) or covariance.name in ("HC2", "HC3"):
            return False
        # One cluster that is left alone has no meat, which the pass reports.
        return self.groups.count > 2 and by_products.fits_in_memory(self.groups)

    def figures(self, chosen: Array) -> Figures:
        shape = self.groups.count, self.fit.moments.n_endogenous
        out = Figures(np.full(shape, np.nan), np.full((shape[0], len(FORMS)), np.nan))
        afresh, updated = chosen[self._afresh[chosen]], chosen[~self._afresh[chosen]]
        with Runner().bar(len(chosen), " groups", "F and AR") as bar:
            if len(updated) and not self.fit.covariance.robust:
                moments = take_moments(self.estimates.moments, updated)
                out.f[updated], out.pvalues[updated] = _nonrobust(moments, self._to_given)
            elif len(updated):
                if self._products is None:
                    self._products = CrossProducts(self.groups)
                n_nested = self._n_nested()
                for some in self._products.batches(updated, self.fit.moments.n_instruments):
                    found = self._robust(self._products, some, n_nested[some.chosen])
                    out.f[some.chosen], out.pvalues[some.chosen] = found
                    afresh = np.append(afresh, some.chosen[some.omitted.delicate])
                    bar.update(np.count_nonzero(~some.omitted.delicate))
            for group in afresh:
                out.f[group], out.pvalues[group] = self._by_a_pass(group)
                bar.update()
        if self.fit.exact_fit:  # there is no error to test against
            out.pvalues[:] = np.nan
        return Figures(out.f[chosen], out.pvalues[chosen])

    def _n_nested(self) -> Array:
        """The absorbed levels that the small-sample factor omits, without each group."""
        design, whole = self.groups.design, self.fit.covariance.n_nested
        if not whole:
            return np.zeros(self.groups.count, dtype=int)
        if design.copies is None and self._products is not None:
            return np.maximum(whole - self._products.nested_ranks, 0)
        counted = np.ones(design.n_rows) if design.copies is None else np.minimum(design.copies, 1)
        return np.maximum(whole - by_products.nested_ranks(self.groups, counted), 0)

    def _robust(self, products: CrossProducts, remainder: Remainder, n_nested: Array) -> Figures:
        moments, instruments = remainder.omitted.moments, remainder.instruments
        k, m, nobs = moments.n_instruments, moments.n_endogenous, moments.nobs
        fewer = tuple(count - 1 for count in self.fit.covariance.n_groups)
        covariance = replace(self.fit.covariance, n_groups=fewer, n_nested=n_nested)  # type: ignore[arg-type]

        # The score form's meat is that of y. The Wald form's and the F's are those of M[y, X].
        to_given = self._to_given.T
        outcome, residuals = remainder.outcomes @ to_given[:, :1], remainder.residuals @ to_given
        variables = np.concatenate([outcome, residuals], axis=-1)
        meats = products.scores(remainder, variables, instruments).meats()
        sums = transposed(remainder.sums @ to_given)
        score = wald_form(sums[:, 0], remainder.regular(meats[:, 0]))
        given = moments.combine(self._to_given)
        wald = np.empty((len(sums), m + 1))
        for j in range(m + 1):
            meat = remainder.regular(meats[:, 1 + j])
            # Scores can cancel within every cluster, which leaves only rounding error in the meat.
            plain = given.residual[:, j, j] / moments.df_resid
            scale = np.maximum(plain, np.einsum("gii->gi", meat).max(axis=1))
            wald[:, j] = wald_form(sums[:, j], meat, scale)
        wald /= np.reshape(covariance.overall_correction(nobs, nobs - moments.df_resid), (-1, 1))

        # These are c and eta of `calibration`, for a pattern of zeros and ones.
        partialled = np.concatenate([remainder.effects, remainder.controls], axis=-1)
        own = products.scores(remainder, instruments, instruments)
        c = 1 - products.scores(remainder, instruments, partialled).squares() / k
        eta = k * (k + 1) / (own.squares() + own.squared_traces())
        has_beta_law = (eta > k * (1 + 1e-9)) & (c > 1e-8)
        kept_by_residuals = (c - own.squares() / k) * nobs / (moments.df_resid + n_nested)
        wald[kept_by_residuals < common.LEAST_SHARE] = np.nan

        adjusted = Reference(k, m, meat_df=np.where(has_beta_law, eta, np.nan))  # type: ignore[arg-type]
        by_form = {
            "adjusted": _ar_pvalue(c * score, adjusted),
            "score": _ar_pvalue(score, Reference(k, m)),
            "wald": _ar_pvalue(wald[:, 0], Reference(k, m, covariance.df(moments.df_resid))),
        }
        found = Figures(wald[:, 1:] / k[:, None], np.column_stack([by_form[f] for f in FORMS]))  # type: ignore[index]
        too_few = np.asarray(min(fewer, default=np.inf) <= k)
        found.f[too_few] = found.pvalues[too_few] = np.nan
        return found

    def _by_a_pass(self, group: int) -> tuple[Array | float, Array | float]:
        found, covariance = self.groups.design_without(group), self.fit.covariance
        if found is None:
            return np.nan, np.nan
        design, rows = found
        if design.layout.instruments < design.layout.endogenous or design.collinear.any():
            return np.nan, np.nan
        covariance = covariance.take(rows)
        if design.moments.df_resid <= 0 or _has_one_group(covariance, design):
            return np.nan, np.nan
        reduced = ReducedForm.of(design, covariance.bound(design))
        return figures_of(reduced, default_form(self.fit))


def figures_of(fit: ReducedForm, default: str) -> Figures:
    """The figures of one sample. ``default`` is the form of the whole sample's tests."""
    f = weakness.first_stage_f(fit)
    return Figures(f, np.array([_pvalue(fit, form, default) for form in FORMS]))


def _pvalue(reduced: ReducedForm, name: str, default: str) -> float:
    m = reduced.moments.n_endogenous
    try:
        form = choose_form(reduced, name, "The AR test")._replace(default=name == default)
    except Unavailable:
        return np.nan
    return float(form.test("ar", list(range(m)), np.zeros(m)).pvalue)
