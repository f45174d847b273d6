"""Both gradient estimators against the paper's lemmas, written out with dense matrices."""

import dense
import pytest
import torch
from cases import LinearGaussian, diffusion, randomise
from torch.testing import assert_close

import gvassm
from gvassm import Family, NegativeELBO
from gvassm._modeling.model import joint_of


def vec(matrix):
    return matrix.T.flatten()


def lemma(estimator, log_h, mu, b, delta, c, omega, epsilon, times):
    """Lemma A1 ("standard") or A2 ("roeder") for one draw: the gradients for mu, B, delta and C."""
    (p, q), eye = b.shape, lambda n: torch.eye(n, dtype=torch.float64)
    statics, states = len(mu) - times * q, times * p

    def w_of(loadings):
        return torch.block_diag(torch.kron(eye(times), loadings), eye(statics))

    w, dw_db = (
        w_of(b),
        torch.autograd.functional.jacobian(lambda x: vec(w_of(x.view(q, p).T.contiguous())), vec(b)),
    )
    z, e = torch.block_diag(delta.diag(), 0 * eye(statics)), torch.cat([epsilon, mu.new_zeros(statics)])
    c_inv = torch.linalg.inv(c)
    sigma = c_inv.T @ c_inv
    inverse = torch.linalg.inv(w @ sigma @ w.T + z @ z)
    r = w @ c_inv.T @ omega + z @ e
    grad_h = torch.func.grad(log_h)(w @ mu + r)
    inverse_1, r_1, d = inverse[:states, :states], r[:states], delta.diag()

    t1b = dw_db.T @ torch.kron((mu + c_inv.T @ omega)[:, None], eye(len(r))) @ grad_h
    along_delta = (grad_h[:states].outer(epsilon) + inverse_1 @ r_1.outer(epsilon)).diag()
    along_c = -(c_inv.T @ omega).outer(grad_h + r @ inverse) @ w @ c_inv.T
    if estimator == "roeder":
        t3b = dw_db.T @ vec((inverse @ r).outer(omega @ c_inv + mu))
        return w.T @ (grad_h + inverse @ r), (t1b + t3b).view(q, p).T, along_delta, along_c
    t2b = dw_db.T @ vec(inverse @ w @ sigma)
    t3b = dw_db.T @ vec((inverse @ r).outer(omega @ c_inv) - inverse @ r.outer(r) @ inverse @ w @ sigma)
    for_delta = along_delta + (inverse_1 @ d - inverse_1 @ r_1.outer(r_1) @ inverse_1 @ d).diag()
    for_c = along_c - sigma @ w.T @ (inverse - inverse @ r.outer(r) @ inverse) @ w @ c_inv.T
    return w.T @ grad_h, (t1b + t2b + t3b).view(q, p).T, for_delta, for_c


@pytest.mark.parametrize("draws", [1, 3])
@pytest.mark.parametrize("estimator", ["standard", "roeder"])
def test_lemmas(backend, estimator, draws):
    model = diffusion(2, 1, 3)
    q = randomise(Family.paper("LR-S", "LD-SM", factors=2).build(model, recipe="paper"), size=0.1)
    noise, states, size = dense.Random(0).normal(draws, q.noise_size), 9, len(q.mean)

    # The paper's mu, B, delta and C, as differentiable functions of the trained numbers.
    covariance, arrow = q.covariance(), q.structure().arrow
    diag = covariance.diag.tril(-1) + covariance.diag.diagonal(dim1=1, dim2=2).exp().diag_embed()
    unit_lower = torch.eye(size - states).double().index_put((arrow.rows, arrow.columns), q.ties)
    c = torch.block_diag(
        dense.block_matrix(diag, covariance.sub), unit_lower / q.static_log_scale.exp()[:, None]
    )
    paper = torch.cat([q.factor_mean.flatten(), q.mean[states:]]), q.basis, q.log_scale.exp(), c

    def log_h(theta):
        return joint_of(model).log_density(q.split(theta))

    each = [
        lemma(
            estimator,
            log_h,
            *(x.detach() for x in paper),
            torch.cat([row[size:], row[states:size]]),
            row[:states],
            3,
        )
        for row in noise
    ]
    ascent = [-sum(parts) / draws for parts in zip(*each, strict=True)]
    expected = torch.autograd.grad(paper, list(q.parameters()), ascent)

    loss = NegativeELBO(model.to(backend), q.to(backend), estimator)(noise)
    assert_close(
        torch.autograd.grad(loss, list(q.parameters())), expected, rtol=1e-10, atol=1e-10, check_device=False
    )


@pytest.mark.parametrize("estimator", ["standard", "roeder"])
def test_linked_family_against_autograd_through_a_dense_density(estimator):
    model = diffusion(2, 1, 3)
    q = randomise(Family(2).build(model), size=0.1)
    noise = dense.Random(0).normal(1, q.noise_size)
    root = q.draw(torch.eye(q.noise_size).double())[0] - q.mean
    theta, mean, covariance = q.mean + noise[0] @ root, q.mean, root.T @ root
    if estimator == "roeder":
        mean, covariance = mean.detach(), covariance.detach()
    expected = torch.distributions.MultivariateNormal(mean, covariance).log_prob(theta) - joint_of(
        model
    ).log_density(q.split(theta))
    loss = NegativeELBO(model, q, estimator)(noise)
    assert_close(loss, expected)
    assert_close(
        *(torch.autograd.grad(x, list(q.parameters())) for x in (loss, expected)), rtol=1e-8, atol=1e-8
    )


def test_roeder_gradient_vanishes_at_the_exact_posterior(device):
    times, y = 6, dense.Random(0).normal(6, 1)
    model = LinearGaussian(y, 0.8, torch.tensor([[0.25]]).double(), 0.7, 2.0)
    hessian = torch.autograd.functional.hessian(lambda x: model.log_joint(x[:, None], {}), y[:, 0])
    means, _, evidence = model.smooth()
    # The residual link alone holds a scalar chain: its precision factor is bidiagonal.
    factor = torch.linalg.cholesky(-hessian)
    q = Family(1).build(model)
    with torch.no_grad():
        q.origin.copy_(torch.from_numpy(means[:, 0]))
        q.loadings.zero_()
        q.log_scale.copy_(-factor.diag().log())
        q.time_link.copy_((-factor.diag(-1) / factor.diag()[: times - 1])[:, None])
    sizes = {}
    for estimator in ("roeder", "standard"):
        loss = NegativeELBO(model.to(device), q.to(device), estimator, seed=0)()
        assert loss.item() == pytest.approx(-evidence, abs=1e-10)
        sizes[estimator] = (
            torch.cat([x.flatten() for x in torch.autograd.grad(loss, list(q.parameters()))]).abs().max()
        )
    assert sizes["roeder"] < 1e-12 < 0.1 < sizes["standard"]


def test_a_loop_of_ones_own():
    model = LinearGaussian(dense.Random(0).normal(10, 1), 0.8, torch.tensor([[0.25]]).double(), 0.7, 2.0)
    q = Family().build(model)
    loss = NegativeELBO(model, q, seed=0)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.02)
    for _ in range(250):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert gvassm.Posterior(model, q).elbo(seed=0)[0] == pytest.approx(model.smooth()[2], abs=0.1)


def test_a_mismatched_approximation_is_refused():
    with pytest.raises(ValueError, match="was built for"):
        NegativeELBO(diffusion(3), Family().build(diffusion(4)))
    with pytest.raises(TypeError, match=r"Family\.build"):
        NegativeELBO(diffusion(), Family())
