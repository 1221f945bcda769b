"""Check that a sample identifies the model, and drop what is redundant."""

from dataclasses import replace
from itertools import compress

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.absorb import DIRECT_LEVELS, find_singletons
from weakiv._designs.projection import Layout, Projection
from weakiv._inputs.sample import Sample
from weakiv._report.tables import listing


def project(sample: Sample) -> Projection:
    layout = Layout(len(sample.controls), len(sample.instruments), len(sample.endogenous))
    effects = tuple(effect.codes for effect in sample.effects)
    return Projection(sample.columns, layout, sample.weights, effects)


def _quoted(names: tuple[str, ...], chosen: Array) -> str:
    return listing([repr(name) for name in compress(names, chosen)])


def _count_instruments(n_instruments: int, sample: Sample, detail: str = "") -> None:
    if n_instruments < len(sample.endogenous):
        raise ValueError(
            f"The model is not identified (under-identified): it has {len(sample.endogenous)} "
            f"endogenous ({listing(sample.endogenous)}) but {n_instruments} excluded "
            f"instrument{'s' * (n_instruments != 1)}.{detail} "
            "Add instruments that are not controls."
        )


def _check_magnitudes(sample: Sample) -> None:
    """Fourth powers of the outcome and the regressors, and squares of the rest, must be floats."""
    exogenous = len(sample.controls) + len(sample.instruments)
    limits = np.where(np.arange(len(sample.names)) < exogenous, 1e100, 1e30)
    with np.errstate(all="ignore"):
        sizes = np.sqrt([column @ column / len(column) for column in sample.columns])
    for j in np.flatnonzero(~((1 / limits < sizes) & (sizes < limits))):
        if size := abs(sample.columns[j]).max():
            raise ValueError(
                f"{sample.names[j]!r} is of the order {size:.0e}. Change its units, or replace a "
                "code for missing values with NaN."
            )
    if sample.weights is not None and not 1e-30 < sample.weights.max() < 1e30:
        raise ValueError(f"The weights are of the order {sample.weights.max():.0e}. Rescale them.")


def _check_total_row(sample: Sample) -> None:
    """Spreadsheets often end in a row of sums, which would count as an observation."""
    start = len(sample.controls) + len(sample.instruments)
    for name, column in zip(sample.names[start:], sample.columns[start:], strict=True):
        last, rest = column[-1], column[:-1]
        is_sum = len(rest) >= 10 and abs(rest.sum() - last) < 1e-5 * abs(last)
        if is_sum and abs(last) > 3 * abs(rest).max():
            return _checks.warn(
                f"In the last row, {name!r} is the sum of all the others. If that row holds "
                "totals, drop it, as skipfooter=1 does in reading a file."
            )


def identify(sample: Sample, infer_controls: bool = False) -> tuple[Sample, Projection]:
    """With ``infer_controls``, a regressor that the instruments span becomes a control."""
    _check_magnitudes(sample)
    _check_total_row(sample)
    if not infer_controls or not sample.instruments:
        _count_instruments(len(sample.instruments), sample)
    rows = project(sample)
    if rows.nobs <= rows.n_exogenous + rows.n_absorbed:
        raise ValueError(
            f"The sample has too few rows ({rows.nobs:,}) for the instruments, controls and "
            "absorbed levels: they fit every row exactly. Use more rows, or fewer of them."
        )
    inferred = int(rows.spanned.sum()) if infer_controls and not rows.spanned.all() else 0
    if inferred:
        controls = (*sample.controls, *compress(sample.endogenous, rows.spanned))
        endogenous = tuple(compress(sample.endogenous, ~rows.spanned))
        sample = sample.select(controls, sample.instruments, endogenous)
        rows = project(sample)
    redundant = _quoted(sample.instruments, ~_kept(sample, rows)[1])
    detail = f" {redundant} adds nothing to {_others(sample)}." if redundant else ""
    _count_instruments(rows.layout.instruments, sample, detail)
    _check_regressors(sample, rows)

    notes = _redundancy_notes(sample, rows, inferred)
    if infer_controls:
        notes += _constant_notes(sample)
    for note in notes:
        _checks.warn(note)
    notes = list(dict.fromkeys([*sample.notes, *notes, *_effect_notes(rows)]))
    has_constant = bool(sample.effects) or rows.constant is not None
    sample = replace(sample, notes=tuple(notes), has_constant=has_constant)
    return _without_redundant(sample, rows), rows


def _kept(sample: Sample, rows: Projection) -> list[Array]:
    """Marks for the controls, and for the instruments, that are not redundant."""
    return np.split(rows.kept, np.cumsum([len(sample.controls), len(sample.instruments)]))[:2]


def _others(sample: Sample) -> str:
    return "the other variables" + " or the absorbed effects" * bool(sample.effects)


def _redundancy_notes(sample: Sample, rows: Projection, inferred: int) -> list[str]:
    controls, instruments = _kept(sample, rows)
    # Absorbed effects take the place of a constant, so losing one is no news.
    expected = np.isin(sample.controls, ["const", "Intercept"]) & bool(sample.effects)
    dropped = {"controls": _quoted(sample.controls, ~controls & ~expected)}
    # Each inferred control takes the place of an instrument that spanned it.
    if (~instruments).sum() > inferred:
        dropped["instruments"] = _quoted(sample.instruments, ~instruments)
    notes = [
        f"Dropped {role} that are collinear with {_others(sample)}: {names}."
        for role, names in dropped.items()
        if names
    ]
    if exact := _quoted(sample.endogenous, rows.spanned):
        notes.append(f"The instruments fit {exact} exactly, which treats it as exogenous.")
    return notes


def _constant_notes(sample: Sample) -> list[str]:
    regressors = sample.columns[-1 - len(sample.endogenous) : -1]
    return [
        f"The constant {name!r} counts as endogenous, as it is not among the instruments. "
        "instrument must hold the controls too, unless you pass endogenous=."
        for name, column in zip(sample.endogenous, regressors, strict=True)
        if column.min() == column.max()
    ]


def _without_redundant(sample: Sample, rows: Projection) -> Sample:
    """The sample less what ``rows`` left out. The two then share one copy of the data."""
    if rows.kept.all():
        return sample
    controls, instruments = map(
        compress, (sample.controls, sample.instruments), _kept(sample, rows)
    )
    sample = sample.select(tuple(controls), tuple(instruments), sample.endogenous)
    rows.arguments = (sample.columns, tuple(rows.layout), *rows.arguments[2:])
    if sample.weights is None and not sample.effects:
        rows.columns = sample.columns
    return sample


def _check_regressors(sample: Sample, rows: Projection) -> None:
    if rows.collinear.any():
        raise ValueError(
            f"The endogenous {_quoted(sample.endogenous, rows.collinear)} is collinear with the "
            "controls, absorbed effects or other regressors, so its coefficient is not "
            "identified. Remove it, or what repeats it."
        )
    if rows.spanned.all():
        raise ValueError(
            f"The instruments fit {_quoted(sample.endogenous, rows.spanned)} exactly, so nothing "
            "is endogenous and the fit would be OLS. Use other instruments, or OLS."
        )
    correlations = np.linalg.svd(
        rows.endogenous_factors[0][: rows.layout.instruments], compute_uv=False
    )
    if correlations[-1] < 1e-11:
        raise ValueError(
            f"The model is not identified: the instruments explain none of "
            f"{listing(sample.endogenous)}, or none of some combination. Use other instruments."
        )


def _effect_notes(rows: Projection) -> list[str]:
    if rows.absorber is None:
        return []
    notes = []
    if singletons := int(find_singletons(rows.absorber.effects).sum()):
        notes.append(
            f"Singleton rows, which the absorbed effects fit exactly: {singletons}. They count as "
            "observations, as they would with dummies, but do not move the estimates."
        )
    if not rows.absorber.exact_rank:
        notes.append(
            f"With three or more effects and over {DIRECT_LEVELS:,} levels beside the largest, "
            "some redundant levels may be counted, which makes tests slightly cautious."
        )
        _checks.warn(notes[-1])
    return notes
