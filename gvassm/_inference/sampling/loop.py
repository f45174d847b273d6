"""The sampler's one loop: rounds of warm-up, then rounds of draws until a target or a limit is reached."""

import math
from typing import NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from gvassm._core.devices import on_gpu
from gvassm._core.random import resolve_seed
from gvassm._family.transport import Transport
from gvassm._inference.ranks import Ranks
from gvassm._inference.sampling import tuning
from gvassm._inference.sampling.checkpoint import ChainCheckpoint, Progress
from gvassm._inference.sampling.choice import choose, in_double
from gvassm._inference.sampling.clock import Clock, OutOfTime
from gvassm._inference.sampling.crew import Crew
from gvassm._inference.sampling.hamiltonian import Dynamics
from gvassm._inference.sampling.options import SamplerOptions
from gvassm._inference.sampling.tally import Tally, watched_unknowns
from gvassm._inference.sampling.verdict import Verdict, divergences, judge
from gvassm._inference.sampling.warmup import Warmup
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.joint import Joint

_REMEDIES = {
    "draw limit": "Raise `draws` or set a `time_limit`. If the chains still disagree, the posterior may have "
    "several modes, or the fit may be a poor guide to it: fit with no `family`, or tighten the priors",
    "time limit": "Raise the time limit",
    "interrupted": "Let it run for longer",
    "error": "Mend the error, and run it again",
}


class Sampled(NamedTuple):
    tally: Tally | None  # None if the run ended before it had draws to give
    seed: int
    stop_reason: str  # "converged", or a key of the remedies
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    converged: bool = False  # whether the targets were met, with no divergence


class _Sampler:
    def __init__(self, joint: Joint, q: Transport, options: SamplerOptions) -> None:
        self._options, self._ranks = options, Ranks.current(q.origin.device)
        self._clock = Clock(options.time_limit, self._ranks)
        self._target, self._q = in_double(joint, q)
        self._watched, self._checkpoint = watched_unknowns(q.layout), None
        self._room = min(
            options.draws or tuning.MOST_KEPT, options.memory // (8 * q.layout.size * options.chains)
        )
        if not self._room:
            least = 8 * q.layout.size * options.chains
            raise ValueError(f"memory must hold a draw of each chain, which takes {least:,} bytes")
        self.progress: Progress | None = None
        if options.checkpoint is not None:
            self._checkpoint = ChainCheckpoint(
                options.checkpoint, self._target, q, options.chains, self._ranks
            )
            self.progress = self._checkpoint.resume(options.seed)
        self._seed = (
            self.progress.seed if self.progress else self._ranks.from_first(resolve_seed(options.seed))
        )
        self._notes: list[str] = []
        self._verdict: tuple[int, Verdict] | None = None

    def _prepare(self) -> Progress:
        options, saved, size, clock = self._options, self.progress, self._q.layout.size, self._clock
        hurried = (lambda: not saved.coupled) if saved else (lambda: clock.all_past(tuning.WARM_SHARE / 2))
        choice = choose(self._target, self._q, self._seed, hurried, clock)
        threads = options.threads or (torch.get_num_threads() if size >= tuning.THREADED_FROM else 1)
        threads = 1 if on_gpu(self._target.joint.data) else threads  # A CUDA graph serves one thread.
        own = len(self._ranks.share(options.chains))
        walkers = [choice.make_walker() for _ in range(max(1, min(threads, own)))]
        self._crew, self._blocks = Crew(walkers, self._seed, self._ranks, clock.past), walkers[0].blocks
        self._notes += [choice.note, *self._target.notes]
        if saved:
            return saved
        positions = np.stack([self._crew.start(chain) for chain in range(options.chains)])
        warmup = Warmup(tuple(Dynamics.first(block.size) for block in self._blocks), *walkers[0].plan)
        tally = Tally.empty(options.chains, size)
        return Progress(self._seed, 0, positions, warmup, tally, tuning.FEWEST_DRAWS, choice.coupled)

    def _round(self, now: Progress) -> Progress:
        warm, count = not now.warmup.finished, tuning.WARM_ROUND
        if not warm:
            usual = tuning.ROUND if self._q.layout.size < tuning.LARGE else count
            count = min(usual, self._options.draws - now.tally.iterations) if self._options.draws else usual
        legs = self._crew.run(now.rounds, now.positions, now.warmup.dynamics, count, warm)
        if legs is None:
            raise OutOfTime
        now = now._replace(rounds=now.rounds + 1, positions=np.stack([leg.position for leg in legs]))
        if warm:
            warmup = now.warmup.after(legs, self._blocks, self._watched)
            is_late = self._clock.all_past(tuning.WARM_SHARE)
            return now._replace(warmup=warmup.cut_short() if is_late else warmup)
        drawn = torch.from_numpy(np.concatenate([leg.unknowns for leg in legs])).to(self._q.origin)
        unknowns = self._target.joint.completed(drawn).double().cpu().numpy().reshape(len(legs), count, -1)
        statistics = np.stack([leg.statistics for leg in legs])
        return now._replace(tally=now.tally.after(unknowns, statistics, self._watched, self._room))

    def _judged(self, tally: Tally) -> Verdict:
        if self._verdict is None or self._verdict[0] != tally.iterations:
            self._verdict = tally.iterations, judge(tally, self._q.layout, self._watched, self._options.ess)
        return self._verdict[1]

    def _first_shortfalls(self, tally: Tally) -> Verdict:
        layout = self._q.layout
        if layout.static_start < layout.size:
            verdict = judge(tally, layout, self._watched, self._options.ess, states=False)
            if verdict.shortfalls:
                return verdict
        return self._judged(tally)

    def run(self, bar: tqdm) -> str:
        """Gives the reason why it stopped."""
        options = self._options
        now = self.progress = self._prepare()
        while now.tally.iterations < options.most_draws:
            count = now.tally.iterations
            if options.draws is None and count >= now.check_at:
                verdict = self._first_shortfalls(now.tally)
                bar.set_postfix_str(f"least ESS {verdict.ess:,.0f} of {options.ess:,}", refresh=False)
                if not verdict.shortfalls:
                    return "converged"
                if count >= tuning.HOPELESS_FROM and count > 2 * verdict.share * options.most_draws:
                    break
                now = now._replace(check_at=math.ceil(tuning.CHECK_GROWTH * count))
            now = self.progress = self._round(now)
            if self._checkpoint:
                self._checkpoint.save(now)
            bar.set_description_str("sampling" if now.warmup.finished else "warming up", refresh=False)
            bar.update(now.warmup.rounds * tuning.WARM_ROUND + now.tally.iterations - bar.n)
        return "draw limit"

    def concluded(self, reason: str, error: str | None) -> Sampled:
        now, chains = self.progress, self._options.chains
        if now and self._checkpoint:
            self._checkpoint.save(now, force=True)
        if now is None or now.tally.iterations < tuning.FEWEST_RETURNED:
            doubt = f"the chains ended in warm-up ({error or reason}), so this is still the variational fit"
            return Sampled(None, self._seed, reason, (), (f"{doubt}. {_REMEDIES[reason]}",))
        tally, kept = now.tally, chains * len(now.tally.kept)
        doubts = [f"the chains stopped at {error}"] if error else []
        if shortfalls := self._judged(tally).shortfalls:
            doubts.append(
                f"after {tally.iterations:,} draws a chain, {'; '.join(shortfalls)}. {_REMEDIES[reason]}"
            )
        if count := divergences(tally):
            doubts.append(
                f"{count:,} of {chains * tally.iterations:,} moves diverged even with short steps, "
                "so the chains may miss part of the posterior. Look for a density that jumps or is not "
                "finite, or a prior that lets a scale come near zero"
            )
        if kept < tuning.FEWEST_KEPT <= chains * tally.iterations:
            doubts.append(
                f"only {kept} draws of the states were kept, so their samples and forecasts are coarse, and "
                "their quantiles are those of a normal. Means and sds use every draw. Raise `memory`"
            )
        warm = now.warmup.rounds * tuning.WARM_ROUND
        self._notes.append(
            f"Each chain took {warm:,} iterations to warm up, then {tally.iterations:,} draws; "
            f"{kept:,} draws of the states were kept in all"
        )
        if self._target.joint.point_estimates:
            self._notes.append("The model's nn.Parameters stayed at their point estimates")
        return Sampled(
            tally, self._seed, reason, tuple(self._notes), tuple(doubts), not (shortfalls or count)
        )


@torch.no_grad()
def sample(joint: Joint, q: Transport, options: SamplerOptions) -> Sampled:
    """Runs chains on the posterior of `joint`, guided by its fit `q`. Neither is changed."""
    sampler, error = _Sampler(joint, q, options), None
    hidden = Ranks.current(q.origin.device).hides_progress(options.progress)
    try:
        with (
            unvalidated(),
            tqdm(unit="draw", disable=hidden, leave=False) as bar,
        ):
            reason = sampler.run(bar)
    except OutOfTime:
        reason = "time limit"
    except KeyboardInterrupt:
        reason = "interrupted"
    except Exception as raised:
        if sampler.progress is None or sampler.progress.tally.iterations < tuning.FEWEST_RETURNED:
            raise
        reason, error = "error", f"{type(raised).__name__}: {raised}"
    return sampler.concluded(reason, error)
