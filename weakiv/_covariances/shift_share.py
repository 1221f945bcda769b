"""Errors for an instrument that is shares times shocks, when the shocks are what is random.

With S the shares, w the weights and h the shocks after their controls, the variance of the
instrument's product with a variable v is

    V(v) = the sum over clusters of shocks of (the sum of h_n R_n(v))**2,  where R(v) = S'(w v).

Borusyak, Hull and Jaravel (2022) and Adao, Kolesar and Morales (2019) differ only in h.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from weakiv import _checks
from weakiv._arrays import Array, indicator
from weakiv._covariances.base import Covariance, Equations, Term
from weakiv._covariances.pattern import Pattern
from weakiv._designs.basis import Basis, outer_sum
from weakiv._designs.design import Design
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._inputs.cov_kwds.matrices import Matrix, as_numbers, holds_numbers
from weakiv._inputs.data.row_mask import group_codes
from weakiv._refusals import Unavailable
from weakiv._report.wording import counted

# Published data are rounded, so two columns count as equal if they agree to this share.
_TOLERANCE = 1e-5
_LEAST_SINGULAR_VALUE = 1e-6
_FEW_EFFECTIVE_SHOCKS = 20
_MOST_SHOWN = 6


def effective_number(weights: Array) -> float:
    """How many equal weights would be as concentrated: the inverse of Herfindahl's index."""
    return float(weights.sum() ** 2 / (weights @ weights))


@dataclass(frozen=True, eq=False)
class ThroughShocks(Pattern):
    """Rows are correlated through the shocks that they share, in the instrument's scores alone."""

    shares: Any  # a row for each shock, and a column for each row of the sample
    root_weights: Array
    instrument: Array  # after the controls, and times the root of the weights
    to_clusters: Any  # a sparse matrix that multiplies by h and sums within clusters

    def meat(self, variables: Array, basis: Basis) -> Array:
        scale = self._multiple_of_instrument(basis)
        weighted = variables.reshape(-1, variables.shape[-1]) * self.root_weights
        sums = (self.to_clusters @ (self.shares @ weighted.T)).T
        return outer_sum(scale * sums.reshape(*variables.shape[:-1], 1, -1))

    def _multiple_of_instrument(self, basis: Basis) -> float:
        """Refusing any other basis keeps every method from a formula that does not hold."""
        if basis.size != 1:
            self._refuse()
        (values,) = basis.values
        scale = float(values @ self.instrument / (self.instrument @ self.instrument))
        if np.linalg.norm(values - scale * self.instrument) > 1e-6 * np.linalg.norm(values):
            self._refuse()
        return scale

    def _refuse(self) -> NoReturn:
        raise Unavailable(
            "covariance",
            "Shift-share errors come from the shocks, so they hold only for estimates and tests "
            "that rest on the instrument alone. This one rests on other variables too.",
            "Use ar_test of the endogenous regressor, or fit with another cov_type.",
        )

    def trace(self, left: Array, right: Array, basis: Basis) -> float:
        self._refuse()

    def within(self, levels: Array) -> Pattern:
        self._refuse()

    def largest_sum(self, values: Array) -> float:
        self._refuse()


class ShiftShare(Covariance):
    """``tables`` holds the user's shocks, groups and controls, with a row for every shock.

    `bound` adds "used", which marks the shocks that some row is exposed to, and "by shock", which
    has a row for each of those.
    """

    keywords = ("shares", "shocks", "groups", "controls", "method")
    only_for = "tsls"
    forms = ("score", "wald")
    covers_controls = False
    remedy = "It needs more shocks, or more clusters of them."
    more_clusters = "More shocks, or more clusters of them, would help."
    no_bootstrap = (
        "A bootstrap redraws rows, but shift-share errors come from the shocks.",
        "Use {}.",
    )

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        method = _checks.choice(keywords.get("method", "bhj"), ("bhj", "akm"), "method in cov_kwds")
        given_shocks = keywords.require("shocks")
        shares = keywords.matrix("shares")
        shocks = _one_column(shares, given_shocks, "shocks")
        # Where the shares have no labels, those of the shocks align the groups and the controls.
        if isinstance(given_shocks, pd.Series | pd.DataFrame | dict):
            shares = shares._replace(labels=shocks.index)
        tables = {"shocks": pd.Series(as_numbers(shocks, "shocks"), shocks.index, name="shocks")}
        if (groups := keywords.get("groups", None)) is not None:
            tables["groups"] = _one_column(shares, groups, "groups").set_axis(shocks.index)
        if (controls := keywords.get("controls", None)) is not None:
            tables["controls"] = shares.by_column(controls, "controls").set_axis(shocks.index)
            tables["spellings"] = _spellings(controls, tables["controls"])
        options = {"shares": "shares", "method": method}
        return cls(name, options, {"shares": shares.values}, tables=tables)

    def bound(self, design: Design) -> Self:
        _require_one_instrument(design)
        # A singleton is no part of the fit, so it must not count in the shocks' exposure.
        counted_rows = np.ones(design.n_rows, bool) if design.copies is None else design.copies > 0
        shares = self.columns["shares"]
        root_weights = np.where(counted_rows, design.root_weights, 0)
        exposure = shares @ root_weights**2
        _check_shares(shares, exposure)
        used = exposure > 0
        shocks = self._in_use("shocks", used).to_numpy()
        given = design.as_given(design.layout.controls)
        _check_instrument(given[counted_rows], (_widened(shocks, used) @ shares)[counted_rows])
        (unit,) = design.instruments.values
        instrument = unit * (unit @ (given * root_weights))

        weights, controls = exposure[used] / exposure.sum(), self._controls(used)
        residual = _after_shock_controls(shocks, controls.to_numpy(), weights)
        if self.options["method"] == "akm":
            residual = _regress_on_shares(instrument, shares[np.flatnonzero(used)], root_weights)
        by_shock = pd.DataFrame(
            {"weight": weights, "residual_shock": residual, "cluster": self._clusters(used)}
        )
        beyond_constant = _widened(controls.to_numpy()[:, 1:], used).T
        exposures = np.vstack([shares.sum(axis=0), *(each @ shares for each in beyond_constant)])
        notes = _unspanned_notes(design, exposures, controls)
        for note in notes:
            if note not in self.notes:  # a refit on fewer rows does not repeat its fit's warning
                _checks.warn(note)
        return replace(
            self,
            columns={"shares": shares, "root_weights": root_weights, "instrument": instrument},
            tables={**self.tables, "used": used, "by shock": by_shock},
            n_groups=(int(by_shock["cluster"].max()) + 1,),
            notes=(*notes, *_reading_notes(design, by_shock)),
        )

    def _in_use(self, key: str, used: Array) -> Any:
        """The user's table without the shocks that no row is exposed to, which may be missing."""
        table = self.tables[key][used]
        unusable = pd.DataFrame(table.isna() | table.isin([np.inf, -np.inf])).any(axis=1)
        if labels := table.index[unusable.to_numpy()].tolist():
            raise ValueError(
                f"{key} has missing (NaN) or infinite values for {counted(len(labels), 'shock')} "
                f"that some rows have a share in, such as {labels[0]!r}. Fill them in, or leave "
                "those shocks out of the shares and the instrument."
            )
        return table

    def _clusters(self, used: Array) -> Array:
        codes = np.arange(np.count_nonzero(used))
        if "groups" in self.tables:
            _, codes = np.unique(
                group_codes(self._in_use("groups", used), "groups")[0], return_inverse=True
            )
        if not codes.any():
            raise ValueError(
                "groups has a single cluster of shocks. Shift-share errors need many: use finer "
                "groups, or leave them out."
            )
        return codes

    def _controls(self, used: Array) -> pd.DataFrame:
        """The constant and the shocks' controls, each under the code for the rows' own control."""
        controls = {"shares.sum(axis=1)": np.ones(np.count_nonzero(used))}
        if "controls" not in self.tables:
            return pd.DataFrame(controls)
        columns = (column for _, column in self._in_use("controls", used).items())
        for spelling, column in zip(self.tables["spellings"], columns, strict=True):
            if holds_numbers(column):
                controls[f"shares @ {spelling}"] = as_numbers(column, "controls")
                continue
            codes, levels = pd.factorize(column)
            for code, level in list(enumerate(levels.tolist()))[1:]:
                written = level if isinstance(level, int | float) else str(level)
                controls[f"shares @ ({spelling} == {written!r})"] = (codes == code).astype(float)
        return pd.DataFrame(controls)

    @cached_property
    def terms(self) -> list[Term]:
        by_shock, used, columns = self.tables["by shock"], self.tables["used"], self.columns
        clusters = _widened(by_shock["cluster"].to_numpy(), used)
        residual = _widened(by_shock["residual_shock"].to_numpy(), used)
        to_clusters = indicator(clusters, residual, self.n_groups[0])
        pattern = ThroughShocks(
            columns["shares"], columns["root_weights"], columns["instrument"], to_clusters
        )
        return [Term(pattern)]

    def sandwich(self, design: Design, equations: Equations) -> Array:
        """The last coefficient rests on the instrument alone. The controls' get no variance."""
        errors = design.combine(equations.errors[None])
        influence = design.basis(equations.influence[-1:] @ equations.instruments)
        cov = np.full(equations.homoskedastic.shape, np.nan)
        cov[-1, -1] = self.meat(errors, influence).item()
        return cov

    def own_sums(self, design: Design) -> dict[str, Array]:
        """The means of y, x and z after the controls, among the rows exposed to each shock."""
        shares, root_weights = self.columns["shares"], self.columns["root_weights"]
        shifted_outcome, regressor = design.outcomes
        variables = {
            "outcome": shifted_outcome + design.moments.offset[0] * regressor,
            "regressor": regressor,
            "instrument": self.columns["instrument"],
        }
        used = self.tables["used"]
        exposure = (shares @ root_weights**2)[used]
        return {
            name: (shares @ (values * root_weights))[used] / exposure
            for name, values in variables.items()
        }

    def correction(self, nobs: Any, n_params: Any, clusters: int = 0) -> float:
        """Neither paper has a small-sample factor."""
        return 1.0

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.n_groups

    @property
    def label(self) -> str:
        clusters = f", {self.n_groups[0]} clusters" if "groups" in self.tables else ""
        return f"{self.name} ({self.options['method'].upper()}{clusters})"

    @property
    def cov_kwds(self) -> dict[str, Any]:
        given = [key for key in self.keywords if key in self.tables]
        return super().cov_kwds | {key: self.tables[key].copy() for key in given}

    @property
    def effective_sizes(self) -> dict[str, float]:
        by_shock = self.tables["by shock"]
        sizes = {"Effective shocks": effective_number(by_shock["weight"].to_numpy())}
        if "groups" in self.tables:
            sizes["Effective shock clusters"] = effective_clusters(by_shock)
        return sizes


def effective_clusters(by_shock: pd.DataFrame) -> float:
    return effective_number(np.bincount(by_shock["cluster"], by_shock["weight"]))


def _one_column(shares: Matrix, given: Any, key: str) -> pd.Series:
    table = shares.by_column(given, key)
    if table.shape[1] != 1:
        raise ValueError(
            f"{key} must be one column, with a value for each shock, not {table.shape[1]} columns."
        )
    return table.iloc[:, 0]


def _spellings(given: Any, table: pd.DataFrame) -> list[str]:
    """The code that picks each of the user's controls, for a warning to show."""
    if isinstance(given, pd.DataFrame) and not table.columns.is_unique:
        return [f"controls.iloc[:, {j}]" for j in range(table.shape[1])]
    if isinstance(given, pd.DataFrame | dict):
        return [f"controls[{name!r}]" for name in table.columns.tolist()]
    if np.ndim(given) == 1:
        return ["controls"]
    return [f"controls[:, {j}]" for j in range(table.shape[1])]


def _widened(values: Array, used: Array) -> Array:
    """Give zeros to the shocks that are not used, which spares a copy of the shares."""
    wide = np.zeros((len(used), *values.shape[1:]), dtype=values.dtype)
    wide[used] = values
    return wide


def _require_one_instrument(design: Design) -> None:
    _, instruments, regressors = design.layout
    if regressors > 1:
        raise Unavailable(
            "regressors",
            f"Shift-share errors need one endogenous regressor, but the model has {regressors}.",
            "Fit one at a time, or use another cov_type.",
        )
    if instruments > 1:
        raise Unavailable(
            "instruments",
            f"Shift-share errors need one instrument, but the model has {instruments}.",
            "Use shares @ shocks alone, or another cov_type.",
        )


def _check_shares(shares: Any, exposure: Array) -> None:
    """Any share that is not finite shows in its shock's ``exposure``."""
    values = shares.data if sparse.issparse(shares) else shares
    if not np.isfinite(exposure).all():
        raise ValueError(
            f"shares has missing (NaN) or infinite values in {np.sum(~np.isfinite(values)):,} "
            "cells of the rows that are used. Write 0 where a row has no exposure, as "
            "shares.fillna(0) does, or leave those rows out with subset=."
        )
    if values.min(initial=0) < 0:
        raise ValueError(
            f"shares is negative in {np.sum(values < 0):,} cells. Shares weight the shocks, so "
            "they must be zero or more: move the sign to the shocks."
        )
    if not exposure.any():
        raise ValueError("shares is zero in every row that is used. Check that the rows line up.")


def _check_instrument(instrument: Array, product: Array) -> None:
    gap, size = abs(instrument - product).max(), abs(instrument).max()
    if not gap <= _TOLERANCE * size:
        raise ValueError(
            f"The instrument is not shares @ shocks: they differ by up to {gap:.3g}, where the "
            f"instrument reaches {size:.3g}. Build it as shares @ shocks, without rescaling, and "
            "check that the rows of shares line up with the data and its columns with the shocks."
        )


def _after_shock_controls(shocks: Array, controls: Array, weights: Array) -> Array:
    """Borusyak, Hull and Jaravel's h, the residual of the shocks on their controls."""
    root = np.sqrt(weights)
    lengths = np.linalg.norm(controls * root[:, None], axis=0)
    scaled = controls / np.where(lengths > 0, lengths, 1)
    coefficients = np.linalg.lstsq(scaled * root[:, None], shocks * root, rcond=1e-11)[0]
    residual = shocks - scaled @ coefficients
    if np.linalg.norm(residual * root) <= 1e-7 * np.linalg.norm(shocks * root):
        raise ValueError(
            "The constant and the shocks' controls span the shocks, so no variation is left to "
            "identify the effect. Use fewer controls in cov_kwds, or more shocks."
        )
    return residual


def _regress_on_shares(instrument: Array, shares: Any, root_weights: Array) -> Array:
    """Adao, Kolesar and Morales' h, the coefficients of the instrument on the shares."""
    n_shocks, n_rows = shares.shape[0], np.count_nonzero(root_weights)
    way_out = "Use cov_kwds={'method': 'bhj', ...}, which has no such need."
    if n_rows <= n_shocks:
        cause = f"AKM needs more rows than shocks, but has {n_rows:,} for {n_shocks:,}."
        raise Unavailable("data", cause, way_out)
    if 8 * n_shocks**2 > _checks.memory_limit():
        cause = f"AKM needs a matrix of {n_shocks:,} by {n_shocks:,}, which is too large."
        raise Unavailable("too large", cause, way_out)
    if sparse.issparse(shares):
        weighted = shares @ sparse.diags(root_weights)
        gram = (weighted @ weighted.T).toarray()
    else:
        weighted = shares * root_weights
        gram = weighted @ weighted.T
    lengths = np.sqrt(gram.diagonal())
    gram = gram / lengths / lengths[:, None]
    squares = linalg.eigvalsh(gram)
    if not squares[0] > _LEAST_SINGULAR_VALUE**2 * squares[-1]:
        cause = "AKM needs shares of full rank, but their columns are collinear, or nearly so."
        raise Unavailable("singular", cause, way_out)
    factor, coefficients = linalg.cho_factor(gram), np.zeros(n_shocks)
    for _ in range(3):  # the normal equations lose digits, which each further step wins back
        products = weighted @ (instrument - coefficients @ weighted)
        coefficients += linalg.cho_solve(factor, products / lengths) / lengths
    return coefficients


def _unspanned_notes(design: Design, exposures: Array, controls: pd.DataFrame) -> list[str]:
    """Show the controls that the model lacks. ``exposures`` is the shares times each control."""
    weighted = exposures * design.root_weights
    residuals = weighted if design.absorber is None else design.absorber.remove(weighted)
    if design.layout.controls:
        residuals = residuals - design.expand(design.coordinates(residuals, design.layout.controls))
    lacking: dict[str, Array] = {}
    for code, whole, residual in zip(controls.columns, weighted, residuals, strict=True):
        for earlier in lacking.values():  # so that no control shown is redundant
            residual = residual - earlier * (earlier @ residual)
        if (length := np.linalg.norm(residual)) > _TOLERANCE * np.linalg.norm(whole):
            lacking[code] = residual / length
    if not lacking:
        return []
    problem = "The model does not control for the rows' exposure to the shocks' controls"
    if controls.columns[0] in lacking:
        problem = "The model does not control for the sum of the shares"
    shown = ", ".join(f"`{code}`" for code in list(lacking)[:_MOST_SHOWN])
    if len(lacking) > _MOST_SHOWN:
        shown += f" and {len(lacking) - _MOST_SHOWN} more like these"
    return [
        f"{problem}, so the estimate rests on more than the shocks and may be biased. Add {shown} "
        "to the data and to the formula's controls. A panel needs the sum of the shares in each "
        "period, and the period among the controls in cov_kwds."
    ]


def _reading_notes(design: Design, by_shock: pd.DataFrame) -> list[str]:
    """What a reader of the summary should know."""
    notes = ["The standard error, the first-stage F and the tests are at the level of the shocks."]
    if design.layout.controls:
        notes[0] += " The shocks say nothing of the controls, which have no standard errors."
    if (effective := effective_clusters(by_shock)) < _FEW_EFFECTIVE_SHOCKS:
        notes.append(
            f"The exposure is so concentrated that the shocks count as only {effective:.1f} "
            "independent ones, so the standard error and the F are unreliable. Use the AR set, "
            "and see shift_share() for the shocks that drive the estimate."
        )
    return notes
