"""Many fits from one formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from weakiv import _checks
from weakiv._covariances.registry import read_options
from weakiv._estimators.base import Estimator
from weakiv._estimators.registry import read_estimator
from weakiv._inputs.dask.passes import is_dask_frame
from weakiv._inputs.data import user_tables
from weakiv._inputs.formula import stepwise
from weakiv._inputs.formula.names import caller_names
from weakiv._inputs.formula.stepwise import Specification
from weakiv._study.fits import Fits
from weakiv._study.fitting import MOST_MEMBERS, Progress, check_count, check_model_options
from weakiv._study.member import Member
from weakiv._study.subsamples import Subsample, Subsamples, shared_rows


def fit_many(
    formula: str,
    data: Any,
    method: str | Sequence[str] = "tsls",
    by: str | None = None,
    same_rows: bool = False,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    *,
    fuller: float = 1.0,
    kappa: float | None = None,
    use_t: bool | None = None,
    heterogeneous: bool = False,
    progress: bool | None = None,
    **model_options: Any,
) -> Fits:
    """Fit several outcomes, specifications, methods and subsamples in one call.

    Each member equals the single fit of its own formula. The order is by group, then outcome,
    then specification, then method.

    Parameters
    ----------
    formula : str
        A formula in any spelling of `IVModel.from_formula`. Its left side may list outcomes, as
        ``y1 + y2`` or ``c(y1, y2)``. Among the controls, effects and instruments, ``sw(a, b)``
        takes each term in turn, and ``csw(a, b)`` adds them one by one. ``sw0`` and ``csw0``
        start with none. Several such calls give every combination, except that a call which is
        written twice takes its steps together.
    data : DataFrame or dict
        A pandas, polars or Dask frame, or a dict of columns. It is not changed.
    method : str or list of str
        The estimators, such as ``["ols", "tsls"]``. `IVModel.fit` lists them.
    by : str, optional
        A column. The rows with each of its values are fitted apart, as ``subset`` would choose
        them, so a lag may reach a row of another group.
    same_rows : bool
        Whether all the members of a group use only the rows that each of them can use. By
        default a member loses only the rows that its own variables lack.
    cov_type : str, optional
        The covariance of every member, such as "HC1" or "cluster". By default each method's own.
    cov_kwds : dict, optional
        The covariance's keywords, such as ``{"groups": "firm"}``.
    fuller : float
        Fuller's constant, if "fuller" is among the methods.
    kappa : float, optional
        The kappa of "kclass", if that is among the methods.
    use_t : bool, optional
        Whether Wald tests use t and F in place of the normal and chi-square.
    heterogeneous : bool
        Whether the TSLS members get Lee's errors, which allow the instruments to identify different
        effects. They need a robust covariance, which is then "HC0" by default.
    progress : bool, optional
        Whether to show a progress bar. By default it appears when the work is long.
    **model_options
        Keywords of `IVModel.from_formula`, such as ``weights``, ``absorb``, ``panel`` and
        ``subset``.

    Returns
    -------
    Fits
        A member's label names what sets it apart, as "south = 1, lwage, TSLS" does.

    Raises
    ------
    ValueError
        If a member cannot be fitted. The error names the member and the cause. More than 10,000
        members are refused before any is fitted.

    See Also
    --------
    Fits : The collection, with its table and plot.
    local_projection : A fit for each horizon.

    References
    ----------
    The stepwise syntax is that of R's fixest: Berge, L. (2018). Efficient estimation of maximum
    likelihood models with multiple fixed-effects: the R package FENmlm. CREA Discussion Paper 13.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + csw0(black) + [educ ~ nearc4]"
    >>> fits = weakiv.fit_many(formula, card, method=["ols", "tsls"], cov_type="HC1")
    >>> fits.labels
    ['base, OLS', 'base, TSLS', 'black, OLS', 'black, TSLS']
    >>> fits[-1].model.formula
    'lwage ~ exper + black + [educ ~ nearc4]'
    """
    check_model_options(model_options, fit_many)
    same_rows = _checks.flag(same_rows, "same_rows")
    names = caller_names(model_options.pop("eval_env", 0), depth=1)
    left_side, right_side = stepwise.split_sides(formula)
    plan = Plan(
        outcomes=stepwise.outcomes(left_side, names),
        specifications=list(islice(stepwise.specifications(right_side, names), MOST_MEMBERS + 1)),
        estimators=read_estimators(method, fuller, kappa, heterogeneous),
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        use_t=use_t if use_t is None else _checks.flag(use_t, "use_t"),
    )
    if cov_type is not None:
        read_options(cov_type, cov_kwds)
    check_count(plan.size, "Use fewer outcomes, steps or methods.")
    data = data if is_dask_frame(data) else user_tables.as_frame(data)
    groups = Subsamples(Subsample(data, names, model_options), by)
    check_count(len(groups) * plan.size, f"by={by!r} has {len(groups):,} values: is it a group?")
    members = []
    with Progress(len(groups) * plan.size, progress) as work:
        for group in groups.subsamples(plan.all_formulas, cov_kwds):
            members += _on_the_same_rows(plan, group, work) if same_rows else plan.fit(group, work)
    return Fits._of(members)


def read_estimators(
    method: Any, fuller: float, kappa: float | None, heterogeneous: bool
) -> list[Estimator]:
    """Each method's estimator. The other arguments go to the method that takes them."""
    methods = list(method) if pd.api.types.is_list_like(method) else [method]
    if not methods or isinstance(method, set | frozenset):
        raise ValueError("method must be an estimator or a list of them, such as ['ols', 'tsls'].")
    spelt = [str(each).lower().replace("2sls", "tsls") for each in methods]
    # A constant that no method takes goes to them all, and so is refused as in a single fit.
    return [
        read_estimator(
            each,
            fuller if name == "fuller" or "fuller" not in spelt else 1.0,
            kappa if name == "kclass" or "kclass" not in spelt else None,
            heterogeneous if name == "tsls" or "tsls" not in spelt else False,
        )
        for each, name in zip(methods, spelt, strict=True)
    ]


@dataclass(frozen=True)
class Plan:
    """The members that each group has."""

    outcomes: Sequence[str]
    specifications: Sequence[Specification]
    estimators: Sequence[Estimator]
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    use_t: bool | None

    @property
    def size(self) -> int:
        return len(self.outcomes) * len(self.specifications) * len(self.estimators)

    def formulas(self, specification: Specification) -> list[str]:
        return [f"{outcome} ~ {specification.right_side}" for outcome in self.outcomes]

    @property
    def all_formulas(self) -> list[str]:
        return [formula for each in self.specifications for formula in self.formulas(each)]

    def label(
        self, group: Subsample, outcome: str, specification: Specification, estimator: Estimator
    ) -> str:
        """What sets a member apart from the others."""
        parts = [group.label] if group.label else []
        if len(self.outcomes) > 1:
            parts.append(outcome)
        if len(self.specifications) > 1:
            steps = " + ".join(filter(None, specification.steps))
            parts.append(" ".join(steps.split()) or "base")
        if len(self.estimators) > 1:
            parts.append(estimator.label)
        return ", ".join(parts) or outcome

    def fit(self, group: Subsample, work: Progress, counted: bool = True) -> list[Member]:
        """The members of one group. Only those that are ``counted`` move the progress bar."""
        by_outcome: list[list[Member]] = [[] for _ in self.outcomes]
        shared = group.shared_fits(self.all_formulas)
        for specification in self.specifications:
            for formula in self.formulas(specification):
                with work.member(_name(formula, self.estimators[0], group)):
                    shared.check(formula)
        for specification in self.specifications:
            formulas = self.formulas(specification)
            for outcome, formula, members in zip(self.outcomes, formulas, by_outcome, strict=True):
                for estimator in self.estimators:
                    label = self.label(group, outcome, specification, estimator)
                    with work.member(_name(formula, estimator, group)):
                        results = shared.fit(
                            formula, estimator, self.cov_type, self.cov_kwds, self.use_t
                        )
                    members.append(Member.of(results, label=label, group=group.label))
                    if counted:
                        work.advance()
        return [member for members in by_outcome for member in members]


def _name(formula: str, estimator: Estimator, group: Subsample) -> str:
    """A member, as errors and warnings name it."""
    where = f" where {group.label}" if group.label else ""
    return f"{' '.join(formula.split())!r} by {estimator.label}{where}"


def _on_the_same_rows(plan: Plan, group: Subsample, work: Progress) -> list[Member]:
    """Only a fit knows all the rows that it loses, so the members are fitted until they agree."""
    if is_dask_frame(group.data):
        group = group.complete_for(plan.all_formulas)
    members = plan.fit(group, work)
    while (shared := shared_rows([member.results for member in members])) is not None:
        members = plan.fit(group.on(shared), work, counted=False)
    return members
