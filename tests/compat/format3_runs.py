"""The fits behind saved/format3 and the questions put to them.

Run as a script, this wrote the folder.
"""

import json
from pathlib import Path

import torch

import torchbridge as tb

SAVED = Path(__file__).parents[1] / "saved" / "format3"
IMAGE = torch.linspace(-1, 1, 15).reshape(1, 1, 3, 5)
ASKED = {
    "diffusion": lambda model, generator: model.generate(
        IMAGE, 1, None, 3, 2.0, generator=generator
    ),
    "distilled": lambda model, generator: model.generate(
        IMAGE, 1, evaluations=2, generator=generator
    ),
    "common_and_periodic": lambda model, generator: model.log_density(
        1.5, torch.tensor([[-170.0], [150.0]])
    ),
}


def answer(name):
    return ASKED[name](tb.load(SAVED / f"{name}.pt"), torch.Generator().manual_seed(0))


if __name__ == "__main__":
    torch.manual_seed(0)
    SAVED.mkdir()
    x = torch.randn(20, 1, 4, 4)
    pairs = {"source": x, "target": x.sign(), "condition": torch.arange(20) % 2}
    teacher = tb.DiffusionBridge(
        tb.schedules.goub(1), tb.networks.UNet(width=2, depth=1), 30, 8
    ).fit(pairs)
    teacher.save(SAVED / "diffusion.pt")
    teacher.distil(pairs).save(SAVED / "distilled.pt")
    arms = torch.arange(12) % 2
    east = [(170 + 10 * k * (2 * arms - 1) + torch.randn(12) + 180) % 360 - 180 for k in range(3)]
    data = tb.Snapshots(
        range(3), east, groups=[2 + 0 * arms, arms, arms], common=2, periods={0: 360}
    )
    tb.SinkhornBridge(tb.Brownian(1, 3.0)).fit(data).save(SAVED / "common_and_periodic.pt")
    (SAVED / "answers.json").write_text(
        json.dumps({name: answer(name).tolist() for name in ASKED}) + "\n"
    )
