"""What a model tells the plots, the report and the command about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Intensity(NamedTuple):
    """Says that the data are Poisson counts, with the rate exposure * exp(the panel named here)."""

    panel: str
    exposure: Tensor  # (T, n)
    coordinates: Tensor | None  # (n, d)


@dataclass(frozen=True)
class Description:
    """The default suits a user's own model, of which nothing more is known."""

    meanings: Mapping[str, str] = field(default_factory=dict)  # of static parameters, in a few words
    intensity: Intensity | None = None
    has_covariance: bool = False  # whether draws have "covariance" (T, n, n)
    forecast_caveat: str = ""
