"""The interface of a covariance, and the sandwich that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, final

import numpy as np
from scipy import sparse

from weakiv._arrays import Array
from weakiv._covariances.pattern import Dependence, Term, weighted_sums
from weakiv._designs.basis import Basis
from weakiv._designs.design import Design
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._refusals import Unavailable

FORMS = ("adjusted", "score", "wald")


class Units(NamedTuple):
    """What a bootstrap draws for: clusters, or with no ``codes`` the rows."""

    codes: Array | None = None

    def count(self, nobs: int) -> int:
        return nobs if self.codes is None else int(self.codes.max()) + 1


class Equations(NamedTuple):
    """Estimates whose error is ``influence`` times the products of instruments and errors."""

    errors: Array  # the loadings of the residual
    instruments: Array  # and of the effective instruments
    influence: Array
    homoskedastic: Array  # the estimates' covariance under spherical errors
    n_params: int
    leverage: Callable[[], Array]
    # A second product that each row's score holds: the loadings of a variable, and of what
    # multiplies it in each equation.
    misfit: Array | None = None
    misfit_instruments: Array | None = None


@dataclass(frozen=True, eq=False)
class Covariance(ABC):
    """A robust covariance. A subclass says which rows may be correlated, by its `terms`.

    The errors, the tests and their calibration all follow from the terms, so a subclass cannot
    replace the meats. The fields are all that is stored, so it adds none.
    """

    name: str  # the cov_type
    options: Mapping[str, Any] = field(default_factory=dict)  # cov_kwds that are plain values
    # Arrays or sparse arrays, with rows on their last axis.
    columns: Mapping[str, Any] = field(default_factory=dict)
    n_groups: tuple[int, ...] = ()  # clusters, units or dates, for each way
    # Absorbed levels that lie within clusters, which the small-sample correction omits.
    n_nested: int = 0
    notes: tuple[str, ...] = ()
    labels: Sequence[Any] = ()  # those of the clusters, by code, in the way that has fewest
    # What has no rows, such as a value for each column of a matrix. It outlasts the rows.
    tables: Mapping[str, Any] = field(default_factory=dict)

    robust: ClassVar[bool] = True
    only_for: ClassVar[str | None] = None  # the one method whose errors it gives
    forms: ClassVar[tuple[str, ...]] = FORMS  # of AR, K and CLR. "adjusted" needs a calibration
    # Whether the randomness is in the errors, so that any regressor's scores have a meat. If it
    # is in the instrument, the controls have no standard errors and use up no observations.
    covers_controls: ClassVar[bool] = True
    # Whether the estimates' errors come from leaving out each cluster, and not from the sandwich.
    by_jackknife: ClassVar[bool] = False
    keywords: ClassVar[tuple[str, ...]] = ()
    # What to do when the covariance is singular, and what to call it if it is indefinite.
    remedy: ClassVar[str] = (
        "Some instrument varies in too few rows: drop it, or merge rare categories."
    )
    # What to do when the effective clusters are too few for a test to reject.
    more_clusters: ClassVar[str] = (
        "More clusters or rows in which the instruments vary would help, or fewer instruments."
    )
    no_bootstrap: ClassVar[tuple[str, str]] = (
        "No bootstrap here is valid with this covariance.",
        "Use {}, or cluster.",
    )

    def __init_subclass__(cls) -> None:
        for name in vars(cls):
            if getattr(vars(Covariance).get(name), "__final__", False):
                raise TypeError(
                    f"{cls.__name__} overrides {name}, which is final: the errors and the tests "
                    "would then follow different covariances. Override terms."
                )

    def __post_init__(self) -> None:
        if len(fields(self)) > len(fields(Covariance)):
            raise TypeError(
                f"{type(self).__name__} adds a field, which a saved fit would lose. Keep plain "
                "values in options, what has rows in columns, and other arrays in tables."
            )

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        """Check the user's ``cov_kwds``. Rows may be dropped, so read all columns at once."""
        return cls(name)

    def bound(self, design: Design) -> Self:
        """The covariance with whatever it must count or choose on this design."""
        columns = {key: value for key, value in self.columns.items() if key != "copies"}
        if design.copies is not None:
            columns["copies"] = design.copies
        return replace(self, columns=columns)

    @property
    def depends_on_outcome(self) -> bool:
        """Whether `bound` reads the outcome, as it does to choose an option that is "auto".

        If it does not, many outcomes share one bound covariance.
        """
        return any(isinstance(value, str) and value == "auto" for value in self.options.values())

    def take(self, rows: Array) -> Self:
        columns = {
            key: value[:, rows] if sparse.issparse(value) else value[..., rows]
            for key, value in self.columns.items()
        }
        return replace(self, columns=columns)

    def without_rows(self) -> Self:
        return replace(self, columns={}, labels=())

    @property
    def for_tests(self) -> "Covariance":
        """The covariance that the tests, the first stage and the bootstraps follow."""
        return self

    @property
    def label(self) -> str:
        return self.name

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """What was used, for the results to show."""
        return {"description": f"Standard errors are {self.label}.", **self.options}

    @property
    def effective_sizes(self) -> dict[str, float]:
        """The counts that stand in for the sample's size, under their labels in a summary."""
        return {}

    def require_controls(self, what: str) -> None:
        """Refuse ``what`` if the controls have no standard errors."""
        if not self.covers_controls:
            raise Unavailable(
                "covariance",
                f"{what} needs the controls' standard errors, which cov_type={self.name!r} does "
                "not give.",
                "Fit with another cov_type.",
            )

    @property
    @abstractmethod
    def terms(self) -> list[Term]:
        """The patterns whose sum says which rows may be correlated."""

    @property
    def squared_terms(self) -> list[Term]:
        """The sum of patterns whose entries are the squares of those of `terms`."""
        if len(self.terms) > 1:
            raise TypeError(f"{type(self).__name__} has several terms, so it needs squared_terms.")
        (term,) = self.terms
        return [Term(term.pattern.squared(), term.weight**2)]

    @property
    def companion(self) -> Dependence | None:
        """A like pattern that is positive semidefinite, if the covariance's own may not be."""
        if any(term.weight < 0 for term in self.terms):
            raise TypeError(f"{type(self).__name__} subtracts a term, so it needs a companion.")
        return None

    @property
    def dependences(self) -> list[Dependence]:
        """The covariance's own sum of patterns, and then its companion if it has one."""
        own, companion = Dependence(self.terms, self.squared_terms), self.companion
        return [own] if companion is None else [own, companion]

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """For each way, how many independent sums the meat is made of, if that bounds its rank."""
        return ()

    @property
    def definite(self) -> bool:
        """Whether the meat is positive semidefinite whatever the data."""
        return True

    def units(self, way: Any = None) -> Units | None:
        """What is independent, and may be resampled. ``way`` chooses among several."""
        return None

    def df(self, df_resid: int) -> int:
        """The degrees of freedom of t and F."""
        counted = self.n_groups and self.options.get("df_correction", True)
        return min(self.n_groups) - 1 if counted else df_resid

    def correction(self, nobs: Any, n_params: Any, clusters: int = 0) -> Any:
        """Return Stata's small-sample correction: that of HC1, or with clusters that of CR1."""
        if not clusters:
            return np.divide(nobs, nobs - n_params)
        return np.divide(nobs - 1, nobs - n_params + self.n_nested) * clusters / (clusters - 1)

    @property
    def corrected(self) -> bool:
        """Whether the estimates' covariance carries the `correction`."""
        return bool(self.options.get("use_correction"))

    def overall_correction(self, nobs: Any, n_params: Any) -> Any:
        """Return the number that turns `meat` into `adjusted_meat`, or None if no one does."""
        return self.correction(nobs, n_params, self.terms[0].clusters) if self.corrected else 1.0

    def inflation(self, leverage: Callable[[], Array]) -> Array | None:
        """What each residual is multiplied by for its leverage, if anything."""
        return None

    @final
    def meat(self, variables: Array, basis: Basis) -> Array:
        """The covariance of the variables' products with the basis, as in `Scores`."""
        return sum(term.weight * term.pattern.meat(variables, basis) for term in self.terms)  # type: ignore[return-value]

    @final
    def meats(self, variables: Array, basis: Basis) -> Array:
        """`meat` under each of the `dependences`, on a first axis."""
        terms = [dependence.terms for dependence in self.dependences]
        return weighted_sums(terms, lambda pattern: pattern.meat(variables, basis))

    @final
    def corrected_meat(self, residuals: Array, basis: Basis, nobs: int, n_params: int) -> Array:
        """`meat` with the `correction`, whether or not the user asked for it."""
        return sum(  # type: ignore[return-value]
            weight * self.correction(nobs, n_params, clusters) * pattern.meat(residuals, basis)
            for pattern, weight, clusters in self.terms
        )

    @final
    def adjusted_meat(
        self,
        residuals: Array,
        basis: Basis,
        nobs: int,
        n_params: int,
        leverage: Callable[[], Array],
    ) -> Array:
        """`meat` with the user's small-sample adjustment for a regression's residuals."""
        if (inflation := self.inflation(leverage)) is not None:
            residuals = residuals * inflation
        if self.corrected:
            return self.corrected_meat(residuals, basis, nobs, n_params)
        return self.meat(residuals, basis)

    def own_sums(self, design: Design) -> dict[str, Array]:
        """What a question about this covariance needs of the rows, which a fit keeps for it."""
        return {}

    def on(self, block: Design) -> Self:
        """The covariance of one block of `Design.total`, which in memory is all the rows."""
        return replace(self, columns=block.own_columns) if block.own_columns else self

    def of_kclass(self, design: Design, equations: Equations) -> Array:
        """`sandwich` for a k-class fit itself, unlike the regressions behind its tests."""
        return self.sandwich(design, equations)

    def sandwich(self, design: Design, equations: Equations) -> Array:
        """The covariance of the estimates."""
        errors, instruments = equations.errors[None], equations.instruments
        if equations.misfit is not None and equations.misfit_instruments is not None:
            errors = np.vstack([errors, equations.misfit])
            instruments = np.vstack([instruments, equations.misfit_instruments])
        n_params, leverage = equations.n_params, equations.leverage

        def meat(block: Design) -> Array:
            scores = block.combine(errors), block.basis(instruments)
            return self.on(block).adjusted_meat(*scores, design.nobs, n_params, leverage)

        # Each variable is multiplied by its own instruments only, and the products are added.
        n_products, size = len(errors), len(equations.instruments)
        meats = design.total(meat).reshape(n_products, size, n_products, size, n_products, -1)
        return equations.influence @ np.einsum("aibjab->ij", meats) @ equations.influence.T
