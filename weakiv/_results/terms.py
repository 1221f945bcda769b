"""Which term of the formula a column belongs to."""

import re
from collections.abc import Iterable

from weakiv._inputs.sample import Sample

# A level in a column's name: patsy writes [T.a] or [a], and fixest writes ::a.
_LEVEL = re.compile(r"\[(T\.)?\[?[^\[]*\](?=:|$)|::[^:]*")


def terms_of(sample: Sample, regressors: Iterable[str]) -> list[str]:
    """The term of each regressor. Without a formula, each is a term of its own."""
    products = sample.predictor.products if sample.predictor else ()
    term_of = {name: product.term for product in products for name in product.names}
    return [term_of.get(name, name) for name in regressors]


def without_levels(name: str) -> str:
    """The term that a column's name tells, such as ``C(judge):w`` for ``C(judge)[T.3]:w``."""
    return _LEVEL.sub("", name)
