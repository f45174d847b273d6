"""Chooses how a model is fitted, and sees the fit through: start, optimise, check."""

from gvassm._family.family import Family, continue_family, start_family
from gvassm._family.transport import Transport
from gvassm._inference.record import Record
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._modeling.target import Target


def fit_afresh(target: Target, family: Family | None, options: Options) -> tuple[Transport, Record]:
    q = start_family(family or Family(), target, options.recipe)
    return q, optimise(target, q, options)


def fit_longer(
    target: Target, shorter: Transport, record: Record, options: Options
) -> tuple[Transport, Record]:
    """Goes on from `shorter`, the fit of the first rows, which `record` describes."""
    q = continue_family(shorter, target)
    # Only a fit that had settled has old rows worth keeping still.
    return q, optimise(target, q, options, (target.layout.rows - shorter.layout.rows) * record.converged)
