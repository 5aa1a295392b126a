"""Bases, and systems in them, against SciPy's transforms and the same operators made dense."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from fields import FIELDS, WEIGHTS, heat, laplacian
from helpers import F64, close, randn, tensor

import torchbridge as tb
from torchbridge.storage.classes import describe_system, rebuild_system


@pytest.mark.parametrize("kind", [tb.bases.Fourier, tb.bases.Cosine])
@pytest.mark.parametrize("shape", [(1,), (6,), (7,), (4, 5), (2, 11), (2, 3, 4)])
def test_a_grids_basis_is_orthonormal_and_makes_the_laplacian_diagonal(kind, shape):
    basis, n = kind(shape), int(np.prod(shape))
    identity = torch.eye(n, dtype=F64)
    U = basis.to_modes(identity.view(n, *shape)).flatten(1)
    close(U @ U.T, identity)
    close(basis.from_modes(identity), U.T)
    close(U * basis.eigenvalues.flatten() @ U.T, laplacian(shape, kind is tb.bases.Fourier))


def test_long_axes_agree_with_scipy_in_any_dtype():
    x, basis = randn(2, 300, 3), tb.bases.Cosine((300, 3)).half()
    close(basis.to_modes(x), scipy.fft.dctn(x.numpy(), axes=(1, 2), norm="ortho"))
    single = basis.from_modes(basis.to_modes(x.float()))
    assert single.dtype == torch.float32 and basis.eigenvalues.dtype == F64
    close(single, x, 1e-5)


@pytest.mark.parametrize(
    "form", [lambda w: w.tolist(), lambda w: w.to_sparse(), lambda w: scipy.sparse.csr_array(w)]
)
def test_a_graphs_weights_come_in_any_form(form):
    basis = tb.bases.Graph(form(WEIGHTS))
    U = basis.to_modes(torch.eye(5, dtype=F64))
    close(U * basis.eigenvalues @ U.T, WEIGHTS.sum(1).diag() - WEIGHTS)
    assert (basis.eigenvalues == 0).sum() == 2


@pytest.mark.parametrize("name", FIELDS)
def test_transitions_densities_and_sde_methods(name):
    system, dense = FIELDS[name]()
    s, t = tensor([0.3, 1.0]), tensor([1.1, 3.0])
    ours, theirs = system.transition(s, t), dense.transition(s, t)
    close(ours.matrix, theirs.matrix, 1e-9)
    close(ours.covariance, theirs.covariance, 1e-9)
    close(ours.factor @ ours.factor.mT, theirs.covariance, 1e-9)
    close(system.current_flow().step(s, t).matrix[:, 0], theirs.matrix, 1e-9)
    xs, v = randn(3, 2, system.state_dim), randn(2, system.noise_dim)
    close(system.log_prob([0.2, 1, 2], xs), dense.log_prob([0.2, 1, 2], xs), 1e-9)
    for method in ("f", "h", "g"):
        close(getattr(system, method)(0.7, xs[0]), getattr(dense, method)(0.7, xs[0]), 1e-9)
    close(system.g_prod(0.7, xs[0], v), dense.g_prod(0.7, xs[0], v), 1e-9)


def test_paths_travel_with_the_wind():
    system = tb.Heat(tb.bases.Fourier((5, 7)), 0.0, velocity=[1.0, -2.0], sigma=1e-9)
    x0 = randn(5, 7)
    close(system.sample(x0, [3.0, 4.0, 5.0])[2], x0.roll((2, -4), (0, 1)), 1e-7)
    solved = tb.sdeint(system, x0[None], [3.0, 4.0], dt=0.005)[1, 0]
    close(solved, x0.roll((1, -2), (0, 1)), 5e-3)


def test_gradients_reach_every_parameter():
    given = [tensor(x).requires_grad_() for x in (0.7, 0.2, [1.3, -0.6], 0.8)]
    xs = randn(2, 12)
    ours, theirs = (
        torch.autograd.grad(system.log_prob([0.5, 2], xs), given)
        for system in heat("fourier", (4, 3), *given)
    )
    for found, expected in zip(ours, theirs):
        close(found, expected, 1e-9)


@pytest.mark.parametrize("name", FIELDS)
def test_a_description_and_a_frozen_copy_are_the_same_system(name):
    system = FIELDS[name]()[0]
    for other in (rebuild_system(describe_system(system)), system.tabulated()):
        close(other.transition(0.0, 1.0).matrix, system.transition(0.0, 1.0).matrix)
        assert other.state_shape == system.state_shape


def test_mistakes_are_named():
    ring, line = tb.bases.Fourier(4), tb.bases.Cosine(4)
    for message, call in {
        "one to three axes": lambda: tb.bases.Cosine((2, 2, 2, 2)),
        "shape is .5,.": lambda: line.to_modes(torch.zeros(5)),
        "symmetric": lambda: tb.bases.Graph([[0, 1], [0, 0]]),
        "not the Laplacian": lambda: tb.bases.Graph([[1, -1], [-1, 1]]),
        "needs periodic edges": lambda: tb.Heat(line, velocity=[1.0]),
        "each of the 1 axes": lambda: tb.Heat(ring, velocity=[1.0, 2.0]),
        "k and -k": lambda: tb.Heat(ring, velocity=1.0, sigma=[1.0, 2.0, 3.0, 4.0]),
        "one of tb.bases": lambda: tb.Heat((4,)),
        "a copy for each mode": lambda: tb.Brownian(5).in_basis(line),
        "basis already": lambda: tb.Heat(line).in_basis(line),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("shape", [(9,), (1, 6), (7, 1), (131, 130), (2, 33, 5), (3, 4, 50)])
def test_the_fast_cosine_transform_of_any_shape_agrees_with_scipy(shape):
    x, basis = randn(2, *shape), tb.bases.Cosine(shape)
    axes = range(1, x.ndim)
    close(basis.to_modes(x), scipy.fft.dctn(x.numpy(), axes=axes, norm="ortho"))
    close(basis.from_modes(x), scipy.fft.idctn(x.numpy(), axes=axes, norm="ortho"))


def test_a_parameter_of_heat_can_be_replaced():
    system = tb.Heat(tb.bases.Cosine(4), 0.0)
    system.sigma = torch.nn.Parameter(torch.tensor(0.5))
    assert system.transition(0.0, 1.0).covariance[0, 0].item() == pytest.approx(0.25)
