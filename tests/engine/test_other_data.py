"""A trained model meets data that is nearly, but not quite, what it was trained on."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, Dataset, TensorDataset
from training_helpers import same_weights, trainer

import torchbridge as tb
from torchbridge.engine import prefetch

X = torch.randn(40, 1, generator=torch.Generator().manual_seed(0))
NAMES = ["control", "treated"] * 20
SHIFTS = torch.tensor([[-3.0], [3.0]]).repeat(20, 1)
BOTH = tb.Snapshots([0, 1], [X, X + SHIFTS], groups=[NAMES] * 2)
TREATED = tb.Snapshots([0, 1], [X[1::2], X[1::2] + 3], groups=[NAMES[1::2]] * 2)


def diffusion(steps=2):
    return tb.DiffusionBridge(tb.Brownian(1), steps=steps, batch_size=16, seed=0)


def test_groups_go_by_name_in_predictions_and_scores(tmp_path):
    model = diffusion(60).fit(BOTH)
    for module in (tb.PairsDataModule(TREATED), tb.SnapshotsDataModule(TREATED)):
        targets = torch.cat(trainer(tmp_path).predict(model, module))
        assert abs((targets - X[1::2]).mean() - 3) < 0.5
        assert trainer(tmp_path).validate(model, module, verbose=False)[0]["val_mse"] < 0.5
    other = tb.Snapshots([0, 1], [X, X], groups=[["placebo"] * 40] * 2)
    with pytest.raises(ValueError, match="'placebo'"):
        trainer(tmp_path).predict(model, tb.PairsDataModule(other))


@pytest.mark.parametrize("kind", [tb.NeuralBridge, tb.MixtureBridge])
def test_a_solver_scores_no_other_groups_or_times(kind, tmp_path):
    sizes = {"width": 4} if kind is tb.NeuralBridge else {"components": 1}
    model = kind(tb.Brownian(1), steps=1, **sizes).fit(BOTH)
    later = tb.Snapshots([0, 2], BOTH.points, groups=[NAMES] * 2)
    for data, message in [(TREATED, "has the groups"), (later, "has the times")]:
        with pytest.raises(ValueError, match=message):
            trainer(tmp_path).validate(model, tb.SnapshotsDataModule(data))


def test_groups_that_are_numbers_go_by_name_everywhere(tmp_path):
    doses = torch.arange(40) % 2 + 1
    x = 5 * doses[:, None] + X / 10
    model = diffusion(200).fit(tb.Snapshots.from_noise(x, groups=doses))
    first = x[::2], doses[::2]
    for given in (tb.PairsDataModule(first), DataLoader(TensorDataset(*first), 20)):
        assert abs(torch.cat(trainer(tmp_path).predict(model, given)).mean() - 5) < 0.7
        assert trainer(tmp_path).validate(model, given, verbose=False)[0]["val_mse"] < 0.5


@pytest.mark.parametrize("kind", [tb.DiffusionBridge, tb.NeuralBridge])
def test_columns_in_another_order_are_refused(kind, tmp_path):
    table = pd.DataFrame({"time": [0] * 20 + [1] * 20, "u": X[:, 0], "v": X[:, 0] ** 2})
    model = kind(tb.Brownian(2), steps=1).fit(tb.Snapshots(table))
    swapped = tb.SnapshotsDataModule(tb.Snapshots(table[["time", "v", "u"]]))
    for stage in (trainer(tmp_path).validate, trainer(tmp_path).fit):
        with pytest.raises(ValueError, match="columns|features"):
            stage(model, swapped)


def test_pairs_are_not_parted_by_a_split(tmp_path):
    arms = ["control"] * 35 + ["treated"] * 5
    data = tb.Snapshots([0, 1], BOTH.points, groups=[["naive"] * 40, arms], common="naive")
    with pytest.raises(ValueError, match="part these pairs"):
        trainer(tmp_path).fit(diffusion(), tb.SnapshotsDataModule(data, validation=0.3))


def test_a_second_fit_takes_on_digits_and_names(tmp_path):
    precise = 1e9 + X.double()
    model = diffusion().fit({"target": precise.float()}).fit({"target": precise})
    assert model.report["steps"] == 2 and 0.3 < model.generate(n=200).std() < 3
    doses = torch.arange(40) % 2 + 1
    model = diffusion().fit({"target": X, "condition": doses - 1})
    trainer(tmp_path).fit(model, tb.PairsDataModule(tb.Snapshots.from_noise(X, groups=doses)))
    assert (model.report["steps"], model.task.groups) == (4, (1, 2))


def test_a_loader_of_another_data_module_is_not_ignored(tmp_path):
    stages = [tb.PairsDataModule({"target": X + shift}) for shift in (0, 100)]

    class Curriculum(LightningDataModule):
        def train_dataloader(self):
            return stages[self.trainer.current_epoch].train_dataloader()

    run = trainer(tmp_path, reload_dataloaders_every_n_epochs=1, limit_train_batches=1)
    with pytest.raises(ValueError, match="another data module"):
        run.fit(diffusion(), Curriculum())


def test_a_student_knows_which_classes_it_has_met():
    labels = torch.arange(40) % 3
    teacher = diffusion().fit({"target": X, "condition": labels})
    student = teacher.distil({"target": X[labels < 2], "condition": labels[labels < 2]})
    with pytest.warns(UserWarning, match="class 2 never occurred"):
        student.generate(condition=2)
    assert student.fit({"target": X, "condition": labels}).task.seen in (None, (0, 1, 2))


def test_moves_of_half_a_period_are_named():
    angles = 100 * X % 360
    data = tb.Snapshots([0, 1], [angles, (angles + 180 + X) % 360], periods={0: 360})
    with pytest.warns(UserWarning, match="half the period"):
        diffusion().fit(data)


class Simulated(Dataset):
    def __init__(self, example, seed):
        self.example = example
        self.generator = np.random.default_rng(seed)

    def __len__(self):
        return 40

    def __getitem__(self, row):
        return self.example(torch.tensor([self.generator.normal()], dtype=torch.float32))


@pytest.mark.parametrize(
    ("first", "second"),
    [(lambda z: 2 + z / 10, lambda z: z), (lambda z: (z, z), lambda z: (z, -z))],
    ids=["moments", "pairing"],
)
def test_simulated_data_is_known_by_its_law(first, second):
    model = diffusion().fit(Simulated(first, 0))
    with pytest.warns(UserWarning, match="generator of its own"):
        assert model.fit(Simulated(first, 1)).report["steps"] == 4
    assert model.fit(Simulated(second, 2)).report["steps"] == 2


def test_a_few_examples_that_are_seldom_augmented_are_known_again():
    class Seldom(Simulated):
        def __len__(self):
            return 5

        def __getitem__(self, row):
            return X[row] + self.generator.normal() * (self.generator.random() < 0.1)

    for seed in range(8):
        model = diffusion(1).fit(Seldom(None, seed))
        assert model.fit(Seldom(None, seed + 100)).report["steps"] == 2


def test_a_neural_bridge_from_noise_to_whole_states_warns():
    data = tb.Snapshots.from_noise(torch.randn(20, 2))
    with pytest.warns(UserWarning, match="magnifies"):
        tb.NeuralBridge(tb.Langevin(1), steps=1, width=4).fit(data)


class Noisy(Dataset):
    level = 0.0

    def __init__(self):
        self.array = np.zeros((40, 1), "float32")
        self.items = [0.0] * 40

    def __len__(self):
        return 40

    def __getitem__(self, row):
        return torch.from_numpy(self.array[row]) + self.items[row] + self.level + torch.randn(1)


@pytest.mark.parametrize("change", ["array", "items", "class", "64-true"])
def test_reading_ahead_misses_no_change(change, monkeypatch, tmp_path):
    def fitted(slow):
        data = Noisy()

        def later(run, *_):
            if run.global_step == 7:
                data.array += 9 * (change == "array")
                data.items[:] = [9.0 * (change == "items")] * 40
                monkeypatch.setattr(Noisy, "level", 9.0 * (change == "class"))

        monkeypatch.setattr(Noisy, "level", 0.0)
        monkeypatch.setattr(prefetch, "_SLOW", slow)
        model = diffusion(10)
        precision = change if change == "64-true" else "32-true"
        callback = LambdaCallback(on_train_batch_end=later)
        run = trainer(tmp_path / str(slow), callback, precision=precision)
        run.fit(model, tb.PairsDataModule(data))
        return model

    assert same_weights(fitted(0), fitted(1e9))


@pytest.mark.parametrize("kind", [tb.DiffusionBridge, tb.NeuralBridge])
def test_a_model_is_copied_while_it_trains(kind, tmp_path):
    copies = []

    def keep(run, model, *_):
        copies[:] = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]

    model = kind(tb.Brownian(1), steps=2)
    callback = LambdaCallback(on_train_batch_end=keep)
    trainer(tmp_path, callback).fit(model, tb.SnapshotsDataModule(BOTH))
    assert all(other.run is None and same_weights(other, model) for other in copies)
