"""Formats 2 and 3: the kinds of record, and the keys of each.

The keys are the format. An attribute may be renamed freely, with its entry here. To add a key,
give the attribute a default. Any other change needs a new version and a migration.
"""

import pickle
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.base import Covariance
from weakiv._covariances.calibration import Calibration
from weakiv._covariances.registry import COVARIANCES
from weakiv._designs.decomposition import Layout
from weakiv._designs.identification import make_design
from weakiv._designs.in_memory.base import Variables
from weakiv._designs.leave_out.diagonal_blocks import LeaveOutMoments
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.base import Estimator
from weakiv._estimators.fit import Fit
from weakiv._estimators.known import MEATS, DirectEffects, Known
from weakiv._estimators.registry import ESTIMATORS
from weakiv._inference.readings import Reading
from weakiv._inference.statistics import Reference
from weakiv._inputs.arrays.shared_columns import unshared
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._inputs.data.calendar import Calendar
from weakiv._inputs.data.column_types import level_key
from weakiv._inputs.data.dates import Dates
from weakiv._inputs.data.panel import Panel
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.data.weights_and_effects import Effect
from weakiv._inputs.formula.coding import Product
from weakiv._inputs.formula.predictor import Import, Predictor
from weakiv._inputs.from_formula import Reread
from weakiv._inputs.sample import Sample
from weakiv._model import IVModel
from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.influence.result import Influence, Tests
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._questions.shared.test_result import TestResult
from weakiv._questions.shift_share import ShiftShareResults
from weakiv._questions.strength.first_stage import FirstStage
from weakiv._questions.strength.ks import KSResults
from weakiv._questions.strength.lewis_mertens import LewisMertens
from weakiv._questions.validity.sensitivity import ExclusionSensitivity
from weakiv._results.results import IVResults
from weakiv._storage.plain import TAG, Record, encode
from weakiv._study.complier_results import Compliers
from weakiv._study.fits import Fits
from weakiv._study.member import Description, Member
from weakiv._study.statsmodels_copies import detached
from weakiv._study.study import Joint

# Kind: its class and its keys. "key=attribute" marks a key whose attribute has another name.
RECORDS: dict[str, tuple[Any, str]] = {
    "block": (Product, "term factors=expressions contrasts names"),
    "bootstrap": (
        BootstrapResults,
        "method beta0 notes regressor=_name scheme=_scheme table=_table draws=_draws fit=_fit "
        "tested=_tested other_regressors=_more_names way=_way",
    ),
    "calendar": (Calendar, "scale step=stride period=step known"),
    "calibration": (
        Calibration,
        "after_controls after_instruments effective_clusters numerator_share companion",
    ),
    "compliers": (Compliers, "shares treatment method notes means=_means"),
    "confidence set": (ConfidenceSet, "intervals alpha name test notes form estimate=_estimate"),
    "covariance": (
        Covariance,
        "cov_type=name cov_kwds=options columns tables n_groups n_nested notes labels",
    ),
    "dates": (Dates, "name distinct codes"),
    "description": (
        Description,
        "outcome method errors nobs clusters terms endogenous instruments instrument_terms effects "
        "weighted",
    ),
    "effect": (Effect, "name codes levels source slope_names slopes slope_precision"),
    "estimator": (Estimator, "method constant heterogeneous"),
    "first stage": (
        FirstStage,
        "effective_f cragg_donald kleibergen_paap_f rank_test notes table=_table "
        "critical_values=_critical_values results=_results",
    ),
    "fit": (
        Fit,
        "estimator covariance moments sums=stored_sums exact_fit params bread cov kappa "
        "criterion ssr tss "
        "constant n_singletons without_rows=known",
    ),
    "influence": (
        Influence,
        "notes labels=_labels unit=_unit facts=_facts names=_names endogenous=_endogenous "
        "params=_params params_without=_params_without scales=_scales nobs=_nobs shares=_shares "
        "tests=_tests",
    ),
    "influence tests": (Tests, "form whole_f whole_pvalues f pvalues done n_default"),
    "import": (Import, "module name"),
    "ks": (
        KSResults,
        "statistic edgeworth threshold alpha notes regressor=_name draws=_draws outer=_outer",
    ),
    "jackknife": (LeaveOutMoments, "scores variances noise offset n_dropped"),
    "joint test": (Joint, "test refusal"),
    "layout": (Layout, "controls instruments endogenous"),
    "lewis-mertens": (LewisMertens, "statistic critical_value tau criterion sharp notes"),
    "member": (Member, "results description label is_titled group horizon cumulative notes"),
    "moments": (Moments, "explained residual nobs n_instruments n_controls offset"),
    "panel": (Panel, "units dates=periods names given_dates=dates step step_is_named"),
    "predictor": (
        Predictor,
        "blocks=products variables levels learnt namespace pooled fingerprints panel calendar",
    ),
    "reading": (Reading, "scores reference"),
    "reference": (
        Reference,
        "n_instruments n_tested df_resid effective_clusters=meat_df numerator_share",
    ),
    "rows": (Rows, "index labelled missing keep n_missing earlier"),
    "sample": (
        Sample,
        "columns controls instruments endogenous outcome regressors rows weights frequency effects "
        "notes has_constant formula predictor given named panel precision",
    ),
    "scheme": (Scheme, "errors wild reps seed enumerated"),
    "scores": (Scores, "sums meat"),
    "sensitivity": (
        ExclusionSensitivity,
        "instrument name beta0 alpha form notes moments=_moments scores=_scores "
        "reference=_reference companion=_companion",
    ),
    "shift-share": (
        ShiftShareResults,
        "effective_shocks effective_clusters outcome regressor table=_table",
    ),
    "sparse columns": (SparseColumns, "table cells dense is_dense"),
    "test": (TestResult, "name null statistic pvalue df distribution asymptotic_pvalue notes"),
    "variables": (Variables, "columns layout weights effects slopes frequency precision"),
}

# The keys of what a fit has learnt, with their attributes in `Known`. What is quick to compute
# again from the rows is stored only without them.
_ALWAYS_KNOWN = {"jackknife": "jackknife", "sandwich errors": "sandwich_errors"}
_FROM_ROWS = {
    "calibration": "calibration",
    "cancelled": "cancelled",
    "cr3 errors": "cr3_errors",
    "own sums": "own_sums",
}


def _attributes(kind: str) -> dict[str, str]:
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in RECORDS[kind][1].split()}


def _reference(value: Any) -> Any:
    """A formula's outside name: a plain value, or where to import it from."""
    if isinstance(value, Import):
        return value
    if isinstance(value, ModuleType):
        return Import(value.__name__, "")
    try:
        encode(value)
    except TypeError:
        module = getattr(value, "__module__", None) or "numpy"
        name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
        found = getattr(sys.modules.get(module), name, None) is value
        return Import(module, name) if found else Import("", "")
    return value


def describe(value: Any) -> Record:
    """One object as a record, whose values may be further objects."""
    if isinstance(value, IVResults):
        if value._fit.held is not None and not value._fit.rows_at_hand:
            value = value._without_rows()  # a Dask frame is never stored
        # The model holds the rows, so the fit need not.
        fit = _describe_fit(value._fit, rows=False)
        parts = {"model": value.model, "fit": fit, "use_t": value.use_t}
        return {TAG: "results", **parts, "effect_values": value._effect_values}
    if isinstance(value, IVModel):
        return {TAG: "model", "sample": value._sample}
    if isinstance(value, Fit):
        return _describe_fit(value, rows=True)
    if isinstance(value, Fits):
        return {TAG: "fits", "members": value._members, "joint": value._joint}
    if isinstance(value, Member):
        return _describe_member(value)
    if isinstance(value, Sample):
        value = replace(value, columns=unshared(value.columns))
    elif isinstance(value, Variables):
        value = value._replace(columns=unshared(value.columns))
    elif isinstance(value, Predictor):
        value = replace(value, namespace={k: _reference(v) for k, v in value.namespace.items()})
    elif isinstance(value, Effect):
        value = replace(value, levels=[level_key(level) for level in value.levels])
    elif isinstance(value, Influence):
        value._complete()
    elif isinstance(value, Covariance):
        value = replace(value, labels=[level_key(label) for label in value.labels])
    return _by_table(value)


def _by_table(value: Any) -> Record:
    for kind, (cls, _) in RECORDS.items():
        if isinstance(value, cls):
            return {TAG: kind} | {key: getattr(value, a) for key, a in _attributes(kind).items()}
    raise TypeError(f"An object of type {type(value).__name__} has no stored form.")


def _describe_member(member: Member) -> Record:
    """The results of another package are stored as that package pickles them."""
    record = _by_table(member)
    record["label"] = encode(member.label, str)
    if not member.is_ours:
        record["results"] = {TAG: "pickled", "content": pickle.dumps(detached(member.results))}
    return record


def _describe_fit(fit: Fit, rows: bool) -> Record:
    """``rows`` says whether the fit must bring its own, or a model beside it has them."""
    record = _by_table(fit)
    record["without_rows"] = _describe_known(fit.known, has_rows=fit.held is not None)
    record["variables"] = getattr(fit.held, "variables", None) if rows else None
    return record


def _describe_known(known: Known, has_rows: bool) -> Record:
    record: Record = {key: getattr(known, name) for key, name in _ALWAYS_KNOWN.items()}
    if not has_rows:
        record |= known.meats | {key: getattr(known, name) for key, name in _FROM_ROWS.items()}
        if known.direct_effects is not None:
            record["direct effects"] = tuple(known.direct_effects)
    return record


def _build_known(record: Record) -> Known:
    direct_effects = record.get("direct effects")
    fields: Record = {name: record.get(key) for key, name in (_ALWAYS_KNOWN | _FROM_ROWS).items()}
    return Known(
        meats={kind: record[kind] for kind in MEATS if kind in record},
        direct_effects=DirectEffects(*direct_effects) if direct_effects else None,
        **fields,
    )


def describe_whole(value: Any) -> Record:
    """A model on its own is on its way to a worker, where it needs its frame to be refitted."""
    record = describe(value)
    if isinstance(value, IVModel) and isinstance(reread := value._sample.reread, Reread):
        names = {name: _reference(item) for name, item in reread.names.items()}
        record |= {"frame": value._sample.rows.frame, "names": names}
    return record


def users_part(value: Any) -> tuple[type | None, dict[str, Any]]:
    """A subclass of IVModel that pickle can name, and the attributes that it added."""
    cls = type(value)
    if not isinstance(value, IVModel) or cls is IVModel or "<locals>" in cls.__qualname__:
        return None, {}
    ours = {*vars(IVModel._of(value._sample, value._design)), "exog"}
    return cls, {name: item for name, item in vars(value).items() if name not in ours}


def build(kind: str, record: Record) -> Any:
    """The object for a record, whose own values are already built."""
    if kind == "model":
        sample = record["sample"]
        if "frame" in record:
            rows = replace(sample.rows, frame=record["frame"])
            sample = replace(sample, rows=rows, reread=Reread(record["names"]))
        return IVModel._of(sample)
    if kind == "results":
        fit = record["fit"].reopened_on(record["model"]._design)
        return IVResults._of(record["model"], fit, record["use_t"], record["effect_values"])
    if kind == "fits":
        return Fits._of(record["members"], record["joint"])
    if kind == "pickled":
        return pickle.loads(record["content"])
    attributes = _attributes(kind)
    fields = {attributes[key]: value for key, value in record.items() if key in attributes}
    if kind == "fit":
        fields["known"] = _build_known(record["without_rows"])
        design = None if record["variables"] is None else make_design(record["variables"])
        return Fit(**fields).reopened_on(design)
    if kind == "covariance":
        return COVARIANCES[record["cov_type"]](**fields)
    if kind == "estimator":
        return ESTIMATORS[record["method"]](**fields)
    return RECORDS[kind][0](**fields)
