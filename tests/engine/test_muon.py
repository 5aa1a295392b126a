"""Muon against the singular value decomposition, and against torch's Adam."""

import pytest
import torch
from torch import nn

import torchbridge as tb
from torchbridge.engine.muon import Muon, orthogonalised
from torchbridge.networks.hidden import hidden_weights


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_a_step_keeps_the_singular_vectors_and_levels_the_values(shape, scale):
    torch.manual_seed(0)
    U, _, Vh = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    values = torch.logspace(0, -2, 8)
    turned = U.T @ orthogonalised(scale * (U * values) @ Vh) @ Vh.T
    assert ((turned.diagonal() > 0.65) & (turned.diagonal() < 1.25)).all()
    assert (turned - turned.diagonal().diag()).abs().max() < 1e-3


def test_a_zero_gradient_gives_no_step():
    assert not orthogonalised(torch.zeros(3, 5)).any()


def test_other_weights_move_as_under_adam():
    torch.manual_seed(0)
    ours, theirs, hidden = (nn.Parameter(torch.ones(4, 3)) for _ in range(3))
    optimisers = [Muon([ours], [hidden], 0.1), torch.optim.Adam([theirs], 0.1, betas=(0.9, 0.99))]
    for gradient in torch.randn(5, 4, 3):
        ours.grad = theirs.grad = hidden.grad = gradient
        for optimiser in optimisers:
            optimiser.step()
    assert torch.allclose(ours, theirs)
    assert not torch.allclose(ours, hidden, atol=0.01)


def test_only_the_inner_convolutions_that_train_are_hidden():
    network = tb.networks.UNet(1, depth=2)
    network.downs.requires_grad_(False)
    names = {weight: name for name, weight in network.named_parameters()}
    found = {names[weight] for weight in hidden_weights(nn.Sequential(network, nn.Conv2d(1, 1, 3)))}
    blocks = ("before.0", "before.1", "after.0")
    inner = {f"{block}.{layer}.weight" for block in blocks for layer in ("first", "second")}
    assert found == inner | {"ups.0.weight"}


@pytest.mark.parametrize(("lr", "length"), [(1e-3, 0.012), (1.0, 0.036)])
def test_a_step_has_a_bounded_spectral_norm(lr, length):
    hidden = nn.Parameter(torch.zeros(4, 2, 3, 3))
    hidden.grad = torch.randn(hidden.shape, generator=torch.Generator().manual_seed(0))
    Muon([], [hidden], lr).step()
    values = torch.linalg.svdvals(hidden.detach().flatten(1)) / length
    assert ((values > 0.65) & (values < 1.25)).all()
