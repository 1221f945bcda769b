"""Read linear restrictions on coefficients, in the language of statsmodels' ``t_test``."""

import re
from typing import NamedTuple

import numpy as np
from patsy import DesignInfo, PatsyError

from weakiv._inputs.sample import Sample
from weakiv._report import wording


class Combination(NamedTuple):
    """A weighted sum of coefficients, plus a constant. No weight is zero."""

    weights: dict[str, float]
    constant: float = 0.0

    def __str__(self) -> str:
        terms = []
        for name, weight in self.weights.items():
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g}*"
            terms.append((weight, multiple + name))
        if self.constant:
            terms.append((self.constant, f"{abs(self.constant):g}"))
        (first_weight, text), *others = terms
        if first_weight < 0:
            text = f"-{text}"
        for weight, term in others:
            text += f" - {term}" if weight < 0 else f" + {term}"
        return text


class Restriction(NamedTuple):
    """The hypothesis that a combination has this value."""

    combination: Combination
    value: float

    def __str__(self) -> str:
        return f"{self.combination} = {self.value:g}"


def read_restrictions(text: str, sample: Sample) -> list[Restriction]:
    """Read text such as "x1 = x2, x3 = 1". A sum that stands alone is restricted to zero."""
    if text in sample.regressors:
        return [Restriction(Combination({text: 1.0}), 0.0)]
    names = [name for name in sample.regressors if name in text]
    names.sort(key=lambda name: len(_as_a_word(name).split(text)[0]))  # as the user ordered them
    if not names:
        raise _unreadable(text, sample, "it names none, and a finite number takes no quotes")
    try:
        with np.errstate(all="ignore"):  # a division by zero is refused below
            found = DesignInfo(names).linear_constraint(text)
    except PatsyError as error:
        raise _unreadable(text, sample, error.message) from None
    except ValueError:  # patsy raises it for weights that are all zero
        raise _unreadable(text, sample, "its coefficients cancel") from None
    if not (abs(np.hstack([found.coefs, found.constants])) <= 1e50).all():
        raise ValueError(f"The numbers in {text!r} must be finite, and at most 1e50 in size.")
    restrictions = []
    for row, value in zip(found.coefs, found.constants[:, 0], strict=True):
        weights = {name: float(weight) for name, weight in zip(names, row, strict=True) if weight}
        # Adding zero turns -0.0 into 0.0, which prints without a sign.
        restrictions.append(Restriction(Combination(weights), float(value) + 0.0))
    return restrictions


def read_combination(text: str, sample: Sample) -> Combination:
    """Read a coefficient's name, or a sum such as "x1 + 2*x2"."""
    first, *others = read_restrictions(text, sample)
    if others or ("=" in text and "=" in _without_names(text, sample)):
        raise ValueError(
            f"{text!r} must be one coefficient or one sum of them, such as 'x1 - x2', with no "
            "'=' or ','. To test restrictions, pass them as the first argument of ar_test."
        )
    return Combination(first.combination.weights, -first.value)


def _as_a_word(name: str) -> re.Pattern[str]:
    """A pattern that finds the name, but not as a part of a longer one."""
    return re.compile(rf"(?<![\w.:]){re.escape(name)}(?![\w.:\[(])")


def _without_names(text: str, sample: Sample) -> str:
    """The text with zeros in the place of each coefficient's name, letter for letter."""
    present = [name for name in sample.regressors if name in text]
    for name in sorted(present, key=len, reverse=True):
        text = _as_a_word(name).sub("0" * len(name), text)
    return text


def _unreadable(text: str, sample: Sample, cause: str) -> ValueError:
    """Name the first word that is no coefficient, or else give the parser's ``cause``."""
    word = re.search(
        r"(?<![\w.])[^\W\d](?:\([^()]*\)|\[[^\[\]]*\]|[\w.:])*", _without_names(text, sample)
    )
    if word is None:
        return ValueError(
            f"{text!r} cannot be read as linear in the coefficients: {cause}. Write restrictions "
            "as for t_test, such as 'x1 = x2' or 'x1 + 2*x2 = 1, x3 = 0'."
        )
    unknown = text[word.start() : word.end()]
    known = ", ".join(sample.endogenous)
    if sample.controls:
        known += f", {wording.listing(sample.controls, most=30)}"
    return ValueError(
        f"{unknown!r} is not an endogenous regressor or a control, so the model has no such "
        f"coefficient. Name one of: {known}."
    )
