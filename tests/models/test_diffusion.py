import numpy as np
import pandas as pd
import pytest
import torch
from cases import counts, diffusion, quick_fit
from scipy import stats
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from torch.distributions import Normal
from torch.testing import assert_close

from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target
from gvassm.models import PoissonDiffusion, grid_edges


def adjacency(edges, sites):
    matrix = np.zeros((sites, sites))
    matrix[*np.asarray(edges).T] = 1
    return matrix + matrix.T


def gappy(times, rows, columns, **options):
    y, exposure = counts(times, rows * columns), 1 + counts(times, rows * columns, seed=1)
    y[0, 0], y[-1, -1], exposure[-1, -1] = np.nan, 0, 0
    return PoissonDiffusion(y, grid_edges(rows, columns), exposure, **options), y, exposure


def point(model):
    generator = torch.Generator().manual_seed(0)
    return 0.5 * torch.randn(1, joint_of(model).layout.size, dtype=torch.float64, generator=generator)


@pytest.mark.parametrize("coordinates", [None, np.random.default_rng(0).normal(size=(6, 2))])
def test_log_joint_against_scipy(coordinates):
    model, y, exposure = gappy(4, 2, 3, coordinates=coordinates, basis_size=2)
    free = {name: x.numpy() for name, x in joint_of(model).layout.split(point(model)[0]).items()}
    u, v, psi, alpha = (free[name] for name in ("state", "log_intensity", "diffusion", "alpha"))
    logs = np.array([free[f"{name}_variance"] for name in ("noise", "process", "diffusion", "alpha")])
    noise, process, spread, size = np.exp(logs / 2)
    neighbours = adjacency(grid_edges(2, 3), 6)
    values, vectors = np.linalg.eigh(
        np.exp(-4 * (shortest_path(neighbours) if coordinates is None else cdist(coordinates, coordinates)))
    )
    basis = vectors[:, :-3:-1] * np.sign(vectors[:, :-3:-1].T @ model.basis.numpy()).diagonal()
    flow = neighbours * (psi[:, None] + psi) / 2
    h = np.eye(6) + flow - np.diag(flow.sum(1))
    terms = [
        stats.invgamma.logpdf(np.exp(logs), [2.8, 2.9, 2.8, 2.8], scale=[0.28, 0.175, 0.28, 0.28]) + logs,
        stats.norm.logpdf(alpha, 0, size * np.sqrt(values[:-3:-1])),
        stats.norm.logpdf(psi, basis @ alpha, spread),
        stats.norm.logpdf(u[0], 0, np.sqrt(10)),
        stats.norm.logpdf(u[1:], u[:-1] @ h.T, process),
        stats.norm.logpdf(v, u[1:], noise),
        stats.poisson.logpmf(y, exposure * np.exp(v))[~np.isnan(y)],
    ]
    expected = sum(term.sum() for term in terms)
    assert Target(joint_of(model)).log_densities(point(model)).item() == pytest.approx(expected, abs=1e-10)
    assert joint_of(model).log_density(joint_of(model).layout.split(point(model)[0])).item() == pytest.approx(
        expected, abs=1e-10
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 1, 2), (6, 2, 3), (7, 3, 3), (15, 1, 17), (16, 4, 5), (260, 2, 2)]
)
def test_kernel_against_its_twin(backend, dtype, shape):
    model = gappy(*shape, basis_size=min(2, shape[2]))[0].to(backend, dtype)
    x = point(model).to(backend, dtype).requires_grad_()
    values = (
        Target(joint_of(model)).log_densities(x)[0],
        joint_of(model).log_density(joint_of(model).layout.split(x[0])),
    )
    tolerance = dict.fromkeys(["rtol", "atol"], 1e-10 if dtype == torch.float64 else 1e-3)
    assert_close(*values, **tolerance)
    assert_close(*(torch.autograd.grad(value, x) for value in values), **tolerance)


def test_a_subclass_is_not_given_the_kernel():
    class Tight(PoissonDiffusion):
        def initial(self, params):
            return Normal(0.0, 0.01)

    assert quick_fit(Tight(counts(), [(0, 1)]), steps=300).mean()[0].abs().max() < 0.05


@pytest.mark.parametrize("by_distance", [False, True])
def test_the_basis_of_a_large_map_matches_the_dense_one(by_distance):
    edges, cells = grid_edges(21, 25), np.argwhere(np.ones((21, 25)))
    model = PoissonDiffusion(np.ones((1, 525)), edges, coordinates=cells if by_distance else None)
    values, vectors = np.linalg.eigh(
        np.exp(-4 * (cdist(cells, cells) if by_distance else shortest_path(adjacency(edges, 525))))
    )
    np.testing.assert_allclose(model.eigenvalues, values[-1:])
    np.testing.assert_allclose(model.basis[:, 0], np.abs(vectors[:, -1]), atol=1e-6)


def test_tied_eigenvalues_still_give_a_whole_basis():
    star = PoissonDiffusion(counts(3, 20), [(0, i) for i in range(1, 20)], decay=1.0, basis_size=2)
    far_apart = PoissonDiffusion(counts(3, 58), coordinates=1000 * np.random.default_rng(58).random((58, 2)))
    assert (star.basis.shape, far_apart.basis.shape) == ((20, 2), (58, 1))


def test_edges_and_exposure_follow_names():
    frame = pd.DataFrame(counts(), columns=["a", "b", "c"])
    model = PoissonDiffusion(frame, [("c", "b"), ("b", "c"), ("a", "a")], pd.Series({"c": 3, "a": 1, "b": 2}))
    assert model.edges.tolist() == [[1, 2]]
    assert model.exposure[0].tolist() == [1, 2, 3]
    coded = frame.set_axis([30, 10, 20], axis=1)
    model = PoissonDiffusion(coded, [(10, 30)], coordinates=pd.DataFrame({"x": [1, 2, 3]}, [10, 20, 30]))
    assert (model.edges.tolist(), model.coordinates.flatten().tolist()) == ([[0, 1]], [3, 1, 2])
    with pytest.raises(ValueError, match="names or their positions"):
        PoissonDiffusion(frame.set_axis([1, 2, 3], axis=1), [(1, 2)])
    with pytest.raises(ValueError, match="newest date to the oldest"):
        PoissonDiffusion(frame.set_axis(pd.date_range("2020", periods=8)[::-1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": [[1, -1]]}, r"counts\[0, 1\] is -1"),
        ({"counts": [[1, 0.5]]}, r"counts\[0, 1\] is 0.5"),
        ({"counts": [[np.inf, 1]]}, r"counts\[0, 0\] is inf"),
        ({"counts": np.ones((0, 2))}, "counts must have shape"),
        ({"edges": [(0, 1), (1, 2)]}, r"edges\[1, 1\] is 2, .* from 0 to 1"),
        ({"edges": [(0, -1)]}, r"edges\[0, 1\] is -1"),
        ({"edges": [(0, 1, 1)]}, "edges must have shape"),
        ({"edges": [("a", "b")]}, r"edges\[0, 0\] is 'a'"),
        ({"exposure": [1, 2, 3]}, "exposure must have shape"),
        ({"exposure": [1, -2]}, r"exposure\[0?,? ?1\] is -2"),
        ({"exposure": [1, 0]}, r"exposure\[0, 1\] is 0, .* positive wherever a count is"),
        ({"coordinates": [[0, 0]]}, "coordinates must have shape"),
        ({"basis_size": 3}, "basis_size is 3"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        PoissonDiffusion(**({"counts": [[1, 2]]} | arguments))


@pytest.mark.filterwarnings("ignore::gvassm.ConvergenceWarning")
def test_exposure_in_forecasts_and_updates():
    posterior = quick_fit(gappy(6, 2, 3)[0], steps=300)
    ahead = posterior.forecast(1, 500, covariates={"exposure": [0, 0, 0, 50, 50, 50]}, seed=0)
    ratio = ahead["observation"].sum(0) / ahead["log_intensity"].exp().sum(0)
    np.testing.assert_allclose(ratio[0], [0, 0, 0, 50, 50, 50], rtol=0.05)
    with pytest.raises(ValueError, match="exposure varies in time"):
        posterior.update(counts(1, 6))
    assert (
        quick_fit(diffusion(exposure=2.0)).update(counts(1, 6), steps=1).model.exposure[-1].tolist()
        == [2] * 6
    )
