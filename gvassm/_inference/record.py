"""How a fit went."""

from dataclasses import dataclass

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A fit ended before its ELBO had settled, or skipped many steps."""


@dataclass(frozen=True)
class Record:
    trace: Tensor  # (steps,): each step's ELBO estimate, NaN where the step was skipped
    converged: bool
    stop_reason: str
    seed: int | None = None
    failure: str | None = None  # what went wrong, if the fit had to give up
    error: Exception | None = None  # and what was raised, which is not saved
    notes: tuple[str, ...] = ()  # a sentence for each slower path that was taken
