"""Targets with one or three axes after their channels are like images."""

import pytest
import torch
from lightning.pytorch import Trainer
from torch.nn import functional

import torchbridge as tb
from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.diffusion.axes import AxesRule
from torchbridge.networks.hidden import hidden_weights
from torchbridge.networks.perceptron import Perceptron
from torchbridge.networks.unet import _shuffled

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def model_of(steps=2, **settings):
    return tb.DiffusionBridge(tb.Brownian(1), steps=steps, seed=0, **settings)


class Watching(torch.nn.Conv2d):
    def forward(self, t, x, source):
        self.sides.add(x.shape[2:])
        return super().forward(x)


@pytest.mark.parametrize(
    "system, target, source, axes",
    [
        (tb.Brownian(1), (2, 16), None, 1),
        (tb.Brownian(3), (2, 64), (5, 16), 1),
        (tb.Langevin(1), (1, 64), None, 1),
        (tb.Langevin(5), (2, 64), None, 1),
        (tb.Brownian((1, 1, 8, 8)), (1, 1, 8, 8), None, 3),
        (tb.Brownian(1), (2, 3), None, 0),
        (tb.Brownian(1), (100, 4), None, 0),
        (tb.Brownian(1), (28, 28), None, 0),
        (tb.Brownian(1), (2, 2, 2, 2), None, 0),
        (tb.Langevin(32), (2, 32), None, 0),
        (tb.Heat(tb.bases.Cosine((4, 32))), (4, 32), None, 0),
        (tb.Brownian(1), (1, 64), (1, 20), 0),
        (tb.Brownian(1), (1, 64), (64,), 0),
    ],
)
def test_which_shapes_are_signals_or_volumes(system, target, source, axes):
    data = {"target": normal(8, *target)} | ({"source": normal(8, *source)} if source else {})
    assert tb.DiffusionBridge(system, steps=1, batch_size=2).fit(data).task.axes == axes


def test_an_own_network_sees_signals_only_if_asked():
    batch = Batch(normal(1, 1, 64))
    assert AxesRule(own_network=True).axes(tb.Brownian(1), batch, None) == 0
    assert model_of(network=tb.networks.UNet()).fit({"target": normal(4, 2, 3)}).task.axes == 1


@pytest.mark.parametrize("sides, new", [((64,), (150,)), ((8, 8, 8), (9, 14, 11))])
def test_noise_is_removed_at_a_new_size(sides, new):
    def pairs(count, sides):
        coarse = normal(count, 1, *(side // 4 for side in sides))
        clean = functional.interpolate(coarse, sides, mode=f"{'tri' * (len(sides) > 1)}linear")
        return {"source": clean + normal(count, 1, *sides), "target": clean}

    model = model_of(
        60,
        batch_size=8,
    ).fit(pairs(200, sides))
    test = pairs(4, new)
    assert (model.estimate(test["source"]) - test["target"]).square().mean() < 0.4


@pytest.mark.parametrize("sides, new", [((16,), (1,)), ((1, 4, 5), (3, 1, 2)), ((2, 14, 3),) * 2])
def test_every_use_takes_a_zoom_a_map_and_any_size(sides, new, tmp_path):
    large = [2 * side for side in sides]
    data = {"source": normal(4, 2, *sides), "target": normal(4, 2, *large)}
    data["condition"] = normal(4, 1, *large)
    model = model_of(batch_size=2).fit(data)
    assert hidden_weights(model)
    model.save(tmp_path / "model.pt")
    source = normal(1, 2, *new)
    target = model.estimate(source)
    assert target.shape == (1, 2, *(2 * side for side in new))
    assert torch.equal(tb.load(tmp_path / "model.pt").estimate(source), target)
    assert model.generate(source[:0]).shape == target[:0].shape
    assert model.log_density(target, source, steps=1).isfinite().all()
    sde = model.sde(source)
    assert sde.f(torch.tensor(0.5), sde.start()).shape == (1, target.numel())
    assert model.distil(data, steps=1).generate(source, evaluations=1).shape == target.shape


@pytest.mark.parametrize("sides, new", [((16,), (21,)), ((4, 4, 4), (2, 5, 9))])
def test_a_measurement_of_a_new_size_is_met(sides, new):
    small = tb.networks.UNet(width=4, depth=1)
    model = model_of(network=small).fit({"target": normal(8, 1, *sides).sign()})
    mask = normal(*new) > 0
    seen = tb.Measurement(lambda x: x * mask, normal(1, 1, *new) * mask)
    for found in (
        model.estimate(measurement=seen),
        model.generate(measurement=seen, evaluations=2),
    ):
        torch.testing.assert_close(found * mask, seen.value, atol=1e-3, rtol=0)


def test_a_flat_run_resumes_and_goes_on_with_its_perceptron(tmp_path, monkeypatch):
    data = {"source": normal(9, 1, 32), "target": normal(9, 1, 32).sign()}
    with monkeypatch.context() as patch:
        patch.setattr(crops, "usual_axes", lambda shape: 0)
        expected = model_of(4).fit(data).estimate(data["source"])
        trainer = Trainer(max_steps=2, **QUIET)
        trainer.fit(model_of(4), tb.PairsDataModule(data))
        trainer.save_checkpoint(tmp_path / "run.ckpt")
    model = model_of(4)
    Trainer(**QUIET).fit(model, tb.PairsDataModule(data), ckpt_path=tmp_path / "run.ckpt")
    assert torch.equal(model.estimate(data["source"]), expected)
    assert model.fit(data).finetune(data, 1).report["steps"] == 9
    assert isinstance(model.predictor.network, Perceptron)


def test_one_small_example_leaves_the_others_their_crops():
    network = Watching(1, 1, 1)
    network.sides = set()
    images = [normal(1, side, side) for side in (4, 40, 40, 40)]
    data = torch.utils.data.StackDataset(source=images, target=images)
    model_of(5, network=network, crop=16, batch_size=8).fit(data)
    assert network.sides == {(16, 16)}


def test_resizing_and_shuffling_agree_with_those_of_images():
    x = normal(2, 8, 3, 5)
    flat = crops.resized(x[:, :, None], (1, 6, 15))[:, :, 0]
    torch.testing.assert_close(flat, crops.resized(x, (6, 15)))
    planes = [functional.pixel_shuffle(half, 2) for half in x.chunk(2, 1)]
    assert torch.equal(_shuffled(x[:, :, None]), torch.stack(planes, 2))


@pytest.mark.parametrize("sides, new", [((32,), (45,)), ((2, 8, 8), (3, 5, 9))])
def test_two_sets_are_bridged_at_any_size(sides, new, tmp_path):
    sets = {"source": normal(64, 1, *sides), "target": 0.5 * normal(65, 1, *sides) + 3}
    tb.NeuralBridge(tb.Brownian(1), steps=2, batch_size=4, resolution=3).fit(sets).save(
        tmp_path / "model.pt"
    )
    ends = tb.load(tmp_path / "model.pt").push(normal(20, 1, *new), [0.0, 1.0])[1]
    assert ends.shape == (20, 1, *new)
    assert abs(ends.mean() - 3) < 0.1 and abs(ends.std() - 0.5) < 0.1
    with pytest.raises(ValueError, match="others are"):
        tb.NeuralBridge(tb.Brownian(1)).fit(sets | {"target": normal(4, 1, 8, 8)})


def test_each_voxel_is_restored_better_than_by_any_linear_filter():
    """For independent signs under this noise, that leaves 0.2, and the posterior mean 0.069."""
    clean = normal(104, 1, 8, 8, 8).sign()
    noisy = clean + 0.5 * normal(1, 104, 512).view_as(clean).roll(1, 0)
    model = model_of(150, batch_size=4, lr=1e-2, network=tb.networks.UNet(width=4, depth=1))
    model.fit({"source": noisy[4:], "target": clean[4:]})
    assert (model.estimate(noisy[:4]) - clean[:4]).square().mean() < 0.12


@pytest.mark.parametrize(("height", "axes"), [(0.0, 1), (5.0, 0)])
def test_spectra_with_a_fixed_peak_stay_flat(height, axes):
    peak = height * (-((torch.arange(64) - 20) ** 2) / 8).exp()
    model = tb.DiffusionBridge(tb.Brownian(1), steps=1, batch_size=4)
    assert model.fit({"target": peak + normal(40, 1, 64)}).task.axes == axes


def test_a_fixed_layout_leaves_the_u_net_to_volumes_and_to_aligned_conditions():
    signals = torch.arange(64) + normal(8, 1, 64)
    assert (
        tb.DiffusionBridge(tb.Brownian(1), steps=1, batch_size=2)
        .fit({"target": signals, "condition": signals})
        .task.axes
        == 1
    )
    assert (
        tb.DiffusionBridge(tb.Brownian(1), steps=1, batch_size=2)
        .fit({"target": signals.view(8, 1, 4, 4, 4)})
        .task.axes
        == 3
    )
