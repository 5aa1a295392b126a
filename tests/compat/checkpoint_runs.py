"""The training runs behind the mid-run checkpoints and the state dicts in saved/."""

import torch
from lightning.pytorch import Trainer
from torch import nn

import torchbridge as tb


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, t, x):
        return self.layers(torch.cat([t[:, None], x], 1))


SMALL = {"batch_size": 32, "lr": 0.05, "seed": 3}
RUNS = {
    "mixture": lambda: tb.MixtureBridge(tb.Langevin(1), 2, "full", steps=12, **SMALL),
    "neural": lambda: tb.NeuralBridge(tb.Langevin(1), steps=12, width=8, depth=1, **SMALL),
    "rounds": lambda: tb.NeuralBridge(
        tb.Langevin(1), Network(), steps=4, rounds=2, resolution=3, **SMALL
    ),
}


def snapshots():
    """Whole numbers over a power of two, so that every machine has the same bits."""
    points = (torch.arange(80.0) ** 2 * 7 % 61 / 32).view(2, 20, 2)
    return tb.Snapshots([0, 1], [points[0] - 1, points[1]])


def probes(model):
    return torch.linspace(-1, 1, 3 * model.system.state_dim, dtype=torch.float64).view(3, -1)


def trainer(folder, *callbacks):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(
        accelerator="cpu",
        max_epochs=-1,
        callbacks=list(callbacks),
        default_root_dir=folder,
        **quiet,
    )
