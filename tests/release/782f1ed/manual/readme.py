command("interpolate cells.csv --time day --at 1.5 2.5 --out run")

import torch
import torchbridge as tb

model = tb.interpolate(tb.Snapshots.read("cells.csv", time="day"))
paths = model.sample([1.5, 2.5], 1000)  # (2, 1000, features), in the data's units

model = tb.DiffusionBridge(tb.Brownian(1), steps=2).fit({"target": torch.randn(100, 1, 8, 8)})
new = model.generate(n=16)  # a real fit needs the default 4,000 steps

x0, x1 = torch.randn(2, 64, 4)  # two positions and two velocities each
bridge = tb.Bridge(tb.Langevin(2, friction=0.5), x0, x1)
exact = bridge.sample(torch.linspace(0, 1, 101))  # lands on x1; torchsde.sdeint takes the bridge too
target = tb.matching_targets(bridge.system, x0, x1)  # regress network(target.t, target.x) on target.control
