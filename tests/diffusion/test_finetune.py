"""Going on from trained weights, and what is said of data unlike that of training."""

import warnings

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import torchbridge as tb

X = torch.randn(256, 2, generator=torch.Generator().manual_seed(0))
IMAGES = X.reshape(8, 1, 8, 8)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def fitted(source=X, target=-X, steps=2):
    model = tb.DiffusionBridge(tb.Brownian(1), steps=steps, batch_size=32, seed=0)
    return model.fit({"source": source, "target": target})


def test_a_short_finetuning_of_a_long_run_learns_the_new_map_in_the_old_units():
    model = fitted(steps=40)
    model.training_state = model.training_state._replace(steps=4000)
    units = {name: x.clone() for name, x in model.predictor.units.state_dict().items()}
    model.finetune({"source": X, "target": 1 - X}, 60)
    assert (model.estimate(X) - (1 - X)).square().mean() < 0.1
    torch.testing.assert_close(model.predictor.units.state_dict(), units)
    assert (model.report["steps"], model.total_steps()) == (4060, 40)


def test_a_trainer_does_the_same_and_resumes(tmp_path):
    fitted().save(tmp_path / "model.pt")
    data = {"source": X, "target": 1 - X}
    expected = tb.load(tmp_path / "model.pt").finetune(data, 4).estimate(X)
    for start in (None, tmp_path / "step=2.ckpt"):
        model = tb.load(tmp_path / "model.pt").finetune(None, 4)
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
        Trainer(callbacks=saver, **QUIET).fit(model, tb.PairsDataModule(data), ckpt_path=start)
        assert torch.equal(model.estimate(X), expected)


def test_other_shapes_are_refused_by_name_and_change_nothing():
    model = fitted(IMAGES, -IMAGES)
    state = model.training_state
    for data, words in [
        ({"target": IMAGES}, "takes a source .* has none"),
        ({"source": IMAGES, "target": IMAGES.repeat(1, 3, 1, 1)}, r"target .* \(3, 8, 8\)"),
        ({"source": IMAGES[..., ::2, ::2], "target": IMAGES}, "zoom"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.finetune(data, 5)
    assert (model.training_state, model.total_steps()) == (state, 2)
    with pytest.raises(ValueError, match="not been fitted"):
        tb.DiffusionBridge(tb.Brownian(1)).finetune({"target": X})


def test_data_in_other_units_gets_a_warning():
    model = fitted(IMAGES, -IMAGES)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(far outside|afresh)")
        model.estimate(2 * IMAGES + 1)
        model.estimate(0 * IMAGES + 0.1)
        model.finetune({"source": IMAGES + 1, "target": -IMAGES})
    for scale in (255, 1 / 255):
        with pytest.warns(UserWarning, match="source is far outside"):
            model.estimate(scale * IMAGES)
        with pytest.warns(UserWarning, match="target and source values are far outside"):
            model.finetune({"source": scale * IMAGES, "target": -scale * IMAGES})
    with pytest.warns(UserWarning, match="source is far outside"):
        fitted().generate(X[0] + 50, evaluations=1)


@pytest.mark.parametrize("kind", [tb.DiffusionBridge, tb.NeuralBridge, tb.MixtureBridge])
def test_fit_says_when_it_discards_trained_weights(kind):
    model = kind(tb.Brownian(2), steps=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*afresh")
        for _ in range(2):
            model.fit(tb.Snapshots([0, 1], [X, -X]))
    with pytest.warns(UserWarning, match="discards the weights of 4 steps"):
        model.fit(tb.Snapshots([0, 1], [X, 1 - X]))
