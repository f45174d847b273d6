"""How a fit went."""

from dataclasses import dataclass

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A result is not to be trusted: it ended early, or failed its own check."""


@dataclass(frozen=True)
class Record:
    trace: Tensor  # (steps,): each step's ELBO estimate, NaN where the step was skipped
    converged: bool
    stop_reason: str
    seed: int | None = None
    failure: str | None = None  # what went wrong, if the fit had to give up
    error: Exception | None = None  # and what was raised, which is not saved
    notes: tuple[str, ...] = ()  # a sentence for each choice made, such as a slower path
    doubts: tuple[str, ...] | None = None  # what the fit's check of itself found; None if it made none

    @property
    def verdict(self) -> str:
        return "not checked" if self.doubts is None else "in doubt" if self.doubts else "passed its check"
