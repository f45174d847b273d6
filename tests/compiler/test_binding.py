"""What `bind` promises beyond arithmetic: eager wherever compiling could differ, and safe use of buffers."""

import itertools
import linecache
import random
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

from gvassm._compiler import bind, gradients, lowering, tangents
from gvassm._core.backend import export, native

CALLS = 0


def numbers(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def bound_gradient(density, x, compile=True):
    def function(leaf):
        value = density(leaf).sum()
        return value, *gradients(value, [leaf])

    outputs = [x.new_zeros(()), torch.zeros_like(x)]
    return bind(function, [x], outputs, compile), outputs


def named_line(bound):
    path, line = re.match(r"(.*), line (\d+)", bound.fallback).groups()
    return linecache.getline(path, int(line))


class Halved(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x

    @staticmethod
    def backward(context, slope):
        return slope.clamp(-1e6, 1e6)


def branching(x):
    if x.max() > 50:  # the cause
        return -x
    return x * x


def catching(x):
    try:
        shift = float(x.detach()[0] > 50)  # the cause
    except Exception:
        shift = 0.0
    return x + shift


def retrying(x):
    try:
        return torch.linalg.cholesky((50 - x).diag())  # the cause
    except torch.linalg.LinAlgError:
        return x


def hooked(x):
    y = 2 * x
    y.register_hook(lambda slope: slope.clamp(-1e6, 1e6))  # the cause
    return y


def clipped_unseen(x):
    y = 2 * x
    y.data.clamp_(max=50)  # the cause
    return y


VALUE_DEPENDENT = {
    "branch": branching,
    "caught": catching,
    "retry": retrying,
    "hook": hooked,
    "data": clipped_unseen,
    "item": lambda x: x * max(50, x[0].item()),  # the cause
    "tolist": lambda x: x * max(50, *x.tolist()),  # the cause
    "numpy": lambda x: x * max(50, np.sum(x.detach().numpy())),  # the cause
    "asarray": lambda x: x * max(50, np.asarray(x.detach())[0]),  # the cause
    "list": lambda x: x * torch.tensor([x[0].detach(), 50.0]).max(),  # the cause
    "mask": lambda x: x[x < 50],  # the cause
    "index": lambda x: x[(x > 50).long()],  # the cause
    "unknown": lambda x: torch.special.i0(x / 9),  # the cause
    "positions": lambda x: x.max(0).values,  # the cause
    "function": lambda x: Halved.apply(x) ** 4,  # the cause
    "unchecked": lambda x: torch.linalg.cholesky_ex(x.exp().diag()).L,  # the cause
}


@pytest.mark.parametrize("name", VALUE_DEPENDENT)
def test_what_cannot_be_compiled_runs_eagerly_and_its_line_is_named(name):
    x, density = numbers(4), VALUE_DEPENDENT[name]
    bound, (value, slope) = bound_gradient(density, x)
    assert "the cause" in named_line(bound)
    x[0] = 100
    bound()
    leaf = x.clone().requires_grad_()
    (expected := density(leaf).sum()).backward()
    assert value == expected
    assert slope.equal(leaf.grad)


class Counting:
    calls = 0

    def __init__(self):
        self.seen, self.tensor, self.array = [], torch.zeros(()), np.zeros(1)
        self.counter, self.generator = itertools.count(), np.random.default_rng(0)

    def attribute(self, x):
        self.calls += 1  # the cause
        return x

    def of_the_class(self, x):
        Counting.calls += 1  # the cause
        return x

    def in_a_list(self, x):
        self.seen.append(1)  # the cause
        return x

    def in_a_tensor(self, x):
        self.tensor += 1  # the cause
        return x

    def in_an_array(self, x):
        self.array[0] += 1  # the cause
        return x

    def in_a_global(self, x):
        global CALLS
        CALLS += 1  # the cause
        return x

    def by_an_iterator(self, x):
        return x * (next(self.counter) < 1000)  # the cause

    def torch_random(self, x):
        return x * (torch.rand(()) < 0.9999)  # the cause

    def numpy_random(self, x):
        return x * (self.generator.random() < 0.9999)  # the cause

    def python_random(self, x):
        return x * (random.random() < 0.9999)  # the cause


@pytest.mark.parametrize("name", [name for name in vars(Counting) if name[0] != "_" and name != "calls"])
def test_a_side_effect_is_noticed_and_undone(name):
    model = Counting()
    bound, _ = bound_gradient(getattr(model, name), numbers(3))
    assert "the cause" in named_line(bound)
    assert (model.calls, model.seen, model.tensor, model.array[0], CALLS) == (0, [], 0, 0, 0)


def test_a_cache_of_constants_is_compiled_but_one_of_inputs_is_not():
    cache = {}
    assert bound_gradient(lambda x: x * cache.setdefault("k", torch.ones(3)), numbers(3))[0].fallback is None
    assert (
        "changes" in bound_gradient(lambda x: x * cache.setdefault("x", x.detach()), numbers(3))[0].fallback
    )


def test_a_buffer_read_behind_the_leaves_is_not_taken_for_a_constant():
    x = numbers(3)
    assert "changes between calls" in bound_gradient(lambda leaf: leaf * x[0], x)[0].fallback


def test_a_wrong_rule_is_caught_by_the_check(monkeypatch):
    monkeypatch.setitem(lowering.RULES, "sin", lambda x: x * 1.0)
    assert "another result" in bound_gradient(torch.sin, numbers(3))[0].fallback


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "density",
    [
        lambda x: torch.linalg.cholesky(x.diag()),
        lambda x: (x + 1).diag().inverse(),
        lambda x: Normal(0.0, x.abs() * x, True).mean + x,
    ],
    ids=["cholesky", "inverse", "validation"],
)
def test_a_breakdown_gives_nan_and_leaves_no_mark(density, compile):
    x = numbers(3).exp()
    bound, outputs = bound_gradient(density, x, compile)
    assert (bound.fallback is None) == compile
    for sign in (-1, 1):
        x[1] = sign
        bound()
        assert [bool(output.isnan().all()) for output in outputs] == [sign < 0] * 2


@pytest.mark.parametrize("compile", [True, False])
def test_a_new_leaf_has_derivatives_of_its_own(compile):
    def function(x):
        twin = x.detach().requires_grad_()
        (slope,) = gradients((twin**3 * x).sum(), [twin])
        return slope, *tangents([slope, x.sin(), torch.ones(3)], twin, torch.eye(3).double())

    x, outputs = numbers(3), [torch.ones(shape).double() for shape in [3, (3, 3), (3, 3), (3, 3)]]
    bound = bind(function, [x], outputs, compile)
    assert (bound.fallback is None) == compile
    bound()
    torch.testing.assert_close(outputs, [3 * x**3, (6 * x**2).diag(), *torch.zeros(2, 3, 3).double()])


def test_parameters_are_read_afresh_and_left_as_they_were():
    layer, x, slope = nn.Linear(3, 1).double(), numbers(5, 3), numbers(1, 3)
    before = layer.weight.data_ptr(), layer.weight.tolist()
    bound = bind(lambda w: gradients(layer(x).square().sum(), [w]), [layer.weight], [slope])
    assert bound.fallback is None
    assert (layer.weight.data_ptr(), layer.weight.tolist()) == before
    layer.weight.data += 1
    bound()
    torch.testing.assert_close(slope, 2 * layer(x).detach().T @ x)


def test_float32_buffers_and_an_output_that_is_an_input():
    for dtype in (torch.float32, torch.float64):
        x = numbers(50, dtype=dtype)
        expected, bound = x.flip(0) + x.exp(), bind(lambda x: [x.flip(0) + x.exp()], [x], [x])
        assert bound.fallback is None
        bound()
        torch.testing.assert_close(x, expected)


def panel_density(x):
    near = torch.arange(x.shape[1]).roll(1)
    return ((x[1:] - x[:-1, near] * x[0]) ** 2).sum() + (x.exp().sum(0) ** 2).sum() + x[2:] * x[:-2]


@pytest.mark.parametrize("shape", [(30_000, 7), (40, 5000)])
def test_a_large_panel_gives_the_same_bits_on_any_number_of_threads(shape):
    x, before = numbers(*shape), torch.get_num_threads()
    bound, outputs = bound_gradient(lambda x: panel_density(x).mean(), x)
    assert bound.fallback is None
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append([torch.zeros_like(output) for output in outputs])
            bound.rebind([x], results[-1])()
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)
    eager, expected = bound_gradient(lambda x: panel_density(x).mean(), x, compile=False)
    eager()
    torch.testing.assert_close(results[0], expected, rtol=1e-9, atol=1e-9)


def test_rebound_copies_run_at_once():
    bound, _ = bound_gradient(lambda x: x.cumsum(0).sin(), numbers(2000))

    def total(shift):
        x, outputs = numbers(2000) + shift, [numbers(), numbers(2000)]
        own = bound.rebind([x], outputs)
        for _ in range(50):
            own()
        torch.testing.assert_close(outputs[0], x.cumsum(0).sin().sum())

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(total, range(3)))
    with pytest.raises(ValueError, match="shapes"):
        bound.rebind([numbers(3)], [numbers(), numbers(3)])


def test_a_program_refuses_an_index_out_of_range_and_a_buffer_of_another_size():
    def table(*offsets):
        return np.array(offsets, np.int64).tobytes()

    def gather(*columns):
        accesses = [(2, table(0), table(0), table(*columns)), (3, table(0), table(0), table(0, 1))]
        code = [("load", 0, 0, 0, 0, 1.0), ("store", 1, 0, 0, 0, 1.0)]
        return native.Program([("loop", accesses, code, table(0, 2), False, 1.0)], 0, b"", table(3), table(2))

    x, out = numbers(3), numbers(2)
    gather(2, 0).bind((1, 0), (export(x), export(out)))()
    assert out.equal(x[[2, 0]])
    for columns in [(3, 0), (0, -1), (2**62, 0)]:
        with pytest.raises(ValueError, match="out of range"):
            gather(*columns)
    with pytest.raises(ValueError, match="shape"):
        gather(2, 0).bind((1, 0), (export(out), export(out)))


def test_getting_ready_imports_neither_torchs_own_compiler_nor_sympy():
    """Each takes longer than a small fit."""
    code = (
        "import sys, torch; from gvassm._compiler import bind, tangents; x = torch.ones(3);"
        "from gvassm._inference.variational.adadelta import FusedAdadelta; FusedAdadelta([x]);"
        "assert not bind(lambda x: tangents([x.exp()], x, torch.eye(3)), [x], [torch.eye(3)]).fallback;"
        "assert not {'torch._dynamo', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
