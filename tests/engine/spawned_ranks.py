"""Two ranks over loopback, which Lightning forks or spawns from this script.

test_lightning_contract.py runs it.
"""

# ruff: noqa: E402
import gc

gc.disable()  # A fifth of the time of the imports goes to the collector.

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

import torchbridge as tb
from torchbridge.data.examples import shapes


class Rows(Callback):
    def on_train_batch_start(self, trainer, model, batch, index):
        with Path(f"rows{trainer.global_rank}").open("a") as stream:
            print(*batch[:, 0].long().tolist(), file=stream)


def trainer(method, *callbacks, **settings):
    strategy = DDPStrategy(
        start_method=method, process_group_backend="gloo", timeout=timedelta(seconds=60)
    )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(
        accelerator="cpu",
        devices=2,
        strategy=strategy,
        callbacks=list(callbacks),
        **quiet | settings,
    )


if __name__ == "__main__":
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    streamed = tb.NeuralBridge(tb.Brownian(1), width=8)
    trainer("fork", Rows(), max_epochs=1).fit(streamed, DataLoader(torch.arange(16.0)[:, None], 4))
    first, second = (Path(f"rows{rank}").read_text().split() for rank in (0, 1))
    assert (
        len(first) == len(second) == 8
        and len({*first, *second}) == 16
        and streamed.report["steps"] == 2
    )

    models = {
        "fork": tb.MixtureBridge(tb.Brownian(2), 2, "full", steps=6),
        "spawn": tb.NeuralBridge(tb.Brownian(2), steps=6, width=8, resolution=2),
    }
    for method, model in models.items():
        saver = ModelCheckpoint(method, monitor="held_out_w1", every_n_train_steps=6)
        run = trainer(method, tb.DistanceCallback(every=4, samples=30), saver, max_epochs=-1)
        run.fit(model, datamodule=tb.SnapshotsDataModule(shapes(size=40), hold_out=[1]))
        x = torch.randn(3, 2)
        assert torch.equal(model.control(0.5, x), tb.load(saver.best_model_path).control(0.5, x))

    # Each rank draws its own examples, and the first hands back what it saved.
    paired, saver = (
        tb.DiffusionBridge(tb.Langevin(2), steps=4),
        ModelCheckpoint("pairs", every_n_train_steps=4),
    )
    x = torch.randn(30, 2)
    trainer("fork", saver).fit(
        paired, tb.PairsDataModule({"source": x, "target": -x, "condition": x[:, 0] > 0})
    )
    assert torch.equal(
        *(m.generate(x, 1, evaluations=1) for m in (paired, tb.load(saver.best_model_path)))
    )

    # Each rank of a student has a buffer of its own, and gets it back.
    students = [paired.distil(steps=6) for _ in range(2)]
    for student, start in zip(students, (None, "students/step=4.ckpt")):
        saver = ModelCheckpoint("students", "{step}", every_n_train_steps=4)
        data = tb.PairsDataModule({"source": x, "target": -x, "condition": x[:, 0] > 0})
        trainer("fork", saver, limit_val_batches=0).fit(student, data, ckpt_path=start)
    assert all(map(torch.equal, *(student.parameters() for student in students)))
