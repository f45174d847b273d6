"""A refined posterior's draws in their chains' own order, for diagnostics and for ArviZ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gvassm._core.padding import pad
from gvassm._core.random import seeded
from gvassm._inference.sampling import convergence, tuning
from gvassm._inference.sampling.crew import STATISTICS
from gvassm._modeling.distributions import observed_log_prob, sample_rows, unvalidated
from gvassm._modeling.joint import Joint
from gvassm._modeling.multinomial import with_totals_of
from gvassm._modeling.priors import Params
from gvassm._posterior.batches import gather
from gvassm._posterior.chains import ChainDraws
from gvassm._posterior.draws import NUMBERS_A_BATCH
from gvassm._posterior.result import Result


@torch.no_grad()
def in_order(result: Result, names: Sequence[str] | None) -> Params:
    """Each (chains, n, ...): every draw if all the names are static, and otherwise those that were kept."""
    assert isinstance(result.draws, ChainDraws)
    if result.are_static(names):
        held = result.draws.chains.statics
        flat = result.natural_statics(held.flatten(0, 1), names or ())
    else:
        held = result.draws.chains.kept
        batches = held.flatten(0, 1).split(max(1, NUMBERS_A_BATCH // held.shape[2]))
        flat = gather((result.natural(batch, names) for batch in batches), held.shape[:2].numel())
    return {name: x.unflatten(0, held.shape[:2]) for name, x in flat.items()}


def mixing(draws: Tensor) -> dict[str, np.ndarray]:
    """Two columns of a summary of `draws` (chains, n, ...), with the entries flattened."""
    flat = draws.reshape(*draws.shape[:2], -1)
    if flat.shape[1] < tuning.FEWEST_RETURNED:
        return {name: np.full(flat.shape[2], np.nan) for name in ("ess", "r_hat")}
    return {"ess": convergence.bulk_ess(flat).numpy(), "r_hat": convergence.r_hat(flat).numpy()}


def statistics(draws: ChainDraws) -> Params:
    """Each (chains, n), at the draws kept. A divergence between two of those counts at the first."""
    every = draws.thinning
    values = dict(zip(STATISTICS, draws.chains.statistics.unbind(2), strict=True))
    diverging = pad(values["diverging"], (0, -values["lp"].shape[1] % every))
    kept = {name: x[:, ::every] for name, x in values.items()}
    whole = {"diverging": diverging.unflatten(1, (-1, every)).any(2), "n_steps": kept["n_steps"].long()}
    return kept | whole


def thinned(draws: ChainDraws, most: int, only_statics: bool) -> ChainDraws:
    """With at most so many draws in each chain. Its `thinning` is that of the kind of draw asked for."""
    chains = draws.chains
    every = -(-(chains.statics if only_statics else chains.kept).shape[1] // most)
    fewer = chains._replace(statics=chains.statics[:, ::every], kept=chains.kept[:, ::every])
    apart = every if only_statics else every * draws.thinning
    return replace(draws, chains=fewer, thinning=apart)


@torch.no_grad()
def observations_given(joint: Joint, drawn: Params, seed: int) -> tuple[Tensor, Tensor]:
    """For draws (chains, n, ...): the data's log likelihood, by entry or else by row, and a replicate."""
    layout, t = joint.layout, joint.row_numbers(0, len(joint.data))

    def of_one(draw: Params) -> Params:
        seen = draw[layout.auxiliary] if layout.auxiliary else joint.markov_states(draw)[layout.presample :]
        given = joint.call("observation", seen, {name: draw[name] for name in joint.priors.transforms}, t)
        scores = observed_log_prob(given, joint.data, joint.observed)
        return {
            "scores": scores[None],
            "replicate": sample_rows(with_totals_of(given, joint.data), joint.data.shape)[None],
        }

    shape = drawn["state"].shape[:2]
    rows = ({name: x[place] for name, x in drawn.items()} for place in np.ndindex(*shape))
    with seeded(seed), unvalidated():
        found = gather(map(of_one, rows), shape.numel())
    return found["scores"].unflatten(0, shape), found["replicate"].unflatten(0, shape)
