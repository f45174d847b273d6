"""Chooses how a model is fitted, and sees the fit through: start, optimise, check."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import torch

from gvassm._core.devices import on_cpu
from gvassm._family.conditional import ConditionalStates
from gvassm._family.coupled import CoupledFactors, uncoupled
from gvassm._family.family import (
    CONDITIONAL,
    PROPAGATED,
    Family,
    continue_family,
    refuse_noiseless,
    start_family,
)
from gvassm._family.propagated import PropagatedStates
from gvassm._family.transport import Transport
from gvassm._inference.check import find_doubts
from gvassm._inference.conditional.fit import fit_conditional
from gvassm._inference.conditional.marginal import Unsuitable
from gvassm._inference.conditional.tuning import NARROW_GROUP
from gvassm._inference.coupling import couple
from gvassm._inference.propagation.fit import fit_propagated
from gvassm._inference.propagation.form import Form
from gvassm._inference.record import Record
from gvassm._inference.variational.checkpoint import saved_structure
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.inspection import continuing
from gvassm._modeling.target import Target
from gvassm._start.find import first_guess

# Each of these is a setting of the gradient steps, so giving one asks for dynamic factors.
_STEP_SETTINGS = ("steps", "estimator", "optimizer", "draws", "recipe", "updates")

Fitted = tuple[Transport, Record]


def fit_afresh(target: Target, family: Family | None, options: Options) -> Fitted:
    is_free = family is None and all(getattr(options, x) == getattr(Options, x) for x in _STEP_SETTINGS)
    notes: list[str] = []
    # A checkpoint goes on with the family that it began with.
    saved = saved_structure(target, options) if is_free else None
    form = cache(lambda: _form_of(target) if family == PROPAGATED or (is_free and saved is None) else None)
    is_first = family == PROPAGATED or target.joint.suits_propagation
    is_first = is_first or (target.layout.sites > NARROW_GROUP and _propagates_first(form()))
    if is_first and (fitted := _propagated(target, form(), options, notes)):
        return fitted
    if family == CONDITIONAL or (is_free and saved in (None, CONDITIONAL.structure)):
        try:
            return _conditional(target, options, None)
        except Unsuitable as reason:
            notes.insert(0, f"The family is dynamic factors, since {reason}")
            refuse_noiseless(target.joint, f"cannot be given the conditional family, since {reason}")
    if not is_first and (fitted := _propagated(target, form(), options, notes)):
        return fitted
    refuse_noiseless(
        target.joint, "needs the conditional family: call fit with no family, steps or optimiser settings"
    )
    q = start_family(family or Family(), target, options.recipe)
    return _checked(target, q, optimise(target, q, options), notes, coupled=is_free)


def fit_longer(target: Target, shorter: Transport, record: Record, options: Options) -> Fitted:
    """Goes on from `shorter`, the fit of the first rows, which `record` describes."""
    if isinstance(shorter, ConditionalStates):
        try:
            with continuing():
                first_guess(target.joint)
            return _conditional(target, options, shorter)
        except Unsuitable:
            return fit_afresh(target, None, options)
    if isinstance(shorter, PropagatedStates):
        with continuing():
            form = _form_of(target)
        return _propagated(target, form, options, [], shorter, record) or fit_afresh(target, None, options)
    was_coupled = isinstance(shorter, CoupledFactors)
    q = continue_family(uncoupled(shorter), target)
    refuse_noiseless(target.joint, "needs the conditional family: fit it afresh")
    # Only a fit that had settled has old rows worth keeping still.
    new_rows = (target.layout.rows - shorter.layout.rows) * record.converged
    return _checked(target, q, optimise(target, q, options, new_rows), [], was_coupled)


def _conditional(target: Target, options: Options, shorter: ConditionalStates | None) -> Fitted:
    with on_cpu(), torch.no_grad():
        return fit_conditional(target, options, shorter)


def _form_of(target: Target) -> Form | None:
    with on_cpu(), suppress(Unsuitable):
        return Form.of(target.joint)
    return None


def _propagates_first(form: Form | None) -> bool:
    """The conditional family explores more fully, but is slow on wide groups that it must iterate."""
    with on_cpu(), torch.no_grad(), unvalidated():
        return form is not None and not form.has_normal_data() and form.widest_group() > NARROW_GROUP


def _propagated(
    target: Target,
    form: Form | None,
    options: Options,
    notes: list[str],
    shorter: PropagatedStates | None = None,
    record: Record | None = None,
) -> Fitted | None:
    """None if the model has no `form`, or if the fit fails, which adds to `notes`."""
    try:
        with on_cpu(), torch.no_grad(), unvalidated():
            return None if form is None else fit_propagated(target.joint, form, options, shorter, record)
    except Unsuitable as reason:
        notes.append(f"Another family was tried first, but {reason}")
        return None


def _checked(target: Target, q: Transport, record: Record, notes: list[str], coupled: bool) -> Fitted:
    """Couples and checks a fit that settled. One that did not has a warning already."""
    doubts = None
    try:
        if record.converged:
            assert record.seed is not None
            if coupled:
                q, note = couple(target, q, record.seed)
                notes = [*notes, note] if note else notes
            doubts = find_doubts(target, q, record.seed, len(record.trace))
    except KeyboardInterrupt:
        record = replace(record, converged=False, stop_reason="interrupted")
    if names := target.joint.declaration.cut_gradients:
        doubts = (
            f"the model's code loses part of the gradient for {', '.join(names)}, so the fit is of another "
            "model: look for torch.tensor([...]), float(), math, NumPy or detach(), and use torch.stack and "
            "torch's own functions",
            *(doubts or ()),
        )
    return q, replace(record, notes=(*notes, *record.notes), doubts=doubts)
