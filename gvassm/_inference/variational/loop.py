"""The one optimisation loop. It runs windows of steps, and looks at the ELBO only between them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gvassm._core.memory import return_freed_memory
from gvassm._core.random import resolve_seed
from gvassm._family.base import Approximation
from gvassm._family.dynamic import DynamicFactors
from gvassm._inference.ranks import Ranks
from gvassm._inference.variational.checkpoint import Checkpoint
from gvassm._inference.variational.natural import NaturalStepper
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.run import Run
from gvassm._inference.variational.schedule import Schedule
from gvassm._inference.variational.steppers import AutogradStepper, Stepper
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.explanation import explain_non_finite
from gvassm._modeling.model import StateSpaceModel

_PAPER_STEPS = 10_000
_MOST_SETBACKS = 4


@dataclass(frozen=True)
class Record:
    """How a fit went."""

    trace: Tensor  # (steps,): each step's ELBO estimate, NaN where the step was skipped
    converged: bool
    stop_reason: str
    seed: int | None = None
    failure: str | None = None  # what went wrong, if the fit had to give up
    error: Exception | None = None  # and what was raised, which is not saved


def make_stepper(
    model: StateSpaceModel, q: Approximation, options: Options, seed: int, ranks: Ranks, new_rows: int = 0
) -> Stepper:
    settings = options.estimator, options.optimizer, options.recipe, options.updates
    if (
        type(q) is DynamicFactors
        and q.factor_mean is None
        and settings == ("roeder", None, "default", "joint")
    ):
        return NaturalStepper(model, q, options, seed, ranks, new_rows)
    return AutogradStepper(model, q, options, seed, ranks)


def _failure(model: StateSpaceModel, q: Approximation, run: Run) -> str:
    """Looks among fresh draws for one that shows what keeps going wrong."""
    run.stepper.finish()
    causes = (explain_non_finite(model, q.sample(seed=seed)) for seed in range(20))
    return next(filter(None, causes), "the ELBO keeps collapsing, although the model's terms are finite")


@torch.no_grad()
def optimise(model: StateSpaceModel, q: Approximation, options: Options, new_rows: int = 0) -> Record:
    """Fits `q`, and the model's point estimates, in place.

    A positive `new_rows` says that they already fit all but that many last rows of the data.
    """
    ranks = Ranks.current(q.origin.device)
    checkpoint = None if options.checkpoint is None else Checkpoint(model, q, options, ranks)
    saved = checkpoint.resume() if checkpoint else None
    seed = saved["seed"] if saved else ranks.from_first(resolve_seed(options.seed))
    by_paper = options.recipe == "paper"
    steps = options.steps or (_PAPER_STEPS if by_paper else None)
    schedule = Schedule(q._layout.size, steps or options.max_steps, steps is None, new_rows > 0, by_paper)
    stepper = make_stepper(model, q, options, seed, ranks, new_rows)
    return_freed_memory()
    run = Run(stepper, schedule, seed, q._layout.size - q._layout.static_start)
    if saved:
        run.restore(saved)

    # None leaves it to tqdm, which shows a bar in a terminal or a notebook.
    hidden = True if ranks.rank else None if options.progress is None else not options.progress
    reason = failure = error = None
    try:
        with (
            unvalidated(),
            tqdm(total=steps, initial=len(run.trace), unit="step", disable=hidden, leave=False) as bar,
        ):
            while not (run.finished or failure):
                if not run.advance():
                    if run.setbacks == _MOST_SETBACKS or (run.finished and run.mostly_skipped):
                        reason, failure = "non-finite steps", _failure(model, q, run)
                    run.go_back()
                    run.schedule.converged &= not run.finished
                if checkpoint and not failure:
                    checkpoint.save(run.state, force=run.finished)
                if run.last_level:
                    bar.set_postfix_str(f"ELBO {run.last_level.height:,.1f}", refresh=False)
                if run.schedule.converged:
                    bar.total = run.schedule.limit
                bar.update(len(run.trace) - bar.n)
    except KeyboardInterrupt:
        reason = "interrupted"
    except Exception as raised:
        if not len(run.trace):
            raise
        reason, failure, error = "error", f"{type(raised).__name__}: {raised}", raised
    finally:
        run.finish()
    converged = run.schedule.converged and reason is None
    reason = reason or ("converged" if converged and steps is None else "step limit")
    return Record(torch.from_numpy(run.trace), converged, reason, seed, failure, error)
