"""The fits behind saved/format4 and the questions put to them.

Run as a script, this wrote the folder.
"""

import json
from pathlib import Path

import torch

import torchbridge as tb

SAVED = Path(__file__).parents[1] / "saved" / "format4"
ASKED = {
    "named_groups_and_periods": lambda model, generator: model.generate(
        torch.tensor([[359.0], [10.0]]), ["left", "right"], evaluations=3, generator=generator
    ),
    "neural_from_noise": lambda model, generator: model.control(
        0.6, torch.tensor([[0.5, -1.0], [0.0, 0.3]])
    ),
}


def answer(name):
    return ASKED[name](tb.load(SAVED / f"{name}.pt"), torch.Generator().manual_seed(0))


if __name__ == "__main__":
    torch.manual_seed(0)
    SAVED.mkdir()
    angles = 20 * torch.randn(20, 1) % 360
    turned = (angles + torch.tensor([[-30.0], [30.0]]).repeat(10, 1)) % 360
    names = ["left", "right"] * 10
    pairs = tb.Snapshots([0, 1], [angles, turned], groups=[names, names], periods={0: 360})
    model = tb.DiffusionBridge(tb.Brownian(1), steps=30, batch_size=8).fit(pairs)
    model.save(SAVED / "named_groups_and_periods.pt")
    noise = tb.Snapshots.from_noise(torch.randn(20, 2).sign())
    model = tb.NeuralBridge(tb.Langevin(1), steps=30, width=4, depth=1, lr=0.05).fit(noise)
    model.save(SAVED / "neural_from_noise.pt")
    answers = {name: answer(name).tolist() for name in ASKED}
    (SAVED / "answers.json").write_text(json.dumps(answers) + "\n")
