"""Networks as people have them train, keep their modes, and reload, in both trainers."""

import pytest
import torch
from torch import nn

import torchbridge as tb

pytestmark = pytest.mark.filterwarnings("ignore:.*(weight_norm|eval mode).*")

IMAGES = torch.rand(16, 1, 6, 6)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, t, x):
        return self.layer(x)


class Mixed(Plain):
    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor(1 + 1e-12, dtype=torch.float64))
        self.register_buffer("turn", torch.tensor(1j))
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, t, x):
        assert self.scale.dtype == torch.float64 and self.scale > 1
        return self.layer((x * self.scale * self.turn.imag).float())

    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        assert state == {"version": 1}


class Frozen(Plain):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm2d(1).eval().requires_grad_(False)

    def forward(self, t, x):
        return self.layer(self.norm(x))


def normed(apply):
    network = Plain()
    apply(network.layer)
    return network


def compiled():
    return torch.compile(Plain(), backend="eager")


NETWORKS = {
    "into compiled": (Plain, compiled),
    "from compiled": (compiled, Plain),
    "mixed": (Mixed, Mixed),
    "weight_norm": [lambda: normed(nn.utils.weight_norm)] * 2,
    "parametrized": [lambda: normed(nn.utils.parametrizations.weight_norm)] * 2,
}
both = pytest.mark.parametrize("kind", ["NeuralBridge", "DiffusionBridge"])


def fitted(kind, network):
    return getattr(tb, kind)(tb.Brownian((1, 6, 6)), network, steps=2, batch_size=8).fit(
        tb.Snapshots.from_noise(IMAGES)
    )


def draw(model):
    generator = torch.Generator().manual_seed(0)
    if isinstance(model, tb.NeuralBridge):
        return model.sample([1.0], 2, generator=generator)
    return model.generate(n=2, evaluations=3, generator=generator)


@both
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_trains_and_reloads(kind, name, tmp_path):
    first, second = NETWORKS[name]
    network = first()
    untrained = [parameter.clone() for parameter in network.parameters()]
    model = fitted(kind, network)
    assert not any(map(torch.equal, untrained, network.parameters()))
    model.save(tmp_path / "model.pt")
    assert torch.allclose(
        draw(tb.load(tmp_path / "model.pt", network=second())), draw(model), atol=1e-6
    )


@both
def test_frozen_layers_stay_so_in_every_fit(kind):
    network = Frozen()
    fitted(kind, network).fit(tb.Snapshots.from_noise(IMAGES))
    assert (
        network.layer.training and not network.norm.num_batches_tracked and network.norm.weight == 1
    )


def test_a_unet_of_diffusers(tmp_path):
    from diffusers import UNet2DModel

    def network(channels=2):
        blocks = {
            "down_block_types": ["DownBlock2D"] * 2,
            "up_block_types": ["UpBlock2D"] * 2,
            "layers_per_block": 1,
        }
        sizes = {
            "block_out_channels": [4, 4],
            "norm_num_groups": 2,
            "attention_head_dim": 4,
            "num_class_embeds": 3,
        }
        return tb.networks.Diffusers(UNet2DModel(None, channels, 1, **blocks, **sizes))

    data = {"target": IMAGES, "source": IMAGES, "condition": torch.arange(16) % 2}
    model = tb.DiffusionBridge(tb.Langevin(1), network(), steps=2, batch_size=4).fit(data)
    model.save(tmp_path / "model.pt")
    drawn = [
        m.generate(
            IMAGES[:1, :, :5, :3],
            1,
            evaluations=2,
            guidance=2,
            generator=torch.Generator().manual_seed(0),
        )
        for m in (model, tb.load(tmp_path / "model.pt", network=network()))
    ]
    assert drawn[0].shape == (1, 1, 5, 3) and torch.equal(*drawn)
    with pytest.raises(ValueError, match="in_channels=2"):
        tb.DiffusionBridge(tb.Brownian(1), network(1)).fit(data)
