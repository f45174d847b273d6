"""Ways of timing that the speed benchmarks share."""

import os
import shlex
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch

import gvassm
from gvassm._inference.variational.run import Run


def seconds(
    work: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The shortest of several runs, since interference only ever adds time."""
    times = []
    for _ in range(repeats):
        began = clock()
        work()
        times.append(clock() - began)
    return min(times)


def fit_quietly(model: gvassm.StateSpaceModel, seed: int = 0, **options: Any) -> gvassm.Posterior:
    with warnings.catch_warnings(action="ignore", category=gvassm.ConvergenceWarning):
        return gvassm.fit(model, seed=seed, progress=False, **options)


def step_seconds(model: gvassm.StateSpaceModel, steps: int, repeats: int = 3, **options: Any) -> float:
    """A step of the public fit(), with all the loop's own work: what `steps` more of them add to a fit."""

    def fit(count: int) -> float:
        return seconds(lambda: fit_quietly(model, steps=count, **options), repeats)

    fit_quietly(model, steps=1, **options)
    return (fit(steps + 1) - fit(1)) / steps


@contextmanager
def timed_windows(clock: Callable[[], float] = time.perf_counter) -> Iterator[list[float]]:
    """Gives a list, which gains the seconds of each window of steps that a fit keeps."""
    advance, times = Run.advance, []

    def timed(run: Run) -> bool:
        began = clock()
        if sound := advance(run):
            times.append(clock() - began)
        return sound

    with mock.patch.object(Run, "advance", timed):
        yield times


def window_step_seconds(model: gvassm.StateSpaceModel, steps: int) -> float:
    """A step, timed inside one fit. On a large panel, the start's time varies too much to be subtracted."""
    with timed_windows() as times:
        fit_quietly(model, steps=steps)
    return sum(times) / steps


def baseline_seconds(command: str, case: str, steps: int) -> float:
    """A step of a command that prints its microseconds a step last."""
    words = shlex.split(command.format(case=case, steps=steps))
    runs = [subprocess.run(words, check=True, capture_output=True, text=True).stdout for _ in range(2)]
    return min(1e-6 * float(printed.split()[-1]) for printed in runs)


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Keeps this thread, and whatever it starts, to this many cores."""
    allowed, threads = os.sched_getaffinity(0), torch.get_num_threads()
    os.sched_setaffinity(0, sorted(allowed)[:count])
    torch.set_num_threads(count)
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
        torch.set_num_threads(threads)


def report(what: str, figure: str) -> None:
    print(f"{what:<66} {figure}", flush=True)
