"""Results in tiles, against the same network on the whole target."""

import pytest
import torch
from torch import nn

import torchbridge as tb
from torchbridge.denoising import tiled


def trained(data, steps=30):
    network = tb.networks.UNet(width=4, depth=2)
    return tb.DiffusionBridge(tb.Brownian(1), network, steps, 8, 5e-3, seed=0).fit(data)


def pictures(count, *shape):
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(count)).cumsum(-1) / 3


def whole_and_tiled(monkeypatch, draw):
    """Also check that the network met the smaller inputs."""
    whole = draw()
    sizes = []

    def note(module, inputs):
        if isinstance(module, tb.networks.UNet):
            sizes.append(inputs[1][0].numel())

    monkeypatch.setattr(tiled, "_PLACES", dict.fromkeys((1, 2, 3), 64))
    with nn.modules.module.register_module_forward_pre_hook(note):
        in_tiles = draw()
    assert max(sizes) < whole[0].numel()
    return whole, in_tiles


@pytest.fixture(scope="module")
def enlarging():
    target = pictures(16, 2, 12, 12)
    source = nn.functional.avg_pool2d(target, 2)
    return trained({"source": source, "target": target, "condition": torch.arange(16) % 2})


@pytest.mark.parametrize(
    "dials",
    [{"evaluations": 1}, {"evaluations": 4}, {"evaluations": 3, "noise": 0.0, "guidance": 2.0}],
)
def test_tiles_give_the_whole_result_from_the_same_seed(enlarging, dials, monkeypatch):
    source = pictures(1, 2, 51, 83)

    def draw():
        return enlarging.generate(source, 1, generator=torch.manual_seed(0), **dials)

    whole, in_tiles = whole_and_tiled(monkeypatch, draw)
    assert (whole - in_tiles).abs().max() < 2e-3 * whole.std()


def test_a_student_in_double_precision_with_a_map_for_its_condition(monkeypatch):
    target = pictures(16, 1, 12, 12).double()
    data = {"target": target + 1e9, "condition": target.sign()}
    student = trained(data, 10).distil(data, steps=2)

    def draw():
        return student.generate(condition=pictures(1, 1, 9, 201), generator=torch.manual_seed(0))

    whole, in_tiles = whole_and_tiled(monkeypatch, draw)
    assert (whole - in_tiles).abs().max() < 2e-3 * whole.std()


@pytest.mark.filterwarnings("ignore::torchbridge.errors.ConvergenceWarning")
def test_a_measurement_takes_derivatives_through_tiles(monkeypatch):
    model = trained({"target": pictures(16, 1, 12, 12)})
    mask = torch.arange(130) % 3 == 0
    seen = tb.Measurement(lambda x: mask * x, mask * pictures(1, 1, 8, 130) / 3, 0.1)

    def draw():
        return model.generate(evaluations=2, generator=torch.manual_seed(0), measurement=seen)

    whole, in_tiles = whole_and_tiled(monkeypatch, draw)
    assert (whole - in_tiles).abs().max() < 1e-2 * whole.std()


@pytest.mark.parametrize(
    "sides", [(600_001,), (3, 400_003), (1153, 577), (2, 900, 900), (300,) * 3]
)
def test_shares_sum_to_one_and_tiles_start_at_whole_cells(sides):
    for side, spans in zip(sides, tiled.Tiling(8, 1).spans(sides)):
        total = torch.zeros(side, dtype=torch.float64)
        for places, shares in spans:
            assert places.start % 8 == 0
            total[places] += shares
        assert torch.allclose(total, torch.ones_like(total))
