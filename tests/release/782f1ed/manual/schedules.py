import torch
import torchbridge as tb

source, target = torch.randn(2, 16, 3, 32, 32)
system = tb.schedules.i2sb((3, 32, 32))
drawn = tb.matching_targets(system, source, target)  # drawn.t, drawn.x, drawn.control

system = tb.schedules.goub((3, 32, 32))
zero, change = torch.zeros_like(source), target - source
x = source + tb.matching_targets(system, zero, change).x

soft_target = tb.Bridge(system, zero, change, terminal_cost=1e7)
unidb = tb.WaypointBridge(system, [0, 1], [zero, change], noise=[(1e7 + (255 / 30) ** 2) ** -0.5, None])
x = source + unidb.mean(0.5)

system = tb.LinearSystem(lambda t: -t, lambda t: 1 + torch.sin(3 * t), copies=2).tabulated(0.0, 2.0)
data = tb.Snapshots([0, 2], [torch.randn(100, 2), torch.randn(100, 2) + 3])
tb.GaussianBridge(system).fit(data).save("model.pt")
model = tb.load("model.pt")  # no system= is needed
