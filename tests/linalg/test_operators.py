"""The functions as registered operators: opcheck, torch.compile and torch.export."""

import io
import subprocess
import sys

import dense
import pytest
import torch
from torch.testing import assert_close

from gvassm import linalg


def arguments(times=3, batch=()):
    """Some inputs have the batch and some broadcast."""
    random = dense.Random(0)
    residual, *sigma = random.woodbury((), times, 4, 2, True)
    batched = random.normal(*batch, times, 4)
    return {
        "bidiagonal_solve": (*random.factor((), times, 2), random.normal(*batch, times, 2), True),
        "tridiagonal_cholesky": random.tridiagonal(batch, times, 2),
        "inverse_blocks": random.factor(batch, times, 2),
        "woodbury_solve": (batched, *sigma),
        "woodbury_logdet": (*sigma[:-1], None),
        "woodbury_log_density": (residual, *sigma),
    }


def leaves(given):
    return tuple(x.clone().requires_grad_() if isinstance(x, torch.Tensor) else x for x in given)


class Everything(torch.nn.Module):
    def forward(self, diag, sub, residual, loadings, scale):
        factor = linalg.tridiagonal_cholesky(diag, sub)
        sigma = loadings, *factor, scale
        return (
            linalg.bidiagonal_solve(*factor, residual @ loadings).sin().sum()
            + linalg.inverse_blocks(*factor)[1].sum()
            + linalg.woodbury_solve(residual, *sigma).sin().sum()
            + linalg.woodbury_logdet(*sigma)
            + linalg.woodbury_log_density(residual, *sigma, scale[1:] / 3)
        )


def inputs_of_everything(times):
    random = dense.Random(times)
    residual, loadings, _, _, scale, _ = random.woodbury((), times, 4, 2, True)
    return leaves((*random.tridiagonal((), times, 2), residual, loadings, scale))


def assert_same_as_eager(function, times):
    inputs = inputs_of_everything(times)
    found, expected = function(*inputs), Everything()(*inputs)
    assert_close(found, expected)
    assert_close(torch.autograd.grad(found, inputs), torch.autograd.grad(expected, inputs))


# Without an autograd rule, torch only warns, and opcheck passes.
@pytest.mark.filterwarnings("error:.*an autograd kernel was not registered")
@pytest.mark.parametrize("name", arguments())
def test_opcheck(name):
    # Its test with dynamic shapes takes seconds for the longer backward passes. The next test covers those.
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    checks.append("test_aot_dispatch_static" if "woodbury" in name else "test_aot_dispatch_dynamic")
    given = leaves(arguments(batch=(2,))[name])
    assert set(torch.library.opcheck(getattr(torch.ops.gvassm, name), given, test_utils=checks)) == set(
        checks
    )


def test_a_whole_graph_compiles_and_still_raises_on_a_breakdown():
    compiled = torch.compile(Everything(), fullgraph=True, backend="aot_eager")
    assert_same_as_eager(compiled, 5)
    diag, *rest = inputs_of_everything(5)
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite at time block 0"):
        compiled((-diag).detach().requires_grad_(), *rest)


def test_an_exported_program_has_one_node_a_call_and_serves_any_length():
    shorter = torch.export.Dim("shorter", min=3)
    lengths = [{0: shorter + 1}, {0: shorter}, {0: shorter + 1}, None, {0: shorter + 1}]
    program, file = (
        torch.export.export(Everything(), inputs_of_everything(5), dynamic_shapes=lengths),
        io.BytesIO(),
    )
    called = [str(node.target) for node in program.graph.nodes if str(node.target).startswith("gvassm")]
    assert sorted(called) == sorted(f"gvassm.{name}.default" for name in arguments())
    torch.export.save(program, file)
    assert_same_as_eager(torch.export.load(file).module(), 9)


@pytest.mark.filterwarnings("ignore:Dynamo")
def test_torch_func_still_works_inside_a_compiled_function():
    diag, sub, rhs, _ = arguments(batch=(2,))["bidiagonal_solve"]
    slopes = torch.vmap(torch.func.grad(lambda x: linalg.bidiagonal_solve(diag, sub, x).sin().sum()))
    try:
        assert_close(torch.compile(slopes, backend="aot_eager")(rhs), slopes(rhs))
    finally:
        torch.compiler.reset()  # torch remembers the broken graph, and would skip the function in later tests


def test_neither_importing_nor_calling_loads_torchs_compiler():
    program = (
        "import sys, torch, gvassm; x = torch.ones(1, 1, 1);"
        "torch.ops.gvassm.inverse_blocks(x, x[:0]); gvassm.linalg.inverse_blocks(x, x[:0]);"
        "assert not {'torch._dynamo', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
