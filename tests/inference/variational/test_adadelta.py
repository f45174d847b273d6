import copy

import dense
import pytest
import torch
from torch.testing import assert_close

from gvassm import FusedAdadelta


def descend(optimizer, seed, steps=20):
    for step in range(steps):
        for x in optimizer.param_groups[0]["params"]:
            x.grad = 10.0 ** (step % 7 - 4) * dense.Random(seed + step, x.device, x.dtype).normal(*x.shape)
        optimizer.step()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "settings", [{}, {"lr": 0.3, "rho": 0.8, "eps": 1e-3, "weight_decay": 0.1, "maximize": True}]
)
def test_equals_torch_and_shares_its_state_dict(backend, dtype, settings):
    random = dense.Random(0, backend, dtype)
    ours = [random.normal(*shape).requires_grad_() for shape in [(), (5,), (3, 37)]]
    theirs = copy.deepcopy(ours)
    optimizers = FusedAdadelta(ours, **settings), torch.optim.Adadelta(theirs, **settings)
    tolerance = dict.fromkeys(["rtol", "atol"], 100 * torch.finfo(dtype).eps)
    for seed in (0, 100):
        for optimizer in optimizers:
            descend(optimizer, seed)
        assert_close(ours, theirs, **tolerance)
        one, other = (copy.deepcopy(optimizer.state_dict()) for optimizer in optimizers)
        assert one["param_groups"] == other["param_groups"]
        assert_close(one["state"], other["state"], **tolerance)
        optimizers[0].load_state_dict(other)
        optimizers[1].load_state_dict(one)


def test_strided_parameters_fall_back_to_torch_and_hooks_run_once():
    ours = [dense.Random(0).normal(4, 3).T.requires_grad_()]
    theirs, calls = copy.deepcopy(ours), []
    descend(torch.optim.Adadelta(theirs), 0)
    fused = FusedAdadelta(ours)
    fused.register_step_post_hook(lambda *_: calls.append(1))
    descend(fused, 0)
    assert_close(ours, theirs)
    assert len(calls) == 20
