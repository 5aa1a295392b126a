"""Lightning starts this script once more as the second rank, over loopback.

test_training.py runs it.
"""

# ruff: noqa: E402
import gc

gc.disable()  # A fifth of the time of the imports goes to the collector.

import os
import sys

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy

import torchbridge as tb
from torchbridge.data.examples import gaussians


class Record(Callback):
    def __init__(self):
        self.losses = []

    def on_train_batch_end(self, trainer, model, outputs, *_):
        self.losses.append(float(outputs["loss"]))


if __name__ == "__main__":
    os.environ["MASTER_ADDR"] = "127.0.0.1"
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    models = {
        "mixture": tb.MixtureBridge(tb.Langevin(1), 3, "full", steps=12),
        "neural": tb.NeuralBridge(tb.Langevin(1), steps=6, rounds=1, width=8, resolution=3),
    }
    for name, model in models.items():
        record, strategy = Record(), DDPStrategy(process_group_backend="gloo")
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(
            accelerator="cpu",
            devices=2,
            strategy=strategy,
            max_steps=12,
            callbacks=[record],
            **quiet,
        )
        trainer.fit(model, datamodule=tb.SnapshotsDataModule(gaussians(100)))
        result = {"losses": record.losses, "weights": list(model.state_dict().values())}
        torch.save(result, f"{sys.argv[1]}/{name}{trainer.global_rank}.pt")
        trainer.strategy.barrier()
