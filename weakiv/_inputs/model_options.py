"""The keywords that say how a model reads its sample."""

from dataclasses import dataclass
from typing import Any

from weakiv import _checks


@dataclass
class ModelOptions:
    """The keywords of `IVModel.from_formula`, as every reader of data takes them."""

    weights: Any = None
    weight_type: str = "analytic"
    absorb: Any = None
    panel: Any = None
    step: Any = None
    subset: Any = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        self.missing = _checks.choice(self.missing, ("drop", "raise", "none"), "missing")
        weight_types = ("analytic", "frequency")
        self.weight_type = _checks.choice(self.weight_type, weight_types, "weight_type")

    @property
    def frequency(self) -> bool:
        return self.weight_type == "frequency"
