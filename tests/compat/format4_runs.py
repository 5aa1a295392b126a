"""The fits behind saved/format4 and the questions put to them.

Run as a script, this writes the files that the folder lacks.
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
    "diagonal_in_wind": lambda model, generator: model.control(0.6, torch.eye(2, 6).view(2, 2, 3)),
    "sinkhorn_on_a_graph": lambda model, generator: model.control(0.6, torch.eye(2, 3)),
}


def answer(name):
    return ASKED[name](tb.load(SAVED / f"{name}.pt"), torch.Generator().manual_seed(0))


def fitted():
    torch.manual_seed(0)
    angles = 20 * torch.randn(20, 1) % 360
    turned = (angles + torch.tensor([[-30.0], [30.0]]).repeat(10, 1)) % 360
    names = ["left", "right"] * 10
    pairs = tb.Snapshots([0, 1], [angles, turned], groups=[names, names], periods={0: 360})
    yield tb.DiffusionBridge(tb.Brownian(1), steps=30, batch_size=8).fit(pairs)
    noise = tb.Snapshots.from_noise(torch.randn(20, 2).sign())
    yield tb.NeuralBridge(tb.Langevin(1), steps=30, width=4, depth=1, lr=0.05).fit(noise)
    wind = tb.Heat(tb.bases.Fourier((2, 3)), velocity=[0.0, 1.5])
    fields = tb.Snapshots([0, 1], list(torch.randn(2, 9, 2, 3)))
    yield tb.GaussianBridge(wind, covariance="diagonal").fit(fields)
    triangle = tb.Heat(tb.bases.Graph(1 - torch.eye(3)))
    yield tb.SinkhornBridge(triangle).fit(tb.Snapshots([0, 1], list(torch.randn(2, 5, 3))))


if __name__ == "__main__":
    answers = json.loads((SAVED / "answers.json").read_text())
    for name, model in zip(ASKED, fitted(), strict=True):
        if name not in answers:
            model.save(SAVED / f"{name}.pt")
            answers[name] = answer(name).tolist()
    (SAVED / "answers.json").write_text(json.dumps(answers) + "\n")
