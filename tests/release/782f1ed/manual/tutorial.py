import pandas as pd
import torch
import torchbridge as tb

day = torch.arange(4).repeat_interleave(150)
points = 2 * torch.stack([day.cos(), day.sin()], 1) + 0.2 * torch.randn(600, 2)
pd.DataFrame({"day": day, "x": points[:, 0], "y": points[:, 1]}).to_csv("cells.csv", index=False)

command("interpolate cells.csv --time day --at 0.5 1.5 --out run")
command("sample run/model.pt --at 2.5 --samples 500 --out more")
command("evaluate cells.csv --time day --hold-out 1 --method sinkhorn")

model = tb.load("run/model.pt")  # or tb.interpolate(tb.Snapshots.read("cells.csv", time="day"))
paths = model.sample(torch.linspace(0, 3, 31), 200)  # (31, 200, 2)
states = model.sample([1.5], 200, state=True)[0]  # positions, then the inferred velocities
onward = model.push(states, [1.5, 2.0, 3.0])  # paths from any full states
tb.plot.interpolation(model, at=[0.5, 1.5]).savefig("picture.png")

x = torch.linspace(-5, 5, 200)
spectra = tb.Snapshots.from_grid([0, 1], x, [(-((x + 2) ** 2)).exp(), (-((x - 2) ** 2)).exp()])
halfway = tb.interpolate(spectra).density([0.5], x)[0]  # one peak at 0, not two faded ones

exact = model.log_density(1.5, paths[15])  # (200,), at positions or at full states
slope = model.score(1.5, paths[15])  # its gradient, (200, 2)

import torchsde

system = tb.Langevin(2, friction=0.5)  # the state is two positions, then two velocities
x0, x1 = torch.zeros(64, 4), torch.randn(64, 4)
bridge = tb.Bridge(system, x0, x1)

exact = bridge.sample(torch.linspace(0, 1, 101))  # lands on x1 exactly
mean, covariance, gain = bridge.mean(0.3), bridge.covariance(0.3, 0.7), bridge.gain(0.3)
simulated = torchsde.sdeint(bridge, x0, [0.0, 0.5, 1.0], dt=0.01)

free_velocity = tb.Bridge(system, x0, x1[:, :2], observe=[[1, 0]])  # pin the positions only
soft = tb.Bridge(system, x0, x1, terminal_cost=10.0)
backwards = bridge.reverse()

times = torch.linspace(0, 4, 9)
tracks = system.sample(torch.randn(200, 4), times)[..., :2] + 0.05 * torch.randn(9, 200, 2)

learned = tb.Langevin(2, friction=torch.nn.Parameter(torch.tensor(1.5)))
smooth = tb.WaypointBridge(learned, times, tracks, observe=[[1, 0]], noise=0.05)
optimiser = torch.optim.Adam(learned.parameters(), 0.1)
for step in range(30):
    optimiser.zero_grad()
    (-smooth.log_evidence().mean()).backward()
    optimiser.step()

between = smooth.mean(2.25)  # positions and velocities, with the updated friction
