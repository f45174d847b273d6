"""Users' own models, compiled: against JAX, plain torch and a hand-written kernel, and as they grow."""

import argparse
import copy
import multiprocessing
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import panels
import torch
from scaling import peak_bytes
from timing import baseline_seconds, report, seconds, timed_windows

import gvassm
from gvassm._core.backend import native
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.tuning import WINDOW
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target
from gvassm.models import PoissonDiffusion

HERE = Path(__file__).parent
FAMILY = gvassm.Family(factors=4)


def _source(args: argparse.Namespace) -> str:
    return str(args.gallery / "gallery.py" if args.gallery else HERE / "own_models.py")


def _in_a_fresh_process(function: Callable, *arguments: object) -> tuple:
    """It has imported the packages, and done nothing else."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "gvassm", "pandas"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def _bound(model: gvassm.StateSpaceModel) -> Callable[[], None]:
    joint = joint_of(model)
    joint.prepare()
    point, target = joint.data.new_full((joint.layout.size,), 0.1), Target(joint)
    launch = target.bind(point, torch.empty_like(point), point.new_empty(()))
    if any("not compiled" in note for note in target.notes):
        raise RuntimeError(target.notes)
    return launch


def _call_seconds(launch: Callable[[], None]) -> float:
    calls = max(1, round(0.02 / seconds(launch)))
    return seconds(lambda: [launch() for _ in range(calls)], 15, time.thread_time) / calls


def _step_seconds(
    model: gvassm.StateSpaceModel, q: gvassm.Approximation, windows: int, compile: bool = True
) -> float:
    """In the quickest window of a fit from `q`, with all the loop's own work."""
    options = Options(steps=windows * WINDOW, seed=0, progress=False)
    with timed_windows(time.thread_time) as times:
        optimise(Target(joint_of(model), compile), copy.deepcopy(q), options)
    return min(times) / WINDOW


def _ours(source: str, name: str) -> tuple[float, float, float, float]:
    """In a fresh process: the seconds to get ready, of a gradient, of a step, and of an eager step."""
    torch.set_num_threads(1)
    model = runpy.run_path(source)["load"](name)[0]
    began = time.process_time()
    launch = _bound(model)
    ready, q = time.process_time() - began, FAMILY.build(model)
    return (
        ready,
        _call_seconds(launch),
        _step_seconds(model, q, 20),
        _step_seconds(model, q, 4, compile=False),
    )


def gallery(args: argparse.Namespace) -> None:
    source, ratios = _source(args), []
    printed = subprocess.check_output([sys.executable, HERE / "jax_twin.py", source], text=True)
    for name, line in zip(runpy.run_path(source)["MODELS"], printed.splitlines(), strict=True):
        ready, gradient, step, eager = _in_a_fresh_process(_ours, source, name)
        nuts, theirs = map(float, line.split())
        ratios.append(gradient / theirs)
        report(
            f"{name}: value and gradient",
            f"{1e6 * gradient:.1f} us, {ratios[-1]:.2f} x JAX's {1e6 * theirs:.1f} us",
        )
        report(f"{name}: a step", f"{1e6 * step:.0f} us, {step / theirs:.1f} x JAX's gradient")
        report(f"{name}: a step with compile=False", f"{1e6 * eager:,.0f} us, {eager / step:.1f} x that")
        report(f"{name}: getting ready", f"{ready:.2f} s; NumPyro compiles NUTS in {nuts:.2f} s")
    report("value and gradient, geometric mean", f"{statistics.geometric_mean(ratios):.2f} x JAX's")


def diffusion(args: argparse.Namespace) -> None:
    for panel in (panels.flu(args.data), panels.flu(args.data, 236, 180)):
        launches = _bound(PoissonDiffusion(*panel)), _bound(panels.PlainTorchDiffusion(*panel))
        kernel, plain = np.min([list(map(_call_seconds, launches)) for _ in range(3)], 0)
        report(
            "flu in plain torch, {} x {}: value and gradient".format(*panel.counts.shape),
            f"{1e6 * plain:.0f} us, {plain / kernel:.2f} x its kernel's {1e6 * kernel:.0f} us",
        )


def simd(args: argparse.Namespace) -> None:
    """The flu step on each instruction set. The baseline always has the whole processor."""
    model, before = PoissonDiffusion(*panels.flu(args.data)), native.instruction_set()
    q = FAMILY.build(model)
    theirs = args.baseline and baseline_seconds(args.baseline, "flu", 4000)
    for name in native.instruction_sets():
        native.select_instruction_set(name)
        step = _step_seconds(model, q, 60)
        against = f"; the baseline's is {theirs / step:.1f} x that" if theirs else ""
        report(f"flu: a step on {name}", f"{1e6 * step:.0f} us{against}")
    native.select_instruction_set(before)


def _at_size(source: str, times: int) -> tuple[int, float, float, int]:
    """The entries, the seconds of a gradient and of a step, and the peak memory of compiling and stepping."""
    torch.set_num_threads(1)
    small, data = runpy.run_path(source)["load"]("Volatility")
    _step_seconds(small, FAMILY.build(small), 1)  # which loads the code
    model, steps = type(small)(np.tile(data["y"], (times, 1))), []
    q = FAMILY.build(model)
    peak = peak_bytes(lambda: steps.append(_step_seconds(model, q, max(2, 20 // times))))
    return model.observations.numel(), _call_seconds(_bound(model)), steps[0], peak


def growth(args: argparse.Namespace) -> None:
    for times in (1, 10, 100):
        entries, gradient, step, peak = _in_a_fresh_process(_at_size, _source(args), times)
        each = f"gradient {1e9 * gradient / entries:.1f} ns, step {1e9 * step / entries:.0f} ns"
        report(f"Volatility, {times} times as long: an entry", f"{each}, peak {peak / entries:.0f} B")


PARTS = {part.__name__: part for part in (gallery, diffusion, simd, growth)}
