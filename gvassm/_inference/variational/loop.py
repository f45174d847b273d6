"""The one optimisation loop. It runs windows of steps, and looks at the ELBO only between them."""

from collections.abc import Callable

import torch
from tqdm.auto import tqdm

from gvassm._core.memory import return_freed_memory
from gvassm._core.random import resolve_seed
from gvassm._family.dynamic import DynamicFactors
from gvassm._family.transport import Transport
from gvassm._inference.ranks import Ranks
from gvassm._inference.record import Record
from gvassm._inference.variational import tuning
from gvassm._inference.variational.checkpoint import Checkpoint
from gvassm._inference.variational.natural import NaturalStepper
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.run import Run
from gvassm._inference.variational.schedule import Schedule
from gvassm._inference.variational.steppers import AutogradStepper, Stepper
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.explanation import explain_non_finite
from gvassm._modeling.target import Target


def make_stepper(
    target: Target, q: Transport, options: Options, seed: int, ranks: Ranks, new_rows: int = 0
) -> Stepper:
    if _why_autograd(q, options):
        return AutogradStepper(target, q, options, seed, ranks)
    assert isinstance(q, DynamicFactors)
    return NaturalStepper(target, q, options, seed, ranks, new_rows)


def _why_autograd(q: Transport, options: Options) -> str:
    """What keeps this fit from the quick step, if anything does."""
    causes = [] if type(q) is DynamicFactors and q.factor_mean is None else ["family"]
    settings = ("estimator", "optimizer", "recipe", "updates")
    return ", ".join(causes + [name for name in settings if getattr(options, name) != getattr(Options, name)])


def _failure(target: Target, q: Transport, run: Run) -> str:
    """Looks among fresh draws for one that shows what keeps going wrong."""
    run.stepper.finish()
    causes = (explain_non_finite(target.joint, q.sample(seed=seed)) for seed in range(20))
    return next(filter(None, causes), "the ELBO keeps collapsing, although the model's terms are finite")


@torch.no_grad()
def optimise(
    target: Target,
    q: Transport,
    options: Options,
    new_rows: int = 0,
    out_of_time: Callable[[], bool] = lambda: False,
) -> Record:
    """Fits `q`, and the model's point estimates, in place.

    A positive `new_rows` says that they already fit all but that many last rows of the data.
    """
    ranks = Ranks.current(q.origin.device)
    for buffer in q.buffers():  # A random `start()` gives each rank another origin and unit.
        ranks.copy_from_first(buffer)
    checkpoint = (
        None if options.checkpoint is None else Checkpoint(target, q.family, q, q.origin, options, ranks)
    )
    saved = checkpoint.resume() if checkpoint else None
    seed = saved["seed"] if saved else ranks.from_first(resolve_seed(options.seed))
    by_paper = options.recipe == "paper"
    steps = options.steps or (tuning.PAPER_STEPS if by_paper else None)
    schedule = Schedule(q.layout.size, steps or options.max_steps, steps is None, new_rows > 0, by_paper)
    stepper = make_stepper(target, q, options, seed, ranks, new_rows)
    return_freed_memory()
    run = Run(stepper, schedule, seed, q.layout.size - q.layout.static_start)
    if saved:
        run.restore(saved)

    reason = failure = error = None
    try:
        with (
            unvalidated(),
            tqdm(
                total=steps,
                initial=len(run.trace),
                unit="step",
                disable=ranks.hides_progress(options.progress),
                leave=False,
            ) as bar,
        ):
            while not (run.finished or failure):
                if out_of_time():
                    reason = "time limit"
                    break
                if not run.advance():
                    if run.rollbacks == tuning.MOST_ROLLBACKS or (run.finished and run.mostly_skipped):
                        reason, failure = "non-finite steps", _failure(target, q, run)
                    run.roll_back()
                    run.schedule.converged &= not run.finished
                if checkpoint and not failure:
                    checkpoint.save(run.state, force=run.finished)
                if run.last_elbo:
                    bar.set_postfix_str(f"ELBO {run.last_elbo.height:,.1f}", refresh=False)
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
    notes = list(target.notes)
    if cause := _why_autograd(q, options):
        notes.append(f"The steps went through autograd, which is several times slower, for this {cause}")
    return Record(torch.from_numpy(run.trace), converged, reason, seed, failure, error, tuple(notes))
