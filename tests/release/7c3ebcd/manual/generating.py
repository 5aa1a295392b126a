import torch
import torchbridge as tb

images, labels = torch.rand(200, 1, 8, 8) * 2 - 1, torch.arange(200) % 10
data = tb.Snapshots.from_noise(images, groups=labels)
model = tb.NeuralBridge(tb.Langevin((1, 8, 8), sigma=3.0), steps=20).fit(data)

threes = model.sample([1.0], 16, group=3)[0]  # (16, 1, 8, 8)
model.resolution = 10  # network evaluations; the default is 25
states = model.push(torch.randn(16, 1, 8, 8), [0.0, 1.0], group=3)[1]  # (16, 2, 8, 8): positions, then velocities
tb.plot.images(threes).savefig("threes.png")

class Small(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv2d(2, 16, 3, padding=1), torch.nn.SiLU(), torch.nn.Conv2d(16, 1, 3, padding=1)
        )

    def forward(self, t, x):
        return self.layers(torch.cat([x, t[:, None, None, None].expand_as(x)], 1))


model = tb.NeuralBridge(tb.Brownian((1, 8, 8)), Small(), steps=20, batch_size=64).fit(tb.Snapshots.from_noise(images))

from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

model = tb.NeuralBridge(tb.Brownian((1, 8, 8)), groups=10, steps=20)
Trainer(max_steps=20, logger=False).fit(model, DataLoader(TensorDataset(images, labels), 64, shuffle=True))
