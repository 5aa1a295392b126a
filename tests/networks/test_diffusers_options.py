"""Each configuration of a wrapped `UNet2DModel` works, or is refused by name."""

import pytest
import torch

import torchbridge as tb
from torchbridge.networks.parts import Inputs

diffusers = pytest.importorskip("diffusers")

LEARNED = {"time_embedding_type": "learned", "num_train_timesteps": 50}
FOURIER = {"time_embedding_type": "fourier"}
BY_TIMESTEP = {"class_embed_type": "timestep"}
BY_IDENTITY = {"class_embed_type": "identity", "time_embedding_dim": 5}


def blocks(down, up):
    return {"down_block_types": [f"{down}Block2D"] * 2, "up_block_types": [f"{up}Block2D"] * 2}


def wrapped(channels=1, **options):
    torch.manual_seed(0)
    small = {"block_out_channels": [32, 32], "norm_num_groups": 2, "layers_per_block": 1}
    options = small | blocks("Down", "Up") | options
    return tb.networks.Diffusers(diffusers.UNet2DModel(None, channels, channels, **options))


@pytest.mark.parametrize(
    "options",
    [
        FOURIER,
        LEARNED,
        {"center_input_sample": True, "mid_block_type": None},
        {"downsample_padding": 0, "resnet_time_scale_shift": "scale_shift"},
        blocks("AttnDown", "AttnUp") | {"downsample_type": "resnet", "upsample_type": "resnet"},
        blocks("ResnetDownsample", "ResnetUpsample"),
        blocks("SkipDown", "SkipUp") | FOURIER,
    ],
)
def test_it_sees_the_time_at_any_size(options):
    network = wrapped(3, **options)
    network.adapt(Inputs(3))
    ends = network(torch.tensor([0.0, 0.999]), torch.randn(1, 3, 5, 2).expand(2, -1, -1, -1))
    assert ends.shape == (2, 3, 5, 2)
    assert not torch.allclose(ends[0], ends[1], atol=1e-4)
    # A division by the timestep would shrink the first a thousand times.
    assert 0.2 < ends[0].std() / ends[1].std() < 5


@pytest.mark.parametrize("options", [{}, FOURIER, LEARNED])
def test_classes_as_timesteps(options):
    network = wrapped(**BY_TIMESTEP, **options)
    network.adapt(Inputs(1, classes=2))
    ends = network(torch.zeros(3), torch.ones(3, 1, 4, 4), torch.arange(3))
    assert torch.pdist(ends.flatten(1)).min() > 1e-3


def test_a_vector_source_and_a_condition_both_count():
    network = wrapped(**BY_IDENTITY)
    network.adapt(Inputs(1, features=5))
    vectors = torch.eye(5)[[0, 1, 4]]
    ends = network(torch.zeros(3), torch.ones(3, 1, 4, 4), vectors[:, 3:], vectors[:, :3])
    assert torch.pdist(ends.flatten(1)).min() > 1e-3


@pytest.mark.parametrize(
    ("options", "inputs", "words"),
    [
        (BY_IDENTITY, Inputs(1), "class_embed_type=None"),
        (BY_TIMESTEP, Inputs(1), "class_embed_type=None"),
        (BY_IDENTITY | {"num_class_embeds": 3}, Inputs(1, classes=2), "class_embed_type=None"),
        (BY_IDENTITY, Inputs(1, features=7), "time_embedding_dim=7"),
        (BY_IDENTITY, Inputs(1, features=5, classes=2), "not both"),
        (blocks("SkipDown", "SkipUp"), Inputs(1), "SkipDownBlock2D"),
        (blocks("DownEncoder", "UpDecoder"), Inputs(1), "DownEncoderBlock2D"),
        ({"downsample_padding": 2}, Inputs(1), "downsample_padding=2"),
    ],
)
def test_refusals(options, inputs, words):
    with pytest.raises(ValueError, match=words):
        wrapped(**options).adapt(inputs)


def test_guidance_needs_a_class_to_spare():
    model = tb.DiffusionBridge(
        tb.Brownian(1), wrapped(num_class_embeds=2), 1, 16, unconditional=0.9
    )
    with pytest.raises(ValueError, match="num_class_embeds=3"):
        model.fit({"target": torch.randn(4, 1, 4, 4), "condition": torch.arange(4) % 2})
