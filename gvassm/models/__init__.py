"""The paper's models, ready to fit."""

from typing import Any

from gvassm.models._diffusion.model import PoissonDiffusion
from gvassm.models._graph import grid_edges
from gvassm.models._wishart.model import WishartVolatility

__all__ = ["PoissonDiffusion", "WishartVolatility", "grid_edges"]

# The only classes that a saved fit can name. Each has `_saved` and `_restored`.
_BUILT_IN: dict[str, Any] = {"PoissonDiffusion": PoissonDiffusion, "WishartVolatility": WishartVolatility}
