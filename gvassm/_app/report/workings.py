"""The foot of the report: the model's parameters, and how the fit went."""

import math
from functools import partial

import numpy as np
import pandas as pd

import gvassm
from gvassm import plots
from gvassm._app.report import figures, tables
from gvassm._app.report.parts import Block
from gvassm._family.conditional import ConditionalStates
from gvassm._family.coupled import CoupledFactors
from gvassm._family.dynamic import DynamicFactors
from gvassm._family.propagated import PropagatedStates
from gvassm.plots._digest import Digest

_MOST_SCALARS, _MOST_VECTORS, _MOST_IN_A_MATRIX = 20, 8, 1000


def sds_are_too_small(posterior: gvassm.Posterior) -> bool:
    """Whether the static parameters are independent of the states."""
    return not (
        posterior.refined
        or isinstance(posterior.approximation, CoupledFactors | ConditionalStates | PropagatedStates)
    )


def scalar_parameters(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `tables.parameters` that are a whole parameter each."""
    alone = table[~table["parameter"].duplicated(keep=False)]
    return alone.drop(columns=[title for title in table if title.startswith("entry")])


def _caveat(digest: Digest) -> str:
    if sds_are_too_small(digest):
        return (
            "The standard deviations of static parameters are too small, at times tenfold or more, and their "
            "intervals too narrow: the approximation treats them as independent of the states. Read them as "
            "rough point estimates, and test no hypothesis with them. In Python, "
            "posterior.corrected_sd(name) gives a better sd."
        )
    if not digest.refined and isinstance(digest.approximation, CoupledFactors):
        return (
            "The approximation ties the states to a few small parameters, named further down. Their means "
            "can still be off by more than an sd, and the other parameters' sds are too small."
        )
    return ""


def parameters(digest: Digest) -> list[Block]:
    table, meanings = tables.parameters(digest), digest.description.meanings
    if table.empty:
        return [Block("The model has no static parameters.")]
    caveat, scalars = _caveat(digest), scalar_parameters(table).round({"ess": 0})
    blocks = [Block(caveat, kind="caveat")] * bool(caveat)
    if meanings:
        scalars = scalars.assign(meaning=scalars["parameter"].map(meanings).fillna(""))
    if len(scalars):
        points = " A row with only a mean is a point estimate." if scalars["sd"].isna().any() else ""
        if digest.refined:
            points += (
                " ess is the effective number of draws, and an r_hat near 1 shows that the chains agree."
            )
        blocks.append(Block(f"parameters.csv has every entry of every parameter.{points}", table=scalars))
    statics = digest.layout.statics
    if names := [static.name for static in statics if math.prod(static.shape) == 1][:_MOST_SCALARS]:
        drawings = [partial(plots.parameters, digest, name) for name in names]
        blocks.append(figures.block("Each parameter's posterior, with its median.", drawings, "fifths", 1.3))
    sizes = [(static.name, static.shape[0]) for static in statics if len(static.shape) == 1]
    if vectors := dict([pair for pair in sizes if pair[1] > 1][:_MOST_VECTORS]):
        text = "Medians, with 50% and 90% intervals."
        if max(vectors.values()) > 40:
            text += " Long vectors are sorted, and only some of their entries are named."
        key = pd.DataFrame(
            [(x, meanings[x]) for x in vectors if x in meanings], columns=["parameter", "meaning"]
        )
        pictures = [
            figures.picture(
                partial(plots.parameters, digest, name),
                "halves",
                float(np.clip(0.15 * (size if size <= 40 else 22) + 0.6, 1.3, 7)),
            )
            for name, size in vectors.items()
        ]
        blocks.append(Block(text, pictures, None if key.empty else key, layout="halves"))
    for static in statics:
        if len(static.shape) == 2 and 0 < math.prod(static.shape) <= _MOST_IN_A_MATRIX:
            rows = table[table["parameter"] == static.name]
            means = rows.pivot_table("mean", "entry", "entry_2", sort=False).rename_axis("").reset_index()
            meaning = f": {meanings[static.name]}" if static.name in meanings else ""
            blocks.append(Block(f"The means of {static.name}{meaning}", table=means, kind="folded"))
    return blocks


def optimiser(digest: Digest) -> list[Block]:
    q = digest.approximation
    text = "The fit raises the ELBO, a lower bound on the log evidence."
    if isinstance(q, ConditionalStates):
        text = (
            "Each step solves for the states at one value of the parameters, and estimates the log evidence."
        )
    elif isinstance(q, PropagatedStates):
        text = (
            "The fit is by expectation propagation. Each step is a pass over the data, and estimates the "
            "log evidence."
        )
    text += (
        " A level trace shows that the optimiser is done, not that the model or the approximation is right."
    )
    if digest.refined:
        text += " That fit only guided the chains, and its errors do not carry over to them."
    text += f" There are {digest.layout.size:,} unknowns"
    text += (
        f", and the approximation has {q.factors} dynamic factors." if isinstance(q, DynamicFactors) else "."
    )
    if digest.skipped_steps:
        text += f" {digest.skipped_steps:,} steps gave an unusable gradient, and were skipped."
    if not digest.trace.isfinite().any():
        return [Block(text)]
    starts = [0, digest.steps // 2] if digest.steps >= 20 else [0]
    text += " The second plot enlarges the later half." * (len(starts) - 1)
    return [
        figures.block(text, [partial(plots.trace, digest, start=start) for start in starts], "halves", 2.4)
    ]
