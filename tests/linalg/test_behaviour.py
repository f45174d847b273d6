"""Errors, higher derivatives, torch.func, threads and fork."""

import multiprocessing

import dense
import pytest
import torch
from torch.linalg import LinAlgError
from torch.testing import assert_close

from gvassm import linalg
from gvassm._core.backend import export, native

CASES = {
    "bidiagonal_solve": lambda r, batch: (*r.factor(batch, 3, 2), r.normal(*batch, 3, 2)),
    "tridiagonal_cholesky": lambda r, batch: r.tridiagonal(batch, 3, 2),
    "inverse_blocks": lambda r, batch: r.factor(batch, 3, 2),
    "woodbury_solve": lambda r, batch: r.woodbury(batch, 3, 4, 2, True),
    "woodbury_logdet": lambda r, batch: r.woodbury(batch, 3, 4, 2, True)[1:],
    "woodbury_log_density": lambda r, batch: r.woodbury(batch, 3, 4, 2, False),
}
every_function = pytest.mark.parametrize("name", CASES)


def case(name, batch=(), device="cpu"):
    return getattr(linalg, name), [x.clone() for x in CASES[name](dense.Random(0, device), batch)]


def scalar(function):
    def total(*inputs):
        outputs = function(*inputs)
        return sum(x.sin().sum() for x in (outputs if isinstance(outputs, tuple) else [outputs]))

    return total


@every_function
def test_finite_differences(name):
    function, inputs = case(name)
    assert torch.autograd.gradcheck(function, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("transpose", [False, True])
def test_solve_has_second_derivatives(transpose):
    function, inputs = case("bidiagonal_solve")
    assert torch.autograd.gradgradcheck(function, [*(x.requires_grad_() for x in inputs), transpose])


@pytest.mark.parametrize("name", list(CASES)[1:])
def test_other_second_derivatives_raise(name):
    function, inputs = case(name)
    leaf = inputs[0].requires_grad_()
    output = function(*inputs)
    # A constant incoming gradient beside another differentiable term is the case that passes unnoticed.
    total = (output[0] if isinstance(output, tuple) else output).sum() + leaf.pow(3).sum()
    (gradient,) = torch.autograd.grad(total, leaf, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()


@every_function
def test_torch_func(name):
    function, inputs = case(name, (3,))
    gradient = torch.func.grad(scalar(function), tuple(range(len(inputs))))
    looped = [gradient(*(x[i] for x in inputs)) for i in range(3)]
    assert_close(torch.vmap(gradient)(*inputs), tuple(map(torch.stack, zip(*looped, strict=True))))

    first = [x[0] for x in inputs]
    assert_close(
        torch.func.jacrev(function)(*first),
        torch.autograd.functional.jacobian(lambda x: function(x, *first[1:]), first[0]),
    )
    # One argument mapped along an inner dimension, the others with a batch of their own.
    mapped = torch.vmap(lambda x: scalar(function)(x, *(y[:1] for y in inputs[1:])), in_dims=1)
    repeated = torch.stack([first[0], first[0]], 1)
    assert_close(mapped(repeated), scalar(function)(*first).expand(2))


@every_function
def test_empty_batch_and_meta_device(name):
    function, inputs = case(name, (2,))
    assert scalar(function)(*(x[:0] for x in inputs)) == 0
    leaves = [x.to("meta").requires_grad_() for x in inputs]
    assert all(x.is_meta for x in torch.autograd.grad(scalar(function)(*leaves), leaves))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@every_function
def test_non_finite_input_is_located(backend, name, bad):
    for position in range(len(case(name)[1])):
        function, inputs = case(name, device=backend)
        place = (1, *[0] * (inputs[position].ndim - 1))
        inputs[position][place] = bad
        with pytest.raises(ValueError, match=rf"\w+\[{', '.join(map(str, place))}\] is (nan|inf), .* finite"):
            function(*inputs)


@every_function
def test_a_nan_gradient_passes_through(name):
    function, inputs = case(name)
    (scalar(function)(inputs[0].requires_grad_(), *inputs[1:]) * torch.nan).backward()
    assert inputs[0].grad.isnan().any()


def test_numerical_failures_name_the_place(backend):
    diag, sub = (x.clone() for x in dense.Random(0, backend).tridiagonal((2,), 5, 3))
    diag[1, 3] *= -1
    with pytest.raises(LinAlgError, match=r"not positive definite at time block 3 of batch member \[1\]"):
        linalg.tridiagonal_cholesky(diag, sub)
    with pytest.raises(ValueError, match=r"diag\[0, 0, 1\] .* symmetric"):
        linalg.tridiagonal_cholesky(diag[0].tril(), sub[0])
    diag[0, 2, 1, 1] = 0
    with pytest.raises(LinAlgError, match=r"singular: diag\[0, 2, 1, 1\] is zero"):
        linalg.bidiagonal_solve(diag, sub, diag[..., 0])
    function, inputs = case("woodbury_solve", device=backend)
    inputs[4][2, 3] *= -1
    with pytest.raises(ValueError, match=r"scale\[2, 3\] .* positive"):
        function(*inputs)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d, s, r: (d, s, r[:2]), ValueError, r"rhs must have shape \(..., T, q\) with T = 3, q = 2"),
        (lambda d, s, r: (d, d, r), ValueError, "sub must have shape"),
        (lambda d, s, r: (d[..., :1], s, r), ValueError, "diag must have shape"),
        (lambda d, s, r: (d[0], s, r), ValueError, "diag must have shape"),
        (lambda d, s, r: (d[:0], s, r), ValueError, "T must be at least 1"),
        (lambda d, s, r: (d, s.float(), r), TypeError, "sub has dtype torch.float32"),
        (lambda d, s, r: (d.half(), s, r), TypeError, "diag must be float32 or float64"),
        (lambda d, s, r: (d, s, r.numpy()), TypeError, "rhs must be a tensor"),
        (lambda d, s, r: (d, s, r.to_sparse()), TypeError, "rhs must be a dense"),
        (lambda d, s, r: (d, s, r.to("meta")), ValueError, "rhs is on device meta"),
        (lambda d, s, r: (d.expand(2, 3, 2, 2), s, r.expand(3, 3, 2)), ValueError, "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        linalg.bidiagonal_solve(*change(*case("bidiagonal_solve")[1]))


def test_the_extension_itself_refuses_bad_buffers():
    diag, sub, rhs = case("bidiagonal_solve", (1,))[1]
    failed, workspace = torch.zeros(1, dtype=torch.int64), diag.new_zeros(1000)
    good = [diag, sub, rhs, rhs.clone(), failed, workspace]

    def call(tensors):
        capsules = [export(x) if isinstance(x, torch.Tensor) else x for x in tensors]
        native.bidiagonal_solve((1, 0), *capsules[:3], False, *capsules[3:])

    call(good)
    for position, tensor in enumerate(good):
        for bad in (None, tensor[..., :0], tensor.to(torch.int8), tensor[None], tensor.sum()):
            with pytest.raises((TypeError, ValueError)):
                call([*good[:position], bad, *good[position + 1 :]])
    with pytest.raises(ValueError, match="diag is not contiguous"):
        call([diag.mT, *good[1:]])


def large_solve(threads):
    inputs = dense.Random(0).woodbury((), 300, 250, 3, True)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        return linalg.woodbury_solve(*inputs)
    finally:
        torch.set_num_threads(before)


def test_threads_do_not_change_the_result():
    assert torch.equal(large_solve(1), large_solve(3))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threaded_kernels_survive_fork():
    noise = torch.empty(1_000_000)
    native.noise((2, 0), export(noise), 1, 0)
    expected = noise.numpy().copy()

    def in_child():
        noise.numpy().fill(0)
        native.noise((2, 0), export(noise), 1, 0)
        raise SystemExit(int((noise.numpy() != expected).any()))

    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
