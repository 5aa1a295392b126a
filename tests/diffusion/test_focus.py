"""Which levels of noise a model trains on."""

import math

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import torchbridge as tb


class Recorder(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))
        self.levels = []

    def forward(self, t, x, source=None):
        self.levels.append(t)
        return self.scale * x


def fitted(side, with_source=False, **settings):
    images = torch.randn(8, 1, side, side, generator=torch.Generator().manual_seed(0))
    data = {"target": images} | ({"source": -images} if with_source else {})
    model = tb.DiffusionBridge(tb.Brownian(1), Recorder(), 4, 200, seed=0, **settings)
    return model.fit(data)


def levels(model):
    return torch.cat(model.predictor.network.levels)


def test_a_prior_of_crops_trains_on_little_noise_and_whole_images_on_much():
    def share_of_little(model):
        return float(((math.pi / 2 * levels(model)).cos() < 0.1).float().mean())

    # Even levels would give 6%.
    assert share_of_little(fitted(12, crop=8)) > 0.3
    assert share_of_little(fitted(12)) < 0.05


@pytest.mark.parametrize(("crop", "share"), [(8, 0.5), (None, 0.25)])
def test_crops_of_pairs_train_more_for_one_evaluation(crop, share):
    blind = levels(fitted(12, with_source=True, crop=crop)) == 0
    assert float(blind.float().mean()) == pytest.approx(share, abs=0.01)


def test_a_saved_model_keeps_its_sampling_steps(tmp_path):
    model = fitted(12)
    model.save(tmp_path / "model.pt")
    opened = tb.load(tmp_path / "model.pt", network=Recorder())
    first, second = (x.generate(n=2, generator=torch.manual_seed(0)) for x in (model, opened))
    assert torch.equal(first, second)


def test_an_older_checkpoint_keeps_its_steps_and_its_levels(tmp_path):
    data = tb.PairsDataModule({"target": torch.randn(8, 1, 8, 8)})

    def run(steps, **resumed):
        model = tb.DiffusionBridge(tb.Brownian(1), Recorder(), batch_size=100, seed=0)
        trainer = Trainer(max_steps=steps, logger=False, enable_checkpointing=False)
        trainer.fit(model, data, **resumed)
        return model, trainer

    model, trainer = run(1)
    assert model.total_steps() == 6000
    trainer.save_checkpoint(tmp_path / "older.ckpt")
    checkpoint = torch.load(tmp_path / "older.ckpt")
    del checkpoint["torchbridge"]["focus"]
    torch.save(checkpoint, tmp_path / "older.ckpt")
    model = run(2, ckpt_path=tmp_path / "older.ckpt")[0]
    assert model.total_steps() == 4000
    assert float(levels(model).mean()) == pytest.approx(0.485, abs=0.01)
