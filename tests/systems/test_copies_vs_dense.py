"""Coefficients that differ by copy, against the same operator as one dense LinearSystem."""

import pytest
import torch
from helpers import F64, close, randn, tensor
from torch import nn

import torchbridge as tb
from torchbridge.storage.classes import describe_system, rebuild_system

COPIES = 3


def spread(blocks):
    """Return the dense matrix in which component `i` of copy `j` has the index `i * COPIES + j`."""
    blocks = blocks.expand(COPIES, -1, -1)
    whole = torch.einsum("cij,cd->icjd", blocks, torch.eye(COPIES, dtype=F64))
    return whole.flatten(2).flatten(0, 1)


def numbers(*shape):
    return torch.randn(*shape, dtype=F64, generator=torch.Generator().manual_seed(sum(shape)))


# Each copy takes its noise by another path.
SWAPPED = tensor([[[0, 1], [0, 0]], [[0, 0], [2, -1]], [[0, 1], [-3, 0.2]]])
CASES = {
    "scalar": (tensor([0.0, -2.0, 0.7]).view(3, 1, 1), tensor([1.0, -0.5, 2.0]).view(3, 1, 1)),
    "scalar with two inputs": (tensor([[-0.4]]), numbers(3, 1, 2)),
    "degenerate": (SWAPPED, tensor([[[0], [1]], [[1], [0]], [[0.5], [-1]]])),
    "graded": (SWAPPED, tensor([[[0], [1]], [[1], [0]], [[0], [-2]]])),
    "shared noise": (numbers(3, 2, 2), tensor([[0.3], [1.0]])),
    "shared drift": (numbers(3, 3), numbers(3, 3, 2)),
}
KINDS = [(name, False) for name in CASES] + [("scalar", True), ("graded", True)]


def systems(A, B, varying=False):
    offset = numbers(COPIES, A.shape[-1])
    if not varying:
        dense = tb.LinearSystem(spread(A), spread(B), offset.T.flatten())
        return tb.LinearSystem(A, B, offset), dense
    ours = tb.LinearSystem(lambda t: A * (1 + t), lambda t: B * (2 + t.sin()), lambda t: offset * t)
    return ours, tb.LinearSystem(
        lambda t: spread(A) * (1 + t),
        lambda t: spread(B) * (2 + t.sin()),
        lambda t: offset.T.flatten() * t,
    )


def everything(system, x0, x1, x):
    law = system.transition(0.2, 0.9)
    bridge = tb.Bridge(system, x0, x1)
    soft = tb.WaypointBridge(system, [0.0, 0.4, 1.0], torch.stack([x0, x, x1]), noise=0.3)
    found = [law.matrix, law.shift, law.covariance, system.log_prob([0, 1], torch.stack([x0, x]))]
    for each in (bridge, soft):
        found += [each.mean(0.3), each.covariance(0.3, 0.6), each.f(0.3, x)]
        found.append(each.marginal(0.7).log_prob(x))
    return [*found, system.g(0.3, x), tb.convert(system, x1, 0.4, x, "end", "velocity", x0=x0)]


@pytest.mark.parametrize(("name", "varying"), KINDS)
def test_laws_drifts_and_gradients(name, varying):
    A, B = (nn.Parameter(part.clone()) for part in CASES[name])
    states = randn(3, 2, COPIES * A.shape[-1])
    ours, theirs = (everything(system, *states) for system in systems(A, B, varying))
    for found, expected in zip(ours, theirs):
        close(found, expected, 1e-9)
    slopes = (torch.autograd.grad(sum(x.sum() for x in each), (A, B)) for each in (ours, theirs))
    for found, expected in zip(*slopes):
        close(found, expected, 1e-9)


@pytest.mark.parametrize(("name", "varying"), KINDS)
def test_draws_follow_the_dense_bridge_also_when_frozen_and_stored(name, varying):
    system, dense = systems(*CASES[name], varying)
    stored = rebuild_system(describe_system(system.tabulated()))
    x0, x1 = randn(2, system.state_dim)
    bridge = tb.Bridge(dense, x0, x1)
    whitener = torch.linalg.cholesky(bridge.covariance(0.4)).inverse()
    for each in (system, stored):
        target = tb.matching_targets(each, x0.expand(4, -1), x1, 0.4)
        white = (target.x - bridge.mean(0.4)) @ whitener.T
        close(white.norm(dim=-1), target.noise.norm(dim=-1), 1e-8)
        close(target.control, bridge.control(0.4, target.x), 1e-8)
    paths = tb.Bridge(stored, x0.expand(4000, -1), x1).sample([0.2, 0.4])
    close(((paths[1] - bridge.mean(0.4)) @ whitener.T).T.cov(), torch.eye(len(x0)), 0.08)


@pytest.mark.parametrize("name", ["scalar", "degenerate"])
@pytest.mark.parametrize("solver", [tb.GaussianBridge, tb.SinkhornBridge])
def test_solvers_agree_with_the_dense_system(name, solver):
    pair = systems(*CASES[name])
    data = tb.Snapshots([0.0, 1.0], list(0.3 * randn(2, 30, pair[0].state_dim)))
    x = randn(4, pair[0].state_dim)
    ours, theirs = (solver(system).fit(data).f(0.3, x) for system in pair)
    close(ours, theirs, 1e-9 if solver is tb.GaussianBridge else 1e-4)


def test_the_copies_are_read_from_the_coefficients():
    A, B = numbers(2, 3, 2, 2), numbers(6, 2, 1)
    assert tb.LinearSystem(A, B[0]).state_shape == (4, 3)
    assert tb.LinearSystem(A[0, 0], lambda t: B).state_shape == (12,)
    shaped = tb.LinearSystem(A, B, copies=(2, 3)).transition(0.0, 1.0)
    close(shaped.covariance, tb.LinearSystem(A.flatten(0, 1), B).transition(0.0, 1.0).covariance)
    with pytest.raises(ValueError, match="or give copies"):
        tb.LinearSystem(A, B)
    for copies in (5, (3, 2)):
        with pytest.raises(ValueError, match="A must be one matrix, or one for each copy"):
            tb.LinearSystem(A, B, copies=copies)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("name", ["scalar", "degenerate"])
def test_a_copy_without_noise_is_named_and_still_moves(name, varying):
    A, B = CASES[name]
    system, dense = systems(A, B * tensor([1, 0, 1]).view(3, 1, 1), varying)
    close(system.transition(0.0, 1.0).covariance, dense.transition(0.0, 1.0).covariance)
    with pytest.raises(tb.UncontrollableError, match="of copy 1 is not controllable"):
        tb.Bridge(system, *randn(2, system.state_dim)).mean(0.5)


def test_equal_blocks_that_are_worked_out_once_give_the_same_results():
    stiffness = tb.bases.Fourier((16, 16)).eigenvalues.flatten()
    x0, x1 = randn(2, 3, 512)

    def results(stiffness):
        system = tb.Langevin(256, 0.3, stiffness, sigma=1 + stiffness.detach())
        generator = torch.Generator().manual_seed(0)
        target = tb.matching_targets(system, x0, x1, tensor([0, 0.3, 0.9]), generator=generator)
        paths = tb.Bridge(system, x0, x1).sample([0.2, 0.7], generator=generator)
        free = system.sample(x0, [0, 1], generator=generator)
        return target.x, target.control, paths, free, system.log_prob([0, 1], free)

    # A stiffness that is being learned is worked out for every copy.
    for found, expected in zip(results(stiffness), results(nn.Parameter(stiffness))):
        close(found, expected)
