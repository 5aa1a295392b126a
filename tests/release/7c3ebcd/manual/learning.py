import torch
import torchbridge as tb

spiral, times = tb.LinearSystem([[-0.2, -1.0], [1.0, -0.2]], 0.1 * torch.eye(2)), [0.0, 1.0, 2.0, 3.0]
data = tb.Snapshots(times, spiral.sample(torch.randn(60, 2) + 5, times))

system = tb.learn_system(data, constant=True)
print(system.rates, system.periods)  # about -0.2 and 6.3; also system.A, system.offset and system.B

rate = torch.nn.Parameter(torch.tensor(0.0))
own = tb.learn_system(data, drift=lambda t, x: x.flip(1) * x.new_tensor([-1, 1]) - rate * x)  # fits rate in place

model = tb.SinkhornBridge(tb.learn_system(data)).fit(data)  # a smooth drift; or tb.interpolate(data, system="learned")
ahead = model.forecast([3.5, 4.0], 500)  # (2, 500, 2)

command("interpolate cells.csv --time day --at 1.5 --forecast 5 --out run")
