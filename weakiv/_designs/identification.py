"""Check that a sample identifies the model, and drop what is redundant."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.decomposition import Layout
from weakiv._designs.design import Design
from weakiv._designs.effects.slope_rounding import precision_after_slopes
from weakiv._designs.in_memory.base import InMemory, Variables
from weakiv._designs.in_memory.dense import DenseSource
from weakiv._designs.in_memory.other_outcome import OtherOutcome
from weakiv._designs.in_memory.sparse import UnsuitedError, sparse_or_dense
from weakiv._designs.in_memory.wide import WideSource, is_wide
from weakiv._designs.magnitudes import check_magnitudes, warn_of_total_row
from weakiv._inputs.arrays.shared_columns import unshared
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._inputs.sample import Sample
from weakiv._report.wording import listing


def variables_of(sample: Sample) -> Variables:
    """Return the numbers of a sample, without their names."""
    return Variables(
        sample.columns,
        Layout(len(sample.controls), len(sample.instruments), len(sample.endogenous)),
        sample.weights,
        tuple(effect.codes for effect in sample.effects),
        tuple(effect.slopes for effect in sample.effects),
        sample.frequency,
        precision_after_slopes(sample.columns, sample.precision, sample.weights, sample.effects),
    )


def make_design(variables: Variables) -> Design:
    """Factor the variables in the way that suits their form."""
    variables = variables._replace(columns=unshared(variables.columns))
    if not isinstance(variables.columns, SparseColumns):
        return Design.of(DenseSource(variables))
    if is_wide(variables):
        with suppress(UnsuitedError):  # the others give the same results, more slowly
            return Design.of(WideSource(variables))
    return Design.of(sparse_or_dense(variables))


def _quoted(names: tuple[str, ...], chosen: Array) -> str:
    return listing([repr(name) for name in compress(names, chosen)])


def _count_instruments(n_instruments: int, sample: Sample, detail: str = "") -> None:
    if n_instruments < len(sample.endogenous):
        noun = "instrument" if n_instruments == 1 else "instruments"
        raise ValueError(
            f"The model is not identified (under-identified): it has {len(sample.endogenous)} "
            f"endogenous ({listing(sample.endogenous)}) but {n_instruments} excluded "
            f"{noun}.{detail} Add instruments that are not controls."
        )


def _in_memory(sample: Sample) -> Design:
    return make_design(variables_of(sample))


def identify(
    sample: Sample, infer_controls: bool = False, make: Callable[[Sample], Design] = _in_memory
) -> tuple[Sample, Design]:
    """Return the sample without its redundant columns, and its design, or raise ValueError.

    With ``infer_controls``, a regressor that the instruments span becomes a control. ``make``
    builds the design of a sample, and is called again whenever the columns change.
    """
    if sample.columns.size:
        sample = replace(sample, columns=unshared(sample.columns))
        check_magnitudes(sample)
        warn_of_total_row(sample)
    if not infer_controls or not sample.instruments:
        _count_instruments(len(sample.instruments), sample)
    design = make(sample)
    if sample.references and (design.collinear.any() or not design.kept.all()):
        sample = _without_references(sample, make)
        design = make(sample)
    if design.nobs + design.n_singletons <= design.n_exogenous + design.n_absorbed:
        raise ValueError(
            f"The sample has too few rows ({design.n_rows:,}) for the instruments, controls and "
            "absorbed levels: they fit every row exactly. Use more rows, or fewer of them."
        )
    inferred = 0
    if infer_controls and design.spanned.any() and not design.spanned.all():
        inferred = int(design.spanned.sum())
        controls = (*sample.controls, *compress(sample.endogenous, design.spanned))
        endogenous = tuple(compress(sample.endogenous, ~design.spanned))
        sample = sample.select(controls, sample.instruments, endogenous)
        design = make(sample)
    redundant = _quoted(sample.instruments, ~_kept(sample, design).instruments)
    detail = ""
    if redundant:
        detail = (
            f" {redundant} adds nothing to {_others(sample)}. An instrument that is constant in "
            "these rows never does, and needs rows in which it varies."
        )
    _count_instruments(design.layout.instruments, sample, detail)
    _check_regressors(sample, design)

    notes = _redundancy_notes(sample, design, inferred)
    if infer_controls:
        notes += _constant_notes(sample)
    for note in notes:
        _checks.warn(note)
    notes = list(dict.fromkeys([*sample.notes, *notes, *_effect_notes(design)]))
    has_constant = bool(sample.effects) or design.constant is not None
    sample = replace(sample, notes=tuple(notes), has_constant=has_constant)
    return _without_redundant(sample, design), design


def identify_without(
    sample: Sample, design: Design, unusable: Array, kind: str
) -> tuple[Sample, Design]:
    """Drop the rows that an estimator cannot use from a sample that is already identified.

    The notes keep what the model's warnings said was redundant, and count apart what went with
    the rows. So the counts in the warnings and in the summary agree, and add up.
    """
    with warnings.catch_warnings(action="ignore"):
        smaller, its_design = identify(sample.without(unusable, kind))
        outdated, current = _effect_notes(design), _effect_notes(its_design)
    note = f"{kind}, were dropped: {unusable.sum():,}."
    if n_lost := len(sample.instruments) - len(smaller.instruments):
        note += f" With them went {n_lost:,} of {len(sample.instruments):,} instruments."
    if n_lost := len(sample.controls) - len(smaller.controls):
        note += f" The controls lost {n_lost:,} of their {len(sample.controls):,} columns."
    earlier = [each for each in sample.notes if each not in outdated]
    return replace(smaller, notes=(*earlier, note, *current)), its_design


def with_outcome(sample: Sample, design: Design) -> Design:
    """The design of a sample that differs from that of ``design`` only in its outcome.

    It takes a pass over that outcome, and shares all the rest.
    """
    outcome = sample.columns[design.layout.outcome_column]
    alone = replace(sample, columns=outcome[None], controls=(), instruments=(), endogenous=())
    check_magnitudes(replace(alone, weights=None, frequency=False))
    warn_of_total_row(alone)
    source = OtherOutcome(cast(InMemory, design.source), variables_of(sample))
    return Design.of(source, design.exogenous)


def _without_references(sample: Sample, make: Callable[[Sample], Design]) -> Sample:
    """Leave out the reference levels that are redundant, which they are if put last."""
    roles = sample.controls, sample.instruments, sample.endogenous
    references = set(sample.references)
    last = sample.select(*(tuple(sorted(role, key=lambda n: n in references)) for role in roles))
    design = make(last)
    kept = _kept(last, design)
    redundant = {
        *compress(last.controls, ~kept.controls),
        *compress(last.instruments, ~kept.instruments),
        *compress(last.endogenous, design.collinear),
    }
    unwanted = redundant & references
    return sample.select(*(tuple(n for n in role if n not in unwanted) for role in roles))


class _Kept(NamedTuple):
    """Marks for the columns of each role that are not redundant."""

    controls: Array
    instruments: Array


def _kept(sample: Sample, design: Design) -> _Kept:
    p, k = len(sample.controls), len(sample.instruments)
    return _Kept(controls=design.kept[:p], instruments=design.kept[p : p + k])


def _others(sample: Sample) -> str:
    if sample.effects:
        return "the other variables or the absorbed effects"
    return "the other variables"


def _redundancy_notes(sample: Sample, design: Design, inferred: int) -> list[str]:
    controls, instruments = _kept(sample, design)
    # Absorbed effects take the place of a constant, so losing one is no news.
    expected = np.zeros(len(controls), dtype=bool)
    if sample.effects:
        expected = np.isin(sample.controls, ["const", "Intercept"])
    dropped = {"controls": _quoted(sample.controls, ~controls & ~expected)}
    # Each inferred control takes the place of an instrument that spanned it.
    if (~instruments).sum() > inferred:
        dropped["instruments"] = _quoted(sample.instruments, ~instruments)
    notes = [
        f"Dropped {role} that are collinear with {_others(sample)}: {names}."
        for role, names in dropped.items()
        if names
    ]
    if exact := _quoted(sample.endogenous, design.spanned):
        notes.append(f"The instruments fit {exact} exactly, which treats it as exogenous.")
    return notes


def _constant_notes(sample: Sample) -> list[str]:
    regressors = (sample.columns[j] for j in sample.positions(sample.endogenous))
    return [
        f"The constant {name!r} counts as endogenous, as it is not among the instruments. "
        "instrument must hold the controls too, unless you pass endogenous=."
        for name, column in zip(sample.endogenous, regressors, strict=True)
        if column.min() == column.max()
    ]


def _without_redundant(sample: Sample, design: Design) -> Sample:
    """Drop what ``design`` left out. The sample and the design then share one copy of the data."""
    if design.kept.all():
        return sample
    kept = _kept(sample, design)
    controls = tuple(compress(sample.controls, kept.controls))
    instruments = tuple(compress(sample.instruments, kept.instruments))
    sample = sample.select(controls, instruments, sample.endogenous)
    if isinstance(design.source, InMemory):
        design.source.share(variables_of(sample))
    return sample


def _check_regressors(sample: Sample, design: Design) -> None:
    if design.collinear.any():
        raise ValueError(
            f"The endogenous {_quoted(sample.endogenous, design.collinear)} is collinear with the "
            "controls, absorbed effects or other regressors, so its coefficient is not "
            "identified. Remove it, or what repeats it."
        )
    if design.spanned.all():
        raise ValueError(
            f"The instruments fit {_quoted(sample.endogenous, design.spanned)} exactly, so nothing "
            "is endogenous and the fit would be OLS. Use other instruments, or OLS."
        )
    if design.correlations[-1] < 1e-11:
        raise ValueError(
            f"The model is not identified: the instruments explain none of "
            f"{listing(sample.endogenous)}, or none of some combination. Use other instruments."
        )


def _effect_notes(design: Design) -> list[str]:
    notes = []
    if design.n_singletons:
        notes.append(
            f"Singleton rows, which the controls and absorbed effects fit exactly: "
            f"{design.n_singletons:,}. They change no estimate, error or statistic."
        )
    if not design.exact_rank:
        notes.append(
            "The absorbed effects are so entangled that some redundant levels may be counted, "
            "which makes tests slightly cautious."
        )
        _checks.warn(notes[-1])
    return notes
