"""Datasets that augment, users' loaders and data modules, predicting, and reading ahead."""

import multiprocessing
import os
import random
import sqlite3
import sys
import threading

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, Dataset, TensorDataset
from training_helpers import same_weights, trainer

import torchbridge as tb
from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.diffusion.prediction import read_for
from torchbridge.diffusion.task import Task
from torchbridge.engine import prefetch, workers
from torchbridge.engine.watching import global_states

X, OTHER = torch.randn(2, 40, 2, generator=torch.Generator().manual_seed(0))
COINS = {
    "none": lambda: 0.0,
    "torch": lambda: float(torch.rand(())),
    "python": random.random,
    "numpy": np.random.rand,
    "unseeded": lambda: np.random.default_rng().random(),
}
linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


class Flipped(Dataset):
    def __init__(self, coin, x=X):
        self.coin = coin
        self.x = x
        self.scale = 1.0

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.scale * self.x[row] * (1 if self.coin() < 0.5 else -1)


def diffusion(steps=4):
    return tb.DiffusionBridge(tb.Brownian(2), steps=steps, batch_size=4, seed=0)


def neural():
    return tb.NeuralBridge(tb.Brownian(2), width=8, steps=4, batch_size=8, seed=0)


def pairs(coin, x=X):
    return tb.PairsDataModule(Flipped(coin, x))


def snapshots(coin, x=X):
    return tb.SnapshotsDataModule([Flipped(coin, x), Flipped(coin, x + 1)])


@pytest.mark.parametrize("coin", ["python", "numpy", "unseeded"])
@pytest.mark.parametrize(("build", "module"), [(diffusion, pairs), (neural, snapshots)])
def test_an_augmenting_dataset_resumes_and_is_told_from_another(coin, build, module, tmp_path):
    whole, resumed, path = build(), build(), tmp_path / "step=2.ckpt"
    before = global_states(with_torch=False)
    trainer(tmp_path).fit(whole, module(COINS[coin]))
    assert global_states(with_torch=False) == before
    COINS[coin]()
    trainer(tmp_path / "a").fit(resumed, module(COINS[coin]), ckpt_path=path)
    assert same_weights(whole, resumed) == (coin != "unseeded")
    with pytest.raises(ValueError, match="other data"):
        trainer(tmp_path / "b").fit(build(), module(COINS[coin], OTHER), ckpt_path=path)


@pytest.mark.parametrize("coin", ["python", "unseeded"])
def test_a_second_fit_goes_on_only_with_the_same_dataset(coin):
    model = diffusion().fit(Flipped(COINS[coin])).fit(Flipped(COINS[coin]))
    assert model.report["steps"] == 8
    assert model.fit(Flipped(COINS[coin], OTHER)).report["steps"] == 4


def test_an_old_digest_of_noise_from_another_cpu_resumes_with_a_warning(tmp_path):
    def module(x):
        return tb.SnapshotsDataModule(tb.Snapshots.from_noise(x))

    path = tmp_path / "step=2.ckpt"
    trainer(tmp_path).fit(neural(), module(X))
    with pytest.raises(ValueError, match="other data"):
        trainer(tmp_path / "a").fit(neural(), module(OTHER), ckpt_path=path)
    checkpoint = torch.load(path)
    del checkpoint["torchbridge"]["fit"]["sketch"]
    checkpoint["torchbridge"]["fit"]["digest"] = "0" * 16
    torch.save(checkpoint, path)
    with pytest.warns(UserWarning, match="cannot be checked"):
        trainer(tmp_path / "b").fit(neural(), module(X), ckpt_path=path)


def test_the_first_look_leaves_a_loader_as_it_was():
    def loader():
        generator = torch.Generator().manual_seed(0)
        return DataLoader(X, 8, True, generator=generator, num_workers=1, persistent_workers=True)

    seen = loader()
    next(batches.from_loader(seen))
    assert seen.persistent_workers and seen._iterator is None
    assert all(map(torch.equal, seen, loader()))


class Wrapper(LightningDataModule):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def train_dataloader(self):
        return self.inner.train_dataloader()

    def val_dataloader(self):
        return self.inner.val_dataloader()


def three_times():
    return tb.SnapshotsDataModule(tb.Snapshots([0, 1, 2], [X, OTHER, X + 1]), hold_out=[1])


@pytest.mark.parametrize(
    ("build", "module"), [(diffusion, lambda: pairs(random.random)), (neural, three_times)]
)
def test_our_loaders_train_alike_however_they_are_given(build, module, tmp_path):
    runs = []
    bare = module()
    for data in ([module()], [Wrapper(module())], [bare.train_dataloader(), bare.val_dataloader()]):
        model, run = build(), trainer(tmp_path / str(len(runs)), val_check_interval=2)
        run.fit(model, *data)
        runs.append((model, dict(run.callback_metrics)))
    assert all(same_weights(model, runs[0][0]) and found == runs[0][1] for model, found in runs)
    scores = trainer(tmp_path).validate(model, module().val_dataloader(), verbose=False)
    assert scores == trainer(tmp_path).validate(model, module(), verbose=False)
    assert "40" in str(bare) or "80" in str(bare)


def test_what_a_model_cannot_do_with_a_data_module_is_named(tmp_path):
    with pytest.warns(UserWarning, match="hold_out"):
        trainer(tmp_path).fit(diffusion(), three_times())
    with pytest.raises(ValueError, match="model.push"):
        trainer(tmp_path).predict(neural(), three_times())


def test_predict_takes_the_data_that_trained(tmp_path):
    ours = tb.PairsDataModule(TensorDataset(X, X + 1), validation=0.2)
    both = tb.SnapshotsDataModule(tb.Snapshots([0, 1], [X, X + 1]))
    model = tb.DiffusionBridge(tb.Brownian(2), steps=1, lr=1e-9).fit(ours)
    for data in (ours, ours.train_dataloader(), both):
        assert torch.allclose(torch.cat(trainer(tmp_path).predict(model, data)), X + 1, atol=1e-4)


def test_a_tuple_is_read_by_the_models_task():
    labels, vector = (X[:, 0] > 0).long(), X[:, :1]

    def read(trained, *batch):
        return read_for(Task.of(tb.Brownian(2), trained), batch)

    assert read(Batch(X, None, labels), X, labels).source is None
    assert torch.equal(read(Batch(X, None, vector), X, vector).condition, vector)
    assert torch.equal(read(Batch(X, X, vector), X, vector).condition, vector)
    assert torch.equal(read(Batch(X, X, labels), OTHER, labels).source, OTHER)
    with pytest.raises(ValueError, match="could be either"):
        read(Batch(X, X, X), X, OTHER)


def fitted(data, monkeypatch, folder, slow, *callbacks, **settings):
    monkeypatch.setattr(prefetch, "_SLOW", slow)
    model = diffusion(10)
    trainer(folder / str(slow), *callbacks, **settings).fit(model, tb.PairsDataModule(data))
    assert not multiprocessing.active_children()
    assert not any("prefetch" in thread.name for thread in threading.enumerate())
    return model


@pytest.mark.parametrize("coin", ["none", pytest.param("torch", marks=linux)])
def test_the_next_batch_is_read_during_the_step_to_the_same_end(coin, monkeypatch, tmp_path):
    read, here, overlaps = multiprocessing.Event(), (os.getpid(), threading.get_ident()), []

    def toss():
        if (os.getpid(), threading.get_ident()) != here:
            read.set()
        return COINS[coin]()

    def during(run, *_):
        if run.global_step == 3:
            overlaps.append(read.wait(20))

    def changing(data):
        def change(run, *_):
            data.scale = 1.0 + (run.global_step >= 5)

        return LambdaCallback(on_train_batch_end=change)

    settings = {"accumulate_grad_batches": 2, "val_check_interval": 8}
    plain, data = Flipped(toss), Flipped(toss)
    in_line = fitted(plain, monkeypatch, tmp_path, 1e9, changing(plain), **settings)
    waiting = LambdaCallback(on_before_backward=during)
    ahead = fitted(data, monkeypatch, tmp_path, 0, changing(data), waiting, **settings)
    assert overlaps == [True, True] and same_weights(in_line, ahead)


@linux
def test_a_forked_reader_leaves_an_open_file_where_it_was(tmp_path):
    path = tmp_path / "bytes"
    path.write_bytes(bytes(range(8)))
    with path.open("rb", buffering=0) as stream:
        stream.seek(2)
        worker = workers.ForkedWorker(stream.read, patience=20)
        worker.submit(3)
        theirs = worker.result()
        worker.close()
        assert theirs == stream.read(3) == bytes([2, 3, 4])


def with_a_database():
    connection = sqlite3.connect(":memory:")
    return lambda: connection.execute("select 0").fetchone()[0]


def late_random():
    """Draw only once the trial is over, and a thread reads."""
    started = []

    def toss():
        if threading.current_thread() is not threading.main_thread():
            started.append(True)
        return 0 * COINS["torch"]() if started else 0.0

    return toss


@pytest.mark.parametrize("coin", [with_a_database, late_random])
def test_a_dataset_that_cannot_be_read_in_a_thread_is_read_in_line(coin, monkeypatch, tmp_path):
    models = [fitted(Flipped(coin()), monkeypatch, tmp_path, slow) for slow in (0, 1e9)]
    assert same_weights(*models)


@pytest.mark.parametrize("coin", ["none", "torch"])
def test_a_failed_read_stops_the_step_that_needs_it(coin, monkeypatch, tmp_path):
    calls, steps = iter(range(10**6)), []

    def toss():
        # The first look takes 40 reads, and each step 4.
        if next(calls) >= 40 + 4 * 7:
            raise OSError("unreadable")
        return COINS[coin]()

    counter = LambdaCallback(on_train_batch_end=lambda run, *_: steps.append(run.global_step))
    with pytest.raises(OSError, match="unreadable"):
        fitted(Flipped(toss), monkeypatch, tmp_path, 0, counter, limit_val_batches=0)
    assert steps[-1] >= 7 and not multiprocessing.active_children()
