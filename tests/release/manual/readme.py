command("interpolate cells.csv --time day --at 1.5 2.5 --out run")

import torch
import torchbridge as tb

data = tb.Snapshots.read("cells.csv", time="day")
model = tb.interpolate(data)  # chooses the reference by hiding inner snapshots
paths = model.sample([1.5, 2.5], 1000)  # (2, 1000, features), in the data's units

x0, x1 = torch.randn(2, 64, 4)  # two positions and two velocities each
bridge = tb.Bridge(tb.Langevin(2, friction=0.5), x0, x1)
exact = bridge.sample(torch.linspace(0, 1, 101))  # lands on x1; torchsde.sdeint takes the bridge too
target = tb.matching_targets(bridge.system, x0, x1)  # for a training loop of your own
