"""Step time and memory as the panel grows, and the gain from threads and ranks."""

import gc
import multiprocessing
import os
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import panels
import torch
from timing import cores, fit_quietly, report, step_seconds, window_step_seconds

from gvassm._core.memory import return_freed_memory
from gvassm.models import PoissonDiffusion


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def peak_bytes(work: Callable[[], object]) -> int:
    """The rise in peak resident memory over some work."""
    gc.collect()
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    done = threading.Event()

    def watch() -> int:
        """The kernel's own high-water mark can miss a peak that is as small as the smallest panel's."""
        peak = 0
        while not done.wait(0.002):
            peak = max(peak, _resident("VmRSS"))
        return max(peak, _resident("VmHWM"))

    with ThreadPoolExecutor(1) as pool:
        peak, before = pool.submit(watch), _resident("VmRSS")
        try:
            work()
        finally:
            done.set()
    return peak.result() - before


def _first_and_second_peaks(panel: panels.Panel) -> tuple[int, int]:
    """A process's first fit also loads code, since torch and SciPy load theirs on first use."""
    torch.set_num_threads(1)
    first, second = (peak_bytes(lambda: fit_quietly(PoissonDiffusion(*panel), steps=110)) for _ in range(2))
    return first, second


def _processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _cases(data: Path | None) -> dict[str, panels.Panel]:
    cases = [panels.flu(data), panels.flu(data, 236, 180), panels.simulated(18, 35, 40), panels.measles(data)]
    return {"{:,} x {:,}".format(*panel.counts.shape): panel for panel in cases}


def sizes(data: Path | None) -> None:
    for shape, panel in _cases(data).items():
        entries = panel.counts.size
        steps, repeats = (150, 1) if entries > 10**5 else (10**7 // entries, 3)
        with cores(1):
            step = min(window_step_seconds(PoissonDiffusion(*panel), steps) for _ in range(repeats))
        report(f"{shape}: step time an entry", f"{1e9 * step / entries:.0f} ns")


def memory(data: Path | None) -> None:
    for shape, panel in _cases(data).items():
        with _processes(1) as pool:
            first, second = pool.submit(_first_and_second_peaks, panel).result()
        report(
            f"{shape}: peak memory an entry",
            f"{second / panel.counts.size:.0f} B, and {(first - second) / 1e6:.0f} MB more in a first fit",
        )


def threads(data: Path | None) -> None:
    """One and two threads take turns, so that a slow spell of the machine's falls on both."""
    model = PoissonDiffusion(*panels.measles(data))

    def step(count: int) -> float:
        with cores(count):
            return window_step_seconds(model, 100)

    one, two = np.transpose([(step(1), step(2)) for _ in range(5)])
    report("measles: two threads against one, shortest of five each", f"{one.min() / two.min():.2f} x")
    report("measles: the same, turn by turn", ", ".join(f"{x:.2f} x" for x in one / two))


def _ranked_step(rank: int, size: int, port: int, panel: panels.Panel) -> float:
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    return step_seconds(panels.PlainTorchDiffusion(*panel), 150, 2, draws=8, compile=False)


def ranks(data: Path | None) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    times = []
    for size in (1, 2):
        with _processes(size) as pool:
            jobs = [pool.submit(_ranked_step, rank, size, port, panels.flu(data)) for rank in range(size)]
            times.append(max(job.result() for job in jobs))
    report("flu with compile=False, 8 draws a step: two ranks against one", f"{times[0] / times[1]:.2f} x")


def gpu(data: Path | None) -> None:
    if not torch.cuda.is_available():
        report("GPU", "none here")
        return
    for name, panel, steps in (("flu", panels.flu(data), 1000), ("measles", panels.measles(data), 200)):
        on_cpu, on_gpu = (
            step_seconds(PoissonDiffusion(*panel).to(device), steps, 1) for device in ("cpu", "cuda")
        )
        report(
            f"{name}: a step on {torch.cuda.get_device_name()}",
            f"{1e6 * on_gpu:,.0f} us, {on_cpu / on_gpu:.1f} x CPU",
        )
