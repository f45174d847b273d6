"""Times three-method models' own source on JAX:  python jax_twin.py MODELS.py

For each it prints the seconds that NumPyro takes to compile NUTS, and those of a gradient.
The file is run with JAX and NumPyro in place of torch, so it must keep to what they have in common.
"""

import runpy
import sys
import time
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpyro
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy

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


def twins(path: str) -> list[Twin]:
    names = {"as_tensor": jnp.asarray, "cat": jnp.concatenate, "Tensor": type("Tensor", (), {})}
    sys.modules["torch"] = SimpleNamespace(**vars(jnp) | names)
    sys.modules["torch.distributions"] = numpyro.distributions
    sys.modules["gvassm"] = SimpleNamespace(StateSpaceModel=Twin)
    source = runpy.run_path(path)
    return [source["load"](name)[0] for name in source["MODELS"]]


def timed(model: Twin) -> tuple[float, float]:
    point = {name: jnp.full(prior.shape(), 0.1) for name, prior in model.priors.items()}
    point["state"] = jnp.full(model.shape, 0.1)
    potential = partial(potential_energy, model, (), {})

    # One transition alone, without the set-up that MCMC.run adds, so this is the least that NumPyro takes.
    initialise, transition = hmc(potential, algo="NUTS")
    state = jax.eval_shape(lambda x: initialise(x, 500, rng_key=jax.random.PRNGKey(0)), point)
    began = time.process_time()
    jax.jit(transition).lower(state).compile()
    compiling = time.process_time() - began

    # The gradient alone, which lets XLA drop the work that only the value needs. Each call depends on the
    # last, or it would make only one.
    def moved(_, x):
        return jax.tree.map(lambda entry, slope: entry - 1e-30 * slope, x, jax.grad(potential)(x))

    calls, times = jax.jit(partial(jax.lax.fori_loop, 0, CALLS, moved)), []
    for _ in range(TURNS + 1):
        began = time.process_time()
        jax.block_until_ready(calls(point))
        times.append(time.process_time() - began)
    return compiling, min(times) / CALLS


if __name__ == "__main__":
    numpyro.enable_validation(False)
    for model in twins(sys.argv[1]):
        print(*timed(model))
