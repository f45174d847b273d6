"""The draw and gradient kernels, bound to buffers; their plain-torch reference; and their autograd Function.

Every draw from a dynamic-factor family goes through here, in `fit`, in `NegativeELBO` and in a posterior.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gvassm import linalg
from gvassm._core.backend import Launch, context, export, has_kernels, native, readable
from gvassm._family.gaussian import Covariance, Gaussian, Structure
from gvassm._modeling.distributions import NUMERICAL_ERRORS
from gvassm.linalg._autograd import FirstOrderOnly, Function


def _exported(tensors: Iterable[Tensor | None]) -> tuple:
    return tuple(export(tensor) for tensor in tensors)


class CompiledKernel:
    """Binds contiguous buffers, and returns functions that work on their values at the time of each call.

    `csrc/core/kernels.h` gives the arguments' shapes and meanings. The gradient belongs to the latest draw.
    """

    def __init__(self, structure: Structure, covariance: Covariance, noise: Tensor) -> None:
        fixed = structure.auxiliary_times, *_exported([structure.loading_unit, *structure.arrow[:2]])
        self._family = context(noise), fixed, _exported(covariance)
        self._noise = noise
        self._workspace = noise.new_empty(native.family_workspace(*self._family))

    def bind_draw(
        self, mean: Tensor, shift: Tensor | None, unknowns: Tensor, log_density: Tensor | None
    ) -> Launch:
        buffers = _exported([mean, shift, self._noise, unknowns, log_density, self._workspace])
        return partial(native.draw, *self._family, *buffers)

    def bind_gradient(
        self,
        unknowns_gradient: Tensor,
        density_weight: Tensor,
        natural: bool,
        mean_gradient: Tensor,
        gradient: Covariance,
        objective: Tensor,
    ) -> Launch:
        inputs = _exported([self._noise, unknowns_gradient, density_weight])
        outputs = export(mean_gradient), _exported(gradient), export(objective), export(self._workspace)
        return partial(native.gradient, *self._family, *inputs, natural, *outputs)


def _deviation(gaussian: Gaussian, noise: Tensor) -> Tensor:
    """The reparameterisation: a draw less its mean."""
    c = gaussian.covariance
    own, auxiliary, static = gaussian.split(noise[: len(c.log_scale)])
    omega = noise[len(c.log_scale) :].view(c.diag.shape[:2])
    factors = linalg.bidiagonal_solve(*gaussian.factor, omega, transpose=True)
    state = factors @ gaussian.loadings.mT + gaussian.accumulate(gaussian.state_scale * own)
    auxiliary = gaussian.auxiliary_scale * auxiliary + gaussian.linked_part(state)
    static = gaussian.static_scale * gaussian.structure.arrow.colour(c.ties, static)
    return torch.cat([state.flatten(), auxiliary.flatten(), static])


class ReferenceKernel:
    """`CompiledKernel` by autograd: the reference in tests, and the fallback on a device with no kernels."""

    def __init__(self, structure: Structure, covariance: Covariance, noise: Tensor) -> None:
        self._structure, self._covariance, self._noise = structure, covariance, noise

    def bind_draw(
        self, mean: Tensor, shift: Tensor | None, unknowns: Tensor, log_density: Tensor | None
    ) -> Launch:
        def draw() -> None:
            gaussian = Gaussian(self._structure, self._covariance)
            if shift is not None:
                mean.add_(_deviation(gaussian, shift))
                shift.zero_()
            deviation = _deviation(gaussian, self._noise)
            torch.add(mean, deviation, out=unknowns)
            if log_density is not None:
                log_density.copy_(gaussian.log_prob(deviation))

        return partial(_or_nan, draw, [unknowns, log_density])

    def bind_gradient(
        self,
        unknowns_gradient: Tensor,
        density_weight: Tensor,
        natural: bool,
        mean_gradient: Tensor,
        gradient: Covariance,
        objective: Tensor,
    ) -> Launch:
        outputs = [mean_gradient, *(x for x in gradient if x is not None)]

        def pull_back() -> None:
            fixed = Gaussian(self._structure, self._covariance)
            leaves: list[Any] = [None if x is None else x.detach().requires_grad_() for x in self._covariance]
            noise = self._noise.detach().requires_grad_()
            with torch.enable_grad():
                deviation = _deviation(Gaussian(self._structure, Covariance(*leaves)), noise)
                density = fixed.log_prob(deviation)
                target = unknowns_gradient @ deviation + density_weight * density
            inputs = [noise if natural else deviation, *(x for x in leaves if x is not None)]
            for output, slope in zip(
                outputs, torch.autograd.grad(target, inputs, materialize_grads=True), strict=True
            ):
                output.copy_(slope)
            if natural:
                _divide_by_fisher(fixed, gradient)
            objective.add_(density_weight * density.detach())
            objective.add_(0 * (objective + sum(x.square().sum() for x in outputs)))

        return partial(_or_nan, pull_back, [objective, *outputs])


def _divide_by_fisher(gaussian: Gaussian, gradient: Covariance) -> None:
    """A link's information is the variance of the residual it multiplies, over that of the noise it joins."""
    variance = gaussian.accumulate(gaussian.state_scale.square(), 2)
    if gradient.time_link is not None:
        gradient.time_link.mul_(gaussian.state_scale[:-1].square() / variance[1:])
    if gradient.auxiliary_link is not None:
        gradient.auxiliary_link.mul_(gaussian.auxiliary_scale.square() / gaussian.beside_auxiliary(variance))


def _or_nan(work: Launch, outputs: list[Tensor | None]) -> None:
    try:
        work()
    except NUMERICAL_ERRORS:
        for output in outputs:
            if output is not None:
                output.fill_(torch.nan)


def family_kernel(
    structure: Structure, covariance: Covariance, noise: Tensor
) -> CompiledKernel | ReferenceKernel:
    return (CompiledKernel if has_kernels(noise) else ReferenceKernel)(structure, covariance, noise)


def _map(function: Callable[[Tensor], Tensor], covariance: Iterable[Tensor | None]) -> Covariance:
    parts: list[Any] = [None if x is None else function(x) for x in covariance]
    return Covariance(*parts)


def bind_noise(
    structure: Structure,
    mean: Tensor,
    covariance: Covariance,
    noise: Tensor,
    unknowns: Tensor,
    log_density: Tensor,
    slope: Tensor,
    noise_slope: Tensor,
) -> tuple[Launch, Launch]:
    """`Transport.bind_noise`. The natural gradient for the mean is the gradient for the noise."""
    kernel = family_kernel(structure, _map(readable, covariance), noise)
    unused = _map(lambda x: x.new_empty(x.shape), covariance), mean.new_zeros(())
    push = kernel.bind_draw(readable(mean), None, unknowns, log_density)
    return push, kernel.bind_gradient(slope, mean.new_full((), -1.0), True, noise_slope, *unused)


def _draw_each(
    structure: Structure,
    noises: Tensor,
    mean: Tensor,
    covariance: Iterable[Tensor | None],
    density: Tensor | None,
) -> tuple[Any, Iterable[Tensor]]:
    """The kernel, and an iterator that makes each draw in turn into one buffer, and fills `density` ()."""
    noise, unknowns = noises.new_empty(noises.shape[1]), mean.new_empty(len(mean))
    kernel = family_kernel(structure, _map(readable, covariance), noise)
    draw = kernel.bind_draw(readable(mean), None, unknowns, density)

    def draws() -> Iterable[Tensor]:
        for row in noises:
            noise.copy_(row)
            draw()
            yield unknowns

    return kernel, draws()


def draw_without_density(structure: Structure, noise: Tensor, mean: Tensor, covariance: Covariance) -> Tensor:
    """Draws (n, size) for `noise` (n, noise_size). With no density to find, nothing is factorised."""
    unknowns = mean.new_empty(len(noise), len(mean))
    for number, drawn in enumerate(_draw_each(structure, noise, mean, covariance, None)[1]):
        unknowns[number] = drawn
    return unknowns


def _draw_backward(structure: Structure, noises: Tensor, *tensors: Any) -> list[Tensor | None]:
    unknowns_gradients, density_weights, mean, *covariance = tensors
    kernel, draws = _draw_each(structure, noises, mean, covariance, mean.new_empty(()))
    incoming, weight, mean_gradient = torch.empty_like(mean), mean.new_empty(()), torch.empty_like(mean)
    gradient = _map(lambda x: x.new_empty(x.shape), covariance)
    pull_back = kernel.bind_gradient(incoming, weight, False, mean_gradient, gradient, mean.new_zeros(()))
    totals = [torch.zeros_like(mean), *_map(torch.zeros_like, covariance)]
    for number, _ in enumerate(draws):
        incoming.copy_(unknowns_gradients[number])
        weight.copy_(density_weights[number])
        pull_back()
        for running, part in zip(totals, (mean_gradient, *gradient), strict=True):
            if running is not None and part is not None:
                running += part
    return totals


class DrawWithDensity(Function):
    """`apply(structure, noise, mean, *covariance)` is `Transport.draw`.

    The backward pass makes each draw again, so that many draws need one workspace between them.
    """

    @staticmethod
    def forward(structure: Structure, noise: Tensor, mean: Tensor, *covariance: Tensor | None) -> tuple:
        unknowns, densities = mean.new_empty(len(noise), len(mean)), mean.new_empty(len(noise))
        density = mean.new_empty(())
        for number, drawn in enumerate(_draw_each(structure, noise, mean, covariance, density)[1]):
            unknowns[number], densities[number] = drawn, density
        return unknowns, densities

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.structure = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        noise, *parameters = ctx.saved_tensors
        backward = partial(_draw_backward, ctx.structure)
        return None, None, *FirstOrderOnly.apply(backward, None, noise, *gradients, *parameters)
