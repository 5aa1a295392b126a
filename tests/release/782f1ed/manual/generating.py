import torch
import torchbridge as tb

images, labels = torch.rand(200, 1, 8, 8) * 2 - 1, torch.arange(200) % 10
model = tb.DiffusionBridge(tb.Brownian(1), steps=3).fit({"target": images, "condition": labels})

threes = model.generate(condition=3, n=16, evaluations=10, guidance=1.5)  # (16, 1, 8, 8)
tb.plot.images(threes).savefig("threes.png")

quick = model.distil({"target": images, "condition": labels})
threes = quick.generate(condition=3, n=16, evaluations=1, guidance=1.5)

data = tb.Snapshots.from_noise(images, groups=labels)
model = tb.NeuralBridge(tb.Langevin((1, 8, 8), sigma=3.0), steps=5).fit(data)
model.resolution = 10  # network evaluations; the default is 25
paths = model.sample([0.5, 1.0], 16, group=3)  # (2, 16, 1, 8, 8)
