"""Fits that differ only in their outcome, with the work that they share done once.

The first outcome of a right-hand side is fitted as any model is. Each later one that has the
same rows is passed through that model's design, and takes its covariance as it was read.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.base import Covariance
from weakiv._designs.design import Design
from weakiv._designs.identification import identify, identify_without, with_outcome
from weakiv._designs.partitioned.outcomes import with_other_outcome
from weakiv._designs.partitioned.source import PartitionedSource
from weakiv._estimators.base import Estimator
from weakiv._estimators.fit import Fit, fit_models
from weakiv._inputs.arrays.shared_columns import replace_outcome
from weakiv._inputs.dask.partitions import Partitions, check_formula
from weakiv._inputs.dask.passes import is_dask_frame
from weakiv._inputs.data import column_types
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.formula.roles import check_roles
from weakiv._inputs.from_formula import FormulaReader
from weakiv._inputs.model_options import ModelOptions
from weakiv._inputs.sample import Sample
from weakiv._model import IVModel, Prepared
from weakiv._refusals import Unavailable
from weakiv._results.results import IVResults


class _Request(NamedTuple):
    """The arguments of `IVModel.fit` that decide the rows and the covariance."""

    estimator: Estimator
    cov_type: Any
    cov_kwds: Any

    def repeats(self, other: "_Request") -> bool:
        """Whether both name the same objects. Arrays of groups are too long to compare."""
        same_covariance = self.cov_type is other.cov_type and self.cov_kwds is other.cov_kwds
        return same_covariance and self.estimator == other.estimator


@dataclass
class _Group:
    """The outcomes that have one right-hand side and the same rows. ``model`` is the first's."""

    model: IVModel
    _prepared: list[tuple[_Request, Prepared]] = field(default_factory=list)

    def prepare(self, request: _Request) -> Prepared:
        for earlier, prepared in self._prepared:
            if request.repeats(earlier):
                return prepared
        prepared = self.model._prepare(*request)
        self._prepared.append((request, prepared))
        return prepared


@dataclass
class _Member:
    """A formula that has been read as far as its rows."""

    reader: FormulaReader
    rows: Rows
    group: _Group
    # Its model for each model of the group's first outcome. A fit may drop further rows.
    _models: dict[IVModel, IVModel] = field(default_factory=dict)

    def model_like(self, first: IVModel) -> IVModel:
        if self.reader.formula == first._sample.formula:
            return first
        if first not in self._models:
            before, after = self.group.model._sample.rows, first._sample.rows
            rows = replace(
                self.rows,
                keep=after.keep,
                n_missing=self.rows.n_missing + after.n_missing - before.n_missing,
                earlier=(*self.rows.earlier, *after.earlier[len(before.earlier) :]),
            )
            self._models[first] = _passed_through(self.reader.beside(first._sample, rows), first)
        return self._models[first]


@dataclass
class _DaskGroup:
    """The outcomes that share the passes over a Dask frame. ``model`` is the first's."""

    model: IVModel
    _fitted: list[tuple[_Request, dict[str, tuple[IVModel, Fit]]]] = field(default_factory=list)

    @property
    def partitions(self) -> Partitions:
        return cast(PartitionedSource, self.model._require_design().source).partitions

    def fit(self, request: _Request) -> dict[str, tuple[IVModel, Fit]]:
        """Fit them all when the first is asked for, since each would cost passes later."""
        for earlier, fitted in self._fitted:
            if request.repeats(earlier):
                return fitted
        first, design, _, bound = self.model._prepare(*request)
        formulas = self.partitions.formulas
        members = [with_other_outcome(first._sample, design, each) for each in formulas]
        fits = fit_models([design for _, design in members], request.estimator, bound)
        models = [IVModel._of(sample, design) for sample, design in members]
        fitted = dict(zip(formulas, zip(models, fits, strict=True), strict=True))
        self._fitted.append((request, fitted))
        return fitted


def _passed_through(sample: Sample, first: IVModel) -> IVModel:
    """The model of a sample that differs from that of ``first`` only in its outcome."""
    return IVModel._of(sample, with_outcome(sample, first._require_design()))


class SharedFits:
    """Fits any of ``formulas`` on one data set, as `IVModel.from_formula` and `fit` would.

    ``names`` holds what the formulas may take from their author.
    """

    def __init__(
        self, formulas: Sequence[str], data: Any, names: Mapping[str, Any], **model_options: Any
    ) -> None:
        self._formulas = formulas
        self._data = data
        self._names = names
        self._options = ModelOptions(**model_options)
        self._members: dict[str, _Member] = {}
        self._groups: dict[Any, list[_Group]] = {}  # under their right-hand side
        self._dask_groups: dict[str, _DaskGroup] = {}  # under each of their formulas

    def check(self, formula: str) -> None:
        """Raise now what a Dask frame's columns show to be wrong with a formula.

        Otherwise the error would come with the first fit that shares its passes.
        """
        if is_dask_frame(self._data):
            check_formula(formula, self._data, self._names)

    def check_roles(self, formula: str) -> None:
        """Refuse a formula that is not fitted itself, if a term of it stands in two roles."""
        with warnings.catch_warnings(action="ignore"):  # the fits give those that concern them
            reader = FormulaReader(formula, self._data, self._names, self._options)
            reader.find_rows()
            check_roles(reader.parts, reader.expressions)

    def fit(
        self, formula: str, estimator: Estimator, cov_type: Any, cov_kwds: Any, use_t: Any
    ) -> IVResults:
        request = _Request(estimator, cov_type, cov_kwds)
        if is_dask_frame(self._data):
            return self._fit_on_partitions(formula, request, use_t)
        if formula not in self._members:
            self._members[formula] = self._read(formula)
        member = self._members[formula]
        prepared = member.group.prepare(request)
        model = member.model_like(prepared.model)
        design = model._require_design()
        return model._estimate(design, estimator, prepared.bound_to(design), use_t)

    def _fit_on_partitions(self, formula: str, request: _Request, use_t: Any) -> IVResults:
        if formula not in self._dask_groups:
            others = [
                other
                for other in dict.fromkeys(self._formulas)
                if other != formula
                and other not in self._dask_groups
                and other.partition("~")[2] == formula.partition("~")[2]
            ]
            group = _DaskGroup(
                IVModel._read(formula, self._data, self._names, self._options, others)
            )
            self._dask_groups |= dict.fromkeys(group.partitions.formulas, group)
        group = self._dask_groups[formula]
        formulas = group.partitions.formulas
        if formula != formulas[0]:
            group.partitions.check_roles(formula)
        try:
            model, fit = group.fit(request)[formula]
        except Unavailable as refusal:
            # These may come from another outcome, or from their number. A single fit tells.
            if len(formulas) == 1 or refusal.reason not in ("exact fit", "data", "too large"):
                raise
            model = IVModel._read(formula, self._data, self._names, self._options)
            return model._fit(*request, use_t)
        return model._results(fit, use_t)

    def _read(self, formula: str) -> _Member:
        """Find the formula's rows, and the group that has them. If none has, it starts one."""
        earlier = next((member.reader for member in self._members.values()), None)
        reader = FormulaReader(formula, self._data, self._names, self._options, earlier)
        rows, finish = reader.find_rows()
        groups = self._groups.setdefault(reader.parts.right_side, [])
        for group in groups:
            if np.array_equal(rows.keep, group.model._sample.rows.keep):
                return _Member(reader, rows, group)
        sample = reader.checked(rows, *finish())
        groups.append(_Group(IVModel._of(*identify(sample))))
        return _Member(reader, rows, groups[-1])


class _Start(NamedTuple):
    """A model through which further outcomes pass, and the rows of the fit that it uses."""

    model: IVModel
    covariance: Covariance
    used: Array


def fit_outcomes(
    results: IVResults, outcomes: Mapping[str, Array], without_controls: Sequence[str] = ()
) -> Iterator[IVResults]:
    """Repeat a fit with each of these arrays as its outcome, and without some controls.

    An array has a value for each row of the sample. A NaN drops its row from that fit alone.
    """
    fit = results._fit
    fit.design.require_rows("Another outcome", "Use fit_many")
    starts: dict[bytes, _Start] = {}  # under the marks of the rows that have a value
    if not without_controls:
        everywhere = np.ones(fit.design.n_rows, dtype=bool)
        starts[everywhere.tobytes()] = _Start(results.model, fit.covariance, everywhere)
    for name, given in outcomes.items():
        values = np.asarray(given, dtype=float)
        column_types.check_finite(values, name)
        present = ~np.isnan(values)
        key = present.tobytes()
        if key not in starts:
            with warnings.catch_warnings(action="ignore"):  # the summary has the same notes
                starts[key] = _start_afresh(results, name, present, without_controls)
        first, covariance, used = starts[key]
        model = _passed_through(replace_outcome(first._sample, name, values[used]), first)
        yield model._estimate(model._require_design(), fit.estimator, covariance, results.use_t)


def _start_afresh(
    results: IVResults, name: str, present: Array, without_controls: Sequence[str]
) -> _Start:
    """Build the model of ``results`` again, on fewer rows or with fewer controls."""
    fit, whole = results._fit, results.model._sample
    sample = whole
    if not present.all():
        rows = replace(whole.rows, missing="drop")
        rows.drop_missing(~present, name)
        sample = whole.on_rows(rows)
    if without_controls:
        controls = tuple(name for name in sample.controls if name not in without_controls)
        sample = sample.select(controls, sample.instruments, sample.endogenous)
        sample = replace(sample, formula=None, reread=None, predictor=None, given=())

    def start(sample: Sample, design: Design) -> _Start:
        used = sample.rows.keep[whole.rows.keep]
        covariance = fit.covariance.take(np.flatnonzero(used)).bound(design)
        return _Start(IVModel._of(sample, design), covariance, used)

    sample, design = identify(sample)
    found = start(sample, design)
    unusable, kind = fit.estimator.unusable_rows(design, found.covariance)
    return start(*identify_without(sample, design, unusable, kind)) if unusable.any() else found
