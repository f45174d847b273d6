"""Other ways to run a model's value and gradient:  python candidates.py MODELS.py NAME...

docs/compiler.md has the figures. Inductor needs a C++ compiler, and is given an empty cache.
"""

import os
import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import torch
from timing import report, seconds

from gvassm._modeling.distributions import unvalidated
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target


def candidates(model: torch.nn.Module) -> dict[str, Callable[[], Callable]]:
    """For each, a function that gets ready and returns the call to time."""
    from torch.fx.experimental.proxy_tensor import make_fx

    joint = joint_of(model)
    joint.prepare()
    point = joint.data.new_full((joint.layout.size,), 0.1)
    both = torch.func.grad_and_value(lambda x: joint.log_density(joint.layout.split(x)))

    def eager() -> Callable:
        leaves = {name: x.clone().requires_grad_() for name, x in joint.layout.split(point).items()}
        return lambda: torch.autograd.grad(joint.log_density(leaves), list(leaves.values()))

    def traced(finish: Callable) -> Callable:
        function = finish(make_fx(both)(point))
        return lambda: function(point)

    return {
        "plain torch": eager,
        "gvassm": lambda: Target(joint).bind(point, torch.empty_like(point), point.new_empty(())),
        "make_fx": lambda: traced(lambda graph: graph),
        "make_fx, then TorchScript": lambda: traced(lambda graph: torch.jit.trace(graph, point)),
        "make_fx, then Inductor": lambda: traced(torch.compile),
    }


def main(path: str, *names: str) -> None:
    torch.set_num_threads(1)
    for name in names:
        for label, prepare in candidates(runpy.run_path(path)["load"](name)[0]).items():
            began = time.process_time() + sum(os.times()[2:4])
            call = prepare()
            seconds(call, 3)  # TorchScript optimises during its first calls.
            ready = time.process_time() + sum(os.times()[2:4]) - began
            report(f"{name}: {label}", f"{1e6 * seconds(call, 300):,.0f} us, after {ready:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache, unvalidated(), warnings.catch_warnings(action="ignore"):
        os.environ |= {"TORCHINDUCTOR_CACHE_DIR": cache, "TORCHINDUCTOR_COMPILE_THREADS": "1"}
        main(*sys.argv[1:])
