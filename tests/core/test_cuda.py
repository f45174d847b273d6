"""The check that a device's kernels must pass, and what is particular to CUDA.

The `backend` and `device` fixtures run the other files' value, gradient and fit tests on a GPU.
"""

import warnings
from types import SimpleNamespace

import cases
import dense
import pytest
import torch
from stand_in import StandIn
from torch.testing import assert_close
from torch.utils.dlpack import from_dlpack

from gvassm import build_info, linalg
from gvassm._core import backend as _backend
from gvassm._core.backend import export, has_kernels, native
from gvassm._core.random import noise_source
from gvassm._family.kernel import CompiledKernel
from gvassm._inference import self_check

needs_cuda_build = pytest.mark.skipif(not build_info()["cuda"], reason="built without the CUDA kernels")


@pytest.fixture
def untried_cpu(monkeypatch):
    """Has the CPU stand in for a device whose kernels have yet to be checked."""
    monkeypatch.setattr(_backend, "_COMPILED_DEVICES", set())
    monkeypatch.setattr(_backend, "_CHECKED_DEVICES", {"cpu"})
    monkeypatch.setattr(_backend, "_faults", {})


def spoil(monkeypatch, name, position, change, dtype=torch.float64):
    """Replaces a kernel by one that goes on to change an entry of its argument at `position`."""
    kernel = getattr(native, name)

    def faulty(*arguments):
        if not _backend._override.kernels and name == "noise":
            return kernel(*arguments)  # the CPU's noise is the reference, and must stay right
        output = from_dlpack(arguments[position])
        kernel(*arguments[:position], export(output), *arguments[position + 1 :])
        if output.dtype == dtype:
            output.view(-1)[-1] += change

    monkeypatch.setattr(native, name, faulty)


@pytest.mark.filterwarnings("error")
def test_sound_kernels_are_checked_once_and_then_used(untried_cpu, monkeypatch):
    calls, solve, state = [], native.bidiagonal_solve, torch.get_rng_state()
    monkeypatch.setattr(native, "bidiagonal_solve", lambda *arguments: calls.append(solve(*arguments)))
    assert has_kernels(torch.zeros(1))
    assert torch.equal(state, torch.get_rng_state())
    assert calls
    calls.clear()
    random = dense.Random(0)
    linalg.bidiagonal_solve(*random.factor((), 3, 2), random.normal(3, 2))
    assert len(calls) == 1


@pytest.mark.filterwarnings("error")
def test_the_check_is_untouched_by_the_callers_modes(untried_cpu):
    random = dense.Random(0)
    factor, rhs = random.factor((), 3, 2), random.normal(4, 3, 2)
    # Made outside the modes, since torch 2.6's first vmap imports modules that fail on the meta device.
    solve_each = torch.vmap(lambda x: linalg.bidiagonal_solve(*factor, x))
    with torch.no_grad(), torch.device("meta"):
        mapped = solve_each(rhs)
    assert _backend._faults == {torch.device("cpu"): None}
    assert_close(mapped, linalg.bidiagonal_solve(*factor, rhs))


@pytest.mark.parametrize(
    ("name", "position", "change", "dtype"),
    [
        ("bidiagonal_solve", 5, torch.nan, torch.float64),
        ("tridiagonal_cholesky", 4, 1e-6, torch.float64),
        ("cholesky_backward", 5, 0.1, torch.float32),
        ("inverse_blocks", 3, 1e-6, torch.float64),
        ("inverse_backward", 8, 1e-6, torch.float64),
        ("woodbury", 7, 1e-6, torch.float64),
        ("noise", 1, 1e-3, torch.float32),
    ],
)
def test_a_wrong_kernel_is_named_and_not_used(untried_cpu, monkeypatch, name, position, change, dtype):
    spoil(monkeypatch, name, position, change, dtype)
    with pytest.warns(RuntimeWarning, match=f"plain-torch code on cpu.*{name} in {dtype} differs"):
        assert not has_kernels(torch.zeros(1))


@pytest.mark.parametrize("name", ["draw", "gradient", "adadelta"])
def test_a_kernel_that_does_nothing_is_not_used(untried_cpu, monkeypatch, name):
    monkeypatch.setattr(native, name, lambda *arguments: None)
    with pytest.warns(RuntimeWarning, match=f"{name} in torch.float64 differs"):
        assert not has_kernels(torch.zeros(1))


def test_after_a_failed_launch_the_twins_answer_with_one_warning(untried_cpu, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("CUDA could not launch a kernel")

    monkeypatch.setattr(native, "bidiagonal_solve", refuse)
    diag, sub = torch.full((2, 1, 1), 2.0), torch.ones(1, 1, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert linalg.bidiagonal_solve(diag, sub, torch.tensor([[4.0], [8.0]])).tolist() == [[2.0], [3.0]]
    (warning,) = caught
    assert "could not launch" in str(warning.message)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("no kernel image is available for execution on the device", "GVASSM_CUDA_ARCHITECTURES=70"),
        ("CUDA driver version is insufficient for CUDA runtime version", "Update the driver"),
        ("the provided PTX was compiled with an unsupported toolchain.", "Update the driver"),
    ],
)
def test_the_warning_gives_the_cause_and_its_remedy(untried_cpu, monkeypatch, words, cause):
    def refuse(*arguments):
        raise RuntimeError(f"CUDA could not launch a kernel: {words}")

    monkeypatch.setattr(native, "bidiagonal_solve", refuse)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 0))
    with pytest.warns(RuntimeWarning, match=f"{words}.*{cause}"):
        assert not has_kernels(torch.zeros(1))


@pytest.mark.parametrize(("name", "cause"), [("cuda:1", "not built.*nvcc"), ("mps", "none for this kind")])
def test_a_device_with_no_kernels_says_why(monkeypatch, name, cause):
    monkeypatch.setattr(_backend, "_CHECKED_DEVICES", set())
    monkeypatch.setattr(_backend, "_faults", {})
    with pytest.warns(RuntimeWarning, match=f"{name}.*{cause}"):
        assert _backend.fault_on(torch.device(name))


def test_each_fits_notes_repeat_the_cause(untried_cpu, monkeypatch):
    model = cases.Counts(cases.counts(2, 1))
    StandIn(monkeypatch)
    monkeypatch.setitem(_backend._faults, torch.device("cpu"), "the driver is too old")
    assert any("the driver is too old" in note for note in cases.quick_fit(model, steps=1).notes)


def test_each_call_of_a_bound_kernel_looks_up_the_stream(monkeypatch):
    asked, device = [], torch.device("cuda", 1)

    def current_stream(device):
        asked.append(device)
        return SimpleNamespace(cuda_stream=2**47)

    monkeypatch.setattr(torch.cuda, "current_stream", current_stream)
    launch = _backend.context(SimpleNamespace(is_cuda=True, device=device))
    for _ in range(2):
        native.noise(launch, export(torch.empty(1)), 0, 0)
    assert asked == [device, device]


@pytest.mark.cuda
@needs_cuda_build
def test_every_gpu_passes_the_check():
    # Without this, the other GPU tests could all pass on the twins.
    for index in range(torch.cuda.device_count()):
        before = torch.cuda.current_device()
        assert self_check.find_fault(torch.device("cuda", index)) is None
        assert torch.cuda.current_device() == before


@pytest.mark.cuda
@needs_cuda_build
def test_kernels_wait_their_turn_on_the_current_stream():
    out = torch.zeros(1000, device="cuda")
    fill, side = noise_source(out, 5), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(side):
        torch.cuda._sleep(200_000_000)
        out.zero_()
        fill(1)
    side.synchronize()
    expected = torch.empty(1000)
    noise_source(expected, 5)(1)
    assert_close(out.cpu(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.cuda
@needs_cuda_build
def test_a_draw_and_its_gradient_can_be_captured_in_a_graph():
    # Capture fails on any synchronisation, raw allocation or use of the default stream.
    random = dense.Random(0, "cuda")
    structure, covariance, noise = self_check.small_family(lambda *shape, sd=1.0: sd * random.normal(*shape))
    assert has_kernels(noise)
    kernel = CompiledKernel(structure, covariance, noise)
    mean, unknowns, slope = (torch.zeros_like(covariance.log_scale) for _ in range(3))
    gradient = type(covariance)(*map(torch.zeros_like, covariance))
    launches = (
        kernel.bind_draw(mean, None, unknowns, random.normal()),
        kernel.bind_gradient(unknowns, random.normal(), False, slope, gradient, random.normal()),
    )
    for launch in launches:
        launch()
    expected, graph = slope.clone(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for launch in launches:
            launch()
    slope.zero_()
    graph.replay()
    assert torch.equal(slope, expected)
