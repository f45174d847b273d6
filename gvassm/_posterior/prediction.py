"""Replicated data and forecasts, from any model's three methods."""

import warnings
from collections.abc import Callable, Iterable, Iterator

import torch

from gvassm._modeling.distributions import sample_rows
from gvassm._modeling.inspection import blaming
from gvassm._modeling.model import StateSpaceModel
from gvassm._posterior.draws import Draws

FUTURE_HINT = "Anything that it indexes by `t` must reach the new rows: see the argument `covariates`"


def _params(model: StateSpaceModel, draw: Draws) -> Draws:
    return {name: draw[name] for name in model._priors.transforms}


def _for_each_draw(simulate: Callable[[Draws], Draws], batches: Iterable[Draws]) -> Iterator[Draws]:
    """Maps a function of one draw over each batch: at once if `torch.vmap` can, and otherwise in a loop."""
    mappable = True
    for batch in batches:
        try:
            with warnings.catch_warnings(action="ignore"):
                mapped = torch.vmap(simulate, randomness="different")(batch) if mappable else None
        except (RuntimeError, ValueError):  # A real mistake shows again in the loop.
            mappable, mapped = False, None
        if mapped is not None:
            yield mapped
            continue
        for row in zip(*batch.values(), strict=True):
            yield {name: x[None] for name, x in simulate(dict(zip(batch, row, strict=True))).items()}


def replicate(model: StateSpaceModel, batches: Iterable[Draws]) -> Iterator[Draws]:
    """Batches of new data (draws, T, n) for the observed times."""
    t = model._row_numbers(0, len(model._data))

    def simulate(draw: Draws) -> Draws:
        seen = draw[model._auxiliary] if model._auxiliary else model._markov_states(draw)[model._presample :]
        distribution = model._call("observation", seen, _params(model, draw), t)
        return {"observation": sample_rows(distribution, model._data.shape)}

    return _for_each_draw(simulate, batches)


def carry_on(model: StateSpaceModel, batches: Iterable[Draws], horizon: int) -> Iterator[Draws]:
    """Batches of the next states and data, each (draws, horizon, ...)."""
    start = len(model._data)

    def simulate(draw: Draws) -> Draws:
        params = _params(model, draw)
        with blaming(model, "transition", FUTURE_HINT):
            states = model._continue(model._markov_states(draw)[-1], params, start, start + horizon)
        with blaming(model, "observation", FUTURE_HINT):
            return model._name_path(states, params, start)

    return _for_each_draw(simulate, batches)
