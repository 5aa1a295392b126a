"""`DiffusionBridge` on images, on data in every form, and under Lightning."""

from pathlib import Path

import pytest
import torch
import torchsde
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchbridge as tb
from torchbridge.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(LeafSpec|many workers|max_epochs|across ranks|not empty).*"
)


def small(system=None, **settings):
    return tb.DiffusionBridge(
        system or tb.Brownian(1),
        tb.networks.UNet(width=4),
        **{"steps": 2, "batch_size": 4} | settings,
    )


def trainer(*callbacks, **settings):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(**{"enable_checkpointing": saves} | quiet | settings, callbacks=list(callbacks))


def seeded():
    return torch.Generator().manual_seed(0)


class Photographs(torch.utils.data.Dataset):
    """Each of its own size, and at half that size in grey."""

    def __len__(self):
        return 6

    def __getitem__(self, i):
        return {
            "target": torch.rand(3, 70 + 2 * i, 80),
            "source": torch.rand(1, 35 + i, 40),
            "condition": i % 3,
            "name": "x",
        }


@pytest.mark.parametrize(
    "system", [tb.Brownian((3, 48, 48)), tb.Langevin(1)], ids=["brownian", "inertial"]
)
def test_crops_train_a_network_that_runs_at_any_size_and_no_image_is_stored(system, tmp_path):
    model, seen = small(system), set()
    model.on_train_batch_start = lambda batch, _: seen.add(batch.target.shape)
    model.fit(Photographs()).save(tmp_path / "model.pt")
    again, source = tb.load(tmp_path / "model.pt"), torch.rand(2, 1, 13, 1)
    drawn = [
        m.generate(source, [0, 2], evaluations=2, guidance=2, generator=seeded())
        for m in (model, again)
    ]
    assert seen == {(4, 3, 48, 48)} and drawn[0].shape == (2, 3, 26, 2) and torch.equal(*drawn)
    assert max(x.numel() for x in again.predictor.units.buffers()) == 3
    sde = again.sde(torch.rand(1, 20, 40 if system.copies > 1 else 2), 1)
    with torch.no_grad():
        assert (
            torchsde.sdeint(sde, sde.start(), [0.0, 1.0], dt=0.5, method="euler").isfinite().all()
        )


def test_a_condition_that_is_an_image_gives_the_size():
    model = small().fit(
        {"target": torch.rand(5, 1, 8, 8), "condition": torch.rand(5, 2, 8, 8) > 0.5}
    )
    assert model.generate(condition=torch.ones(2, 9, 5), n=3, guidance=2).shape == (3, 1, 9, 5)
    assert model.generate().shape == (1, 1, 8, 8)


class Stream(IterableDataset):
    def __iter__(self):
        return ((torch.randn(2), torch.randn(2)) for _ in range(50))


X, CLASSES = torch.randn(20, 2), torch.arange(20) % 4
FORMS = {
    "arrays": (
        {"target": X.numpy(), "source": X[:, :1].numpy(), "condition": CLASSES.tolist()},
        (1,),
        4,
    ),
    "tuples": (TensorDataset(X, X, CLASSES), (2,), 4),
    "loader": (DataLoader(TensorDataset(X, CLASSES), 3), None, 4),
    "stream": (Stream(), (2,), 0),
    "noise": (tb.Snapshots.from_noise(X, CLASSES), None, 4),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data(form):
    data, source, classes = FORMS[form]
    model = tb.DiffusionBridge(tb.Brownian(2), steps=9).fit(data)
    assert (model.task.source, model.task.classes, model.report["steps"]) == (source, classes, 9)


def test_mistakes_are_named_and_change_nothing():
    model, images = tb.DiffusionBridge(tb.Brownian(2), steps=1), torch.rand(2, 1, 4, 4)
    with pytest.raises(ValueError, match="not been fitted"):
        model.generate()
    before = model.fit({"target": X, "source": X, "condition": CLASSES}).generate(
        X, CLASSES, generator=seeded()
    )
    ragged = [{"target": torch.rand(size)} for size in (2, 3)]
    for message, call in {
        "real and imaginary": lambda: model.fit({"target": X * 1j}),
        "NaN": lambda: model.fit({"target": X / 0}),
        "one row for each": lambda: model.fit({"target": X, "source": X[:3]}),
        "'sorce'": lambda: model.fit({"target": X, "sorce": X}),
        "differ in size": lambda: model.fit(
            DataLoader(
                ragged, 2, collate_fn=lambda rows: {"target": [row["target"] for row in rows]}
            )
        ),
        r"dim=\(3,\)": lambda: model.fit({"target": torch.rand(5, 3)}),
        "needs source=": lambda: model.generate(),
        r"source of shape \(N, 2\)": lambda: model.generate(images),
        "from 0 to 3": lambda: model.generate(X, 4),
        "do not agree": lambda: model.generate(X, n=3),
        "needs condition=": lambda: model.generate(X, guidance=2),
        "noise must": lambda: model.generate(X, noise=2),
        "carries 20 sources": lambda: model.sde(X).f(0.5, X[:3]),
        "cannot go on": lambda: trainer().fit(model, DataLoader(X)),
        "PairsDataModule": lambda: trainer().fit(model, {"target": X}),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert torch.equal(model.generate(X, CLASSES, generator=seeded()), before)


def test_a_second_fit_goes_on_only_with_the_same_data():
    model = tb.DiffusionBridge(tb.Brownian(2), steps=2)
    assert [model.fit({"target": x}).report["steps"] for x in (X, X, -X)] == [2, 4, 2]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_a_resumed_run_equals_an_unbroken_one(precision, tmp_path):
    whole, resumed, module = (
        small(steps=4),
        small(steps=4),
        tb.PairsDataModule(Photographs(), validation=0.3),
    )
    run = trainer(
        ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1),
        precision=precision,
    )
    run.fit(whole, module)
    trainer(precision=precision).fit(resumed, module, ckpt_path=tmp_path / "step=2.ckpt")
    opened = tb.DiffusionBridge.load_from_checkpoint(tmp_path / "step=4.ckpt")
    for other in (resumed, opened):
        assert all(map(torch.equal, whole.state_dict().values(), other.state_dict().values()))
    assert run.callback_metrics["val_mse"] == pytest.approx(1 / 12, rel=0.2)


def test_test_and_predict():
    model, pairs = (
        tb.DiffusionBridge(tb.Brownian(2), steps=1, lr=1e-9),
        DataLoader(TensorDataset(X, X + 1), 8),
    )
    model.fit(pairs)
    assert trainer().test(model, pairs, verbose=False)[0]["test_mse"] < 1e-9
    assert torch.allclose(torch.cat(trainer().predict(model, DataLoader(X, 8))), X + 1, atol=1e-4)


def test_a_small_loader_runs_to_the_models_end_and_a_spent_one_is_named():
    class Once(IterableDataset):
        rows = iter(X)

        def __iter__(self):
            return self.rows

    run = trainer()
    run.fit(tb.DiffusionBridge(tb.Brownian(2), steps=3), DataLoader(X, 20))
    assert (run.max_epochs, run.global_step) == (-1, 3)
    with pytest.raises(ValueError, match="only once"):
        trainer().fit(tb.NeuralBridge(tb.Brownian(2), steps=3), DataLoader(Once(), 4))


def test_a_config_trains_on_two_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("noisy", "clean"):
        Path(folder).mkdir()
        for i in range(3):
            Image.fromarray(torch.randint(256, (9, 8), dtype=torch.uint8).numpy()).save(
                f"{folder}/{i}.png"
            )
    system = {"class_path": "torchbridge.Brownian", "init_args": {"dim": 1}}
    network = {"class_path": "torchbridge.networks.UNet", "init_args": {"width": 4}}
    model = {
        "class_path": "torchbridge.DiffusionBridge",
        "init_args": {"system": system, "network": network, "steps": 2},
    }
    watch = {"callbacks": [{"class_path": "torchbridge.PictureCallback"}]}
    Path("run.yaml").write_text(
        yaml.safe_dump(
            {"model": model, "data": {"source": "noisy", "target": "clean"}, "trainer": watch}
        )
    )
    assert main(["fit", "--config", "run.yaml"]) == 0
    assert (
        tb.load("runs/version_0/model.pt").report["steps"] == 2
        and Path("runs/version_0/pictures").exists()
    )
