from pathlib import Path

import numpy as np
from PIL import Image

rng = np.random.default_rng(0)
for i in range(8):
    clean = np.kron(rng.uniform(50, 200, (4, 4)), np.ones((4, 4)))
    for folder, pixels in (("clean", clean), ("noisy", rng.normal(clean, 25)), ("new", rng.normal(clean.T, 25))):
        Path(folder).mkdir(exist_ok=True)
        Image.fromarray(pixels.clip(0, 255).astype("uint8")).save(f"{folder}/{i}.png")

command("translate noisy/ clean/ --steps 3 --out run")
command("sample run/model.pt --source new/ --evaluations 1 --out restored")

import torch
import torchbridge as tb

model = tb.DiffusionBridge(tb.Brownian(1), steps=3).fit(tb.ImagePairs("noisy", "clean"))
restored = model.generate(torch.rand(2, 1, 45, 31), evaluations=1)  # any size
model.save("restorer.pt")

x0 = torch.randn(500, 2)
model = tb.DiffusionBridge(tb.Langevin(2), steps=20).fit({"source": x0, "target": -x0})
targets = model.generate(x0[0], n=100)  # 100 draws for one source

import torchsde

sde = model.sde(x0[:8])
with torch.no_grad():
    paths = torchsde.sdeint(sde, sde.start(), torch.linspace(0, 1, 5), dt=0.05, method="srk")  # (5, 8, 4)

from lightning.pytorch import Trainer

model = tb.DiffusionBridge(tb.Brownian(2), steps=5)
Trainer(logger=False).fit(model, tb.PairsDataModule({"source": x0, "target": -x0}, validation=0.1))
