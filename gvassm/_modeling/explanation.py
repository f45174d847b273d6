"""Says what is wrong with a model at one point: a parameter out of range, or a term that is not finite."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from gvassm._core.checks import first_place
from gvassm._modeling.distributions import NUMERICAL_ERRORS, unvalidated, without_regrouping
from gvassm._modeling.joint import Joint
from gvassm._modeling.priors import Params


@torch.no_grad()
def explain_invalid(joint: Joint, draw: Callable[[], Tensor]) -> str | None:
    """Names a distribution's parameter that is out of its range at `draw()` (size,), if one is.

    torch's own check is off during a fit, and a negative rate at a zero count has a finite density.
    """
    if joint.defines("log_joint") or joint.has_kernel:
        return None
    panels, params = joint.constrained(joint.layout.split(draw()))
    for method, given, t, values in joint.conditionals(*panels.values()):
        if method == "transition" and joint.declaration.fixed is not None:
            continue  # Its sds of zero are meant.
        with unvalidated():
            distribution = without_regrouping(joint.call(method, given, params, t))
        for name, constraint in getattr(distribution, "arg_constraints", {}).items():
            value: Any = vars(distribution).get(name)
            # Rounding alone can fail a test of a whole vector or matrix.
            if value is None or constraints.is_dependent(constraint) or constraint.event_dim:
                continue
            if value.shape == values.shape and (
                place := first_place(~constraint.check(value) & ~values.isnan())
            ):
                return (
                    f"{joint.name}.{method}() gives its {type(distribution).__name__} the {name} "
                    f"{value[place].item():g} at time index {int(t[place[0]])}, outside {constraint}"
                )
    return None


def _named_terms(joint: Joint, free: Params) -> Iterator[tuple[str, Tensor, int | None]]:
    """Each term of the log joint, with the time index of its first row."""
    panels, params = joint.constrained(free)
    state, *auxiliary = panels.values()
    for name in params:
        yield f"the prior of {name!r}", joint.priors.given(name, params).log_prob(params[name]), None
    if joint.defines("log_joint"):
        yield "log_joint()", joint.model.log_joint(state, params, *auxiliary), None
        return
    for method, term in joint.terms(state, params, auxiliary[0] if auxiliary else None).items():
        if method == "initial":
            yield "initial()", term.sum()[None], -joint.declaration.presample
        else:
            yield f"{method}()", term, len(joint.data) - len(term)


def _cause(joint: Joint, unknowns: Tensor) -> str:
    """What lies behind a term that is not finite, as further clauses."""
    found = [invalid] if (invalid := explain_invalid(joint, lambda: unknowns)) else []
    for name, x in joint.covariates().items():
        if place := first_place(x.isnan()):
            found.append(f"the model holds a NaN in self.{name}{list(place)}")
    return "".join(f"; {clause}" for clause in found)


def explain_non_finite(joint: Joint, unknowns: Tensor) -> str | None:
    """Names the term and time index that spoil the log joint or its gradient at `unknowns` (size,)."""
    layout = joint.layout
    free = {name: x.detach().requires_grad_() for name, x in layout.split(unknowns).items()}

    def first_broken(tensors: Any) -> str | None:
        for name, tensor in zip(free, tensors, strict=False):
            if (place := first_place(~tensor.isfinite())) is not None:
                shift = layout.presample and name == "state"
                return f"{name!r} at time index {place[0] - shift}" if name in layout.panels else repr(name)
        return None

    if where := first_broken(free.values()):
        return f"the draw of {where} is not finite"
    try:
        with torch.enable_grad(), unvalidated():
            terms = list(_named_terms(joint, free))
            for name, term, first_time in terms:
                if (place := first_place(~term.isfinite())) is not None:
                    at = "" if first_time is None else f" at time index {first_time + place[0]}"
                    at += f", entry {place[1]}" if first_time is not None and len(place) > 1 else ""
                    cause = _cause(joint, unknowns)
                    return f"the log density of {name} is {term[place].item()}{at}{cause}"
            for name, term, _ in terms:
                if not term.requires_grad:
                    continue
                inputs = [*free.values(), *joint.point_estimates]
                slopes = torch.autograd.grad(term.sum(), inputs, retain_graph=True, materialize_grads=True)
                if not all(slope.isfinite().all() for slope in slopes):
                    where = first_broken(slopes) or "an nn.Parameter"
                    return f"the gradient of {name} is not finite for {where}"
    except NUMERICAL_ERRORS as error:
        return f"the model raised {type(error).__name__}: {error}"
    return None
