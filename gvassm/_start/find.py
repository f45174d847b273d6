"""Starting values and scales, found from the model and data so that their units do not matter."""

import math

import torch
from torch import Tensor

from gvassm._core.memory import return_freed_memory
from gvassm._modeling.data import as_tensor
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.explanation import explain_invalid, explain_non_finite
from gvassm._modeling.inspection import blaming, check_initial, check_model
from gvassm._modeling.joint import Joint
from gvassm._modeling.layout import Layout
from gvassm._modeling.priors import Bulk
from gvassm._modeling.target import Target
from gvassm._start import tuning
from gvassm._start.search import Search, Start, signs


def first_guess(joint: Joint) -> tuple[Start, set[str]]:
    """The priors' medians, overlaid with what `model.start()` names. Checks the model there."""
    joint.prepare()
    layout, priors = joint.layout, joint.priors
    mean, spread = joint.data.new_zeros(layout.size), joint.data.new_ones(layout.size)
    means, spreads = layout.split(mean), layout.split(spread)
    with blaming(joint, "start"):
        given = joint.model.start()
    for name in given.keys() - means.keys():
        raise ValueError(f"{joint.name}.start() names {name!r}, which is not one of {list(means)}")
    for name, bulk in priors.bulk.items():
        means[name].copy_(bulk.median)
        spreads[name].copy_(bulk.spread)
    for name, value in given.items():
        with blaming(joint, "start", f"See its entry {name!r}"):
            natural = as_tensor(value, name).to(mean)
            means[name].copy_((priors.transforms.get(name) or joint.transform(name)).inv(natural))
    if not joint.defines("log_joint"):
        with unvalidated():
            bulk = Bulk.of(check_initial(joint, priors.constrain(means)), joint.transform("state"), mean)
        bulk = Bulk(*(x[-1] if x.ndim == 2 else x for x in bulk))
        for name in layout.panels:
            spreads[name].copy_(bulk.spread)
            if name not in given:
                means[name].copy_(means["state"][-layout.rows :] if name != "state" else bulk.median)
    scale = tuning.FIRST_SCALE * spread
    scale[layout.static_start :].clamp_(max=tuning.FIRST_SCALE * (1 + mean[layout.static_start :].abs()))
    check_model(joint, mean + scale * signs(mean, 0))
    return Start(mean, scale, spread), set(given)


@torch.no_grad()
def find_start(target: Target) -> Start:
    """Checks the model, and searches from its first guess."""
    joint = target.joint
    return_freed_memory()  # Building the model, checking it and the search each leave some behind.
    start, given = first_guess(joint)
    return_freed_memory()
    layout = joint.layout
    with unvalidated():
        search = Search(target, start)
        _find_finite(joint, search)
        if not layout.statics:
            search.repeat(lambda: search.climb(slice(None), None))
        elif "state" in given:
            search.repeat(lambda: search.climb(slice(search.states, None), search.noise()))
        else:
            _search_everything(search, layout)
    if cause := explain_invalid(joint, lambda: start.mean + search.noise()):
        raise ValueError(f"{cause}. The state ranges over all real numbers, so transform it first")
    return start


def _search_everything(search: Search, layout: Layout) -> None:
    """Intercepts, coefficients and loadings can explain what the states can, along a long and narrow ridge.

    So the states get the first chance, and then, from the same guess, those parameters do. The better stands.
    """
    coefficients = torch.ones_like(search.mean)
    for static in layout.statics:
        coefficients[layout.slices[static.name]] = static.support == {"name": "real"}
    guess = search.mean.clone(), search.scale.clone()
    _fit_states_then_all(search, layout)
    if not coefficients[search.states :].any():
        return
    first, first_bound = (search.mean.clone(), search.scale.clone()), search.bound()
    search.return_to(*guess)
    search.repeat(lambda: search.climb(slice(search.states, None), search.noise(), mask=coefficients))
    _fit_states_then_all(search, layout)
    if search.bound() < first_bound:
        search.return_to(*first)
    # L-BFGS follows a ridge far faster than noisy steps do. The scales are held: mean field would bias them.
    search.climb(slice(None), search.noise(), mask=coefficients, steps=tuning.RIDGE_STEPS)
    search.repeat(lambda: search.climb(slice(None), search.noise(), resize=True))


def _fit_states_then_all(search: Search, layout: Layout) -> None:
    search.repeat(lambda: search.climb(slice(search.states), None))
    # A variance that starts far too small stays there, and one that starts too large comes down. So the
    # static parameters first meet noise as large as the states' own variation.
    noise = search.scale.clone()
    for name in layout.panels:
        layout.split(noise)[name].clamp_(min=0.5 * layout.split(search.mean)[name].std(0, correction=0))
    search.climb(slice(search.states, None), noise.mul_(signs(noise, 0)))
    search.repeat(lambda: search.climb(slice(None), search.noise(), resize=True))


def _find_finite(joint: Joint, search: Search) -> None:
    """Moves off a first guess at which the log joint or its gradient is not finite."""
    guess, jitter = search.mean.clone(), search.noise()
    at_zero = torch.cat([torch.zeros_like(guess[: search.states]), guess[search.states :]])
    for centre, weight in ((guess, 0), (guess, 1), (at_zero, 0), (at_zero, 1), (torch.zeros_like(guess), 0)):
        if math.isfinite(search.at(centre, jitter, weight)):
            search.mean.copy_(search.point)
            return
    raise ValueError(
        f"{joint.name} has no finite log joint to start from: {explain_non_finite(joint, guess)}. "
        "Mend that term, or give starting values in start()"
    )


@torch.no_grad()
def continue_start(target: Target, mean: dict[str, Tensor], sd: dict[str, Tensor]) -> Start:
    """A start from the fit of a shorter series. Only its new rows are searched for."""
    guess, given = first_guess(target.joint)
    layout = target.layout
    new = torch.zeros_like(guess.mean)
    means, scales, is_new = (layout.split(x) for x in (guess.mean, guess.scale, new))
    for name, known in mean.items():
        old = slice(len(known)) if name in layout.panels else ...
        if name in layout.panels:
            is_new[name][len(known) :] = 1
            scales[name].copy_(sd[name][-1])
            if name not in given:
                means[name].copy_(known[-1])
        means[name][old], scales[name][old] = known, sd[name]
    with unvalidated():
        Search(target, guess).climb(slice(layout.static_start), None, mask=new, steps=tuning.RIDGE_STEPS)
    return guess
