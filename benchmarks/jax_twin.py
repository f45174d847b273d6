"""Times a three-method model's own source on JAX:  python jax_twin.py MODELS.py NAME

It prints the seconds that NumPyro takes to compile NUTS, and the seconds of a compiled value and gradient.
The file is run with JAX and NumPyro in place of torch, so it must keep to what they have in common.
"""

import runpy
import sys
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model

jax.config.update("jax_enable_x64", True)

TURNS, CALLS = 7, 1000


class Twin:
    """Takes the place of StateSpaceModel. Calling it runs the model as a NumPyro program."""

    def __init__(self, data, state_dim, priors):
        self.data, self.shape, self.priors = jnp.asarray(data), (len(data), state_dim), priors

    def __call__(self):
        params = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
        flat = numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), self.shape)
        state, rows = numpyro.sample("state", flat), jnp.arange(len(self.data))
        for name, distribution, value in [
            ("initial", self.initial(params), state[0]),
            ("transition", self.transition(state[:-1], params, rows[1:]), state[1:]),
            ("observation", self.observation(state, params, rows), self.data),
        ]:
            numpyro.factor(name, distribution.log_prob(value).sum())


def twin(path: str, name: str) -> Twin:
    names = {"as_tensor": jnp.asarray, "cat": jnp.concatenate, "Tensor": type("Tensor", (), {})}
    sys.modules["torch"] = SimpleNamespace(**vars(jnp) | names)
    sys.modules["torch.distributions"] = numpyro.distributions
    sys.modules["gvassm"] = SimpleNamespace(StateSpaceModel=Twin)
    return runpy.run_path(path)["load"](name)[0]


def main(path: str, name: str) -> None:
    numpyro.enable_validation(False)
    model, key = twin(path, name), jax.random.PRNGKey(0)
    start = init_to_value(values={"state": jnp.full(model.shape, 0.1)})
    prepared = initialize_model(key, model, init_strategy=start)
    potential, point = prepared.potential_fn, prepared.param_info.z

    # Two iterations of two leapfrog steps take no time beside compiling them.
    sampler = NUTS(potential_fn=potential, max_tree_depth=1)
    chain = MCMC(sampler, num_warmup=1, num_samples=1, progress_bar=False)
    began = time.process_time()
    chain.run(key, init_params=point)
    jax.block_until_ready(chain.get_samples())
    compiling = time.process_time() - began

    def nudge(carried, _):
        """Each call depends on the last, or the compiler would make only one."""
        value, slope = jax.value_and_grad(potential)(carried[0])
        return (jax.tree.map(lambda x, g: x - 1e-30 * g, carried[0], slope), carried[1] + value), None

    calls, times = jax.jit(lambda x: jax.lax.scan(nudge, (x, 0.0), length=CALLS)[0]), []
    for _ in range(TURNS + 1):
        began = time.process_time()
        jax.block_until_ready(calls(point))
        times.append(time.process_time() - began)
    print(compiling, min(times) / CALLS)


if __name__ == "__main__":
    main(*sys.argv[1:])
