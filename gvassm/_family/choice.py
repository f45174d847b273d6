"""The description of a family, from which an approximation is built for any model."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from gvassm._core.checks import one_of, whole_number
from gvassm._core.memory import require_memory
from gvassm._family.base import Approximation
from gvassm._family.classical import FactorCovariance, FullCholesky, SparsePrecision
from gvassm._family.dynamic import DynamicFactors
from gvassm._family.stacked import StackedFactors
from gvassm._modeling.layout import Layout
from gvassm._modeling.model import StateSpaceModel
from gvassm._start.find import find_start

_DEFAULT_FACTORS = 4
_CLASSES: dict[str, type[Approximation]] = {
    "dynamic": DynamicFactors,
    "LR-S": DynamicFactors,
    "LR-SA": StackedFactors,
    "full_cholesky": FullCholesky,
    "sparse_precision": SparsePrecision,
    "factor_covariance": FactorCovariance,
}
# A trained number has at most its gradient, two Adadelta averages, a running mean and a last good value.
_COPIES_OF_A_PARAMETER = 7
_COPIES_OF_AN_UNKNOWN = 15


@dataclass(frozen=True)
class Family:
    """A Gaussian variational family. The default is dynamic factors with linked residuals.

    Args:
        factors: q, the number of dynamic factors, from zero to the number of entries in the state,
            except that the default of 4 is cut down to fit a smaller one.
        mean: "HD-SM" leaves the state's mean free. "LD-SM" confines it to the span of the loadings.
        linked: whether each residual is linked to the next in time, and each auxiliary variable to its own
            site's state. Without the links, residuals are independent, as in the paper.
        structure: set by the other constructors below.
    """

    factors: int = _DEFAULT_FACTORS
    _: KW_ONLY
    mean: str = "HD-SM"
    linked: bool = True
    structure: str = "dynamic"

    def __post_init__(self) -> None:
        one_of("mean", self.mean, ("HD-SM", "LD-SM"))
        one_of("structure", self.structure, _CLASSES)
        needs_one = self.mean == "LD-SM" or self.structure == "factor_covariance"
        object.__setattr__(self, "factors", whole_number("factors", self.factors, int(needs_one)))
        if self.linked and self.structure != "dynamic":
            raise ValueError(f"the structure {self.structure!r} has no links: use its own constructor")

    @classmethod
    def paper(
        cls, structure: str = "LR-S", mean: str = "LD-SM", *, factors: int = _DEFAULT_FACTORS
    ) -> "Family":
        """One of the four parameterisations of Quiroz, Nott and Kohn, with their sparsity.

        "LR-S" puts the auxiliary variables among the static parameters. "LR-SA" gives them factors.
        """
        one_of("structure", structure, ("LR-S", "LR-SA"))
        return cls(factors, mean=mean, linked=False, structure=structure)

    @classmethod
    def full_cholesky(cls) -> "Family":
        """A dense covariance, for problems with up to a few thousand unknowns."""
        return cls(0, linked=False, structure="full_cholesky")

    @classmethod
    def sparse_precision(cls) -> "Family":
        """Tan and Nott's family: a block-bidiagonal precision factor with blocks as large as the state."""
        return cls(0, linked=False, structure="sparse_precision")

    @classmethod
    def factor_covariance(cls, factors: int = _DEFAULT_FACTORS) -> "Family":
        """Ong, Nott and Smith's family: low rank plus diagonal, across all the unknowns."""
        return cls(factors, linked=False, structure="factor_covariance")

    def build(self, model: StateSpaceModel, *, recipe: str = "default") -> Approximation:
        """Checks the model, finds starting values, and returns the approximation as an `nn.Module`.

        With `recipe="paper"`, B and C start as unit diagonals and the parameters keep the data's units.
        """
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be a gvassm.StateSpaceModel, not {type(model).__name__}")
        if not hasattr(model, "_data"):
            raise TypeError(
                f"{type(model).__name__}.__init__() must call super().__init__(data, state_dim, ...)"
            )
        one_of("recipe", recipe, ("default", "paper"))
        approximation = self._allocate(model._layout, model._data)
        with torch.no_grad():
            if recipe == "default":
                approximation._initialise(find_start(model))
            elif isinstance(approximation, DynamicFactors):
                approximation._initialise_as_paper(find_start(model))
            else:
                raise ValueError(f"recipe='paper' is for dynamic-factor families, not {self.structure!r}")
        return approximation

    def _allocate(self, layout: Layout, like: Tensor, fitting: bool = True) -> Approximation:
        """The module with every parameter at zero."""
        if self.structure == "LR-SA" and not layout.auxiliary:
            raise ValueError("LR-SA needs a model with auxiliary variables: use LR-S")
        job = f"fitting {layout.times:,} x {layout.sites:,} states with this family"
        copies = 1 if fitting else _COPIES_OF_A_PARAMETER
        require_memory(self._numbers_held(layout) * like.element_size() // copies, job, like.device)
        with torch.device("cpu"):  # where the sparsity patterns are worked out, whatever the default is
            return _CLASSES[self.structure](self, layout, like)

    def _factors_for(self, layout: Layout) -> int:
        most = layout.size if self.structure == "factor_covariance" else layout.sites
        if self.factors > most and self.factors != _DEFAULT_FACTORS:
            raise ValueError(f"factors is {self.factors}, but the state has only {most} entries")
        return min(self.factors, most)

    def _numbers_held(self, layout: Layout) -> int:
        """Roughly how many numbers a fit keeps in memory."""
        q = self._factors_for(layout) * (2 if self.structure == "LR-SA" else 1)
        covariance = {
            "full_cholesky": layout.size**2,
            "sparse_precision": 3 * layout.times * layout.sites**2,
            "factor_covariance": 2 * layout.size * q,
        }.get(self.structure, layout.size + (3 * layout.times * q + 2 * layout.sites) * q)
        return _COPIES_OF_A_PARAMETER * (2 * layout.size + covariance) + _COPIES_OF_AN_UNKNOWN * layout.size
