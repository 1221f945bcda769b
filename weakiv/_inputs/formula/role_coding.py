"""Code the terms of each role, so that none repeats what the controls or the effects span."""

from collections import Counter
from collections.abc import Mapping

from patsy import INTERCEPT

from weakiv import _checks
from weakiv._inputs.formula.coding import (
    Product,
    Spanned,
    code_terms,
    has_plain_dummies,
    most_columns,
)
from weakiv._inputs.formula.expressions import Value
from weakiv._inputs.formula.parts import Parts, codes_of
from weakiv._inputs.formula.usage import analyse


def column_names(products: list[Product]) -> tuple[str, ...]:
    return tuple(name for product in products for name in product.names)


def code_outcome(parts: Parts, values: Mapping[str, Value]) -> Product:
    """Return the outcome's one column. Of two labels, the second counts as 1."""
    code = parts.outcome.name()
    binary, _ = _binary(parts, {code: values[code]})
    width = most_columns(parts.outcome, values)
    if code not in binary and (values[code].numbers is None or width != 1):
        raise ValueError(
            f"The outcome {code!r} must be one numeric, boolean or two-level column, but it "
            f"has {width} levels or columns. Make it a number."
        )
    return code_terms([parts.outcome], values, binary, {})[0]


def code_right_side(
    parts: Parts, values: Mapping[str, Value], has_effects: bool
) -> tuple[list[Product], list[Product], list[Product]]:
    """Return the controls, the instruments and the endogenous regressors."""
    binary, flags = _binary(parts, values)
    spanned: Spanned = {}
    if has_effects:  # they span the intercept
        code_terms([INTERCEPT], values, binary, spanned)
    controls = code_terms(parts.controls, values, binary, spanned)
    if flags:  # the controls also span what they would with 0 and 1
        code_terms(parts.controls, values, binary, spanned, flags)
    instruments = code_terms(parts.instruments, values, binary, dict(spanned), flags)
    endogenous = code_terms(parts.endogenous, values, binary, dict(spanned), flags)
    if not column_names(endogenous):
        raise ValueError("The endogenous terms give no columns beyond those of the controls.")
    name, count = Counter(column_names(controls + instruments + endogenous)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Several columns of the design are named {name!r}. Rename the data's.")
    return controls, instruments, endogenous


def _binary(parts: Parts, values: Mapping[str, Value]) -> tuple[dict[str, str], dict[str, str]]:
    """The two-level expressions to code as 0 and 1, with the suffix of their column.

    Second come the booleans of the controls, which are 0 and 1 in the other terms only.
    Labels that only appear in interactions keep patsy's coding, with a slope for each.
    """
    binary, flags = {}, {}
    alone = {term.name() for term in [parts.outcome, *parts.endogenous, *parts.instruments]}
    controls = codes_of(parts.controls)
    for code, value in values.items():
        explicit = analyse(code).categorical and code != parts.outcome.name()
        if len(value.levels) != 2 or explicit:
            continue
        if value.levels == [False, True] and code not in controls:
            binary[code] = ""
        elif value.levels[1] is True:
            flags[code] = "[T.True]"
        elif code in alone and code not in controls:
            binary[code] = f"[T.{value.levels[1]}]"
    return binary, flags


def check_size(parts: Parts, values: Mapping[str, Value], nobs: int) -> None:
    """Refuse terms that would give too many columns, before any is coded."""
    terms = parts.controls + parts.endogenous + parts.instruments
    widths = {term.name(): most_columns(term, values) for term in terms}
    for term in parts.instruments:
        # Dummies among the instruments stay sparse, so the limit on columns spares them.
        dummies = all(has_plain_dummies(values[expression.code]) for expression in term.factors)
        if dummies and widths[term.name()] < nobs:
            widths[term.name()] = 0
    widest = max(widths, key=lambda name: widths[name])
    culprit = f" The term {widest!r} alone gives up to {widths[widest]:,} columns."
    _checks.design_size(nobs, sum(widths.values()), culprit, dense=False)
    for code, value in values.items():
        if len(value.levels) == nobs > 2:
            raise ValueError(
                f"{code!r} has another label in each of the {nobs:,} rows, so its dummies "
                "would fit them all. Convert it to numbers, or leave it out."
            )
