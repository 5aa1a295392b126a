import torch
import torchbridge as tb

system = tb.Langevin(1, sigma=0.5)  # the state is a position and a velocity
network = torch.nn.Sequential(torch.nn.Linear(3, 64), torch.nn.SiLU(), torch.nn.Linear(64, system.noise_dim))
optimiser = torch.optim.Adam(network.parameters(), 1e-2)

for step in range(200):
    x0, x1 = torch.randn(256, 2), torch.randn(256, 2) + 1
    target = tb.matching_targets(system, x0, x1)
    guess = network(torch.cat([target.t[:, None], target.x], 1))
    loss = (target.weight * (guess - target.control).square().sum(1)).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

class Learned:
    noise_type, sde_type = "additive", "ito"

    def f(self, t, x):
        control = network(torch.cat([t.expand(len(x), 1), x], 1))
        return system.f(t, x) + system.g_prod(t, x, control)

    def g(self, t, x):
        return system.g(t, x)


with torch.no_grad():
    paths = tb.sdeint(Learned(), torch.randn(500, 2), [0.0, 0.5, 1.0], dt=0.02)

inertial, points = tb.Langevin(2, sigma=2.0), torch.randn(1000, 2).sign()
layers = torch.nn.Sequential(torch.nn.Linear(5, 64), torch.nn.SiLU(), torch.nn.Linear(64, 2))
optimiser = torch.optim.Adam(layers.parameters(), 1e-2)


def predict(t, x):
    return layers(torch.cat([t[:, None], x], 1))


for step in range(50):
    target = tb.matching_targets(inertial, torch.randn(1000, 2), points)
    optimiser.zero_grad()
    (predict(target.t, target.x) - points).square().mean().backward()
    optimiser.step()

with torch.no_grad():
    new = tb.generate(inertial, predict, torch.randn(500, 2), steps=20)  # or method="ode"
    score = tb.convert(inertial, predict(target.t, target.x), target.t, target.x, "end", "score")

data = tb.Snapshots([0, 1], [torch.randn(500, 2), torch.randn(500, 2) + 1])
x0, x1 = tb.SinkhornBridge(system).fit(data).sample([0, 1], 256, state=True)

sigma = 0.5
target = tb.matching_targets(tb.Brownian(2, sigma), x0, x1)
t = target.t[:, None]
ut = tb.convert(tb.Brownian(2, sigma), x1, target.t, target.x, to="velocity", x0=x0)
torch.testing.assert_close(
    ut, (1 - 2 * t) / (2 * t * (1 - t)) * (target.x - x0.lerp(x1, t)) + x1 - x0, atol=0.01, rtol=0.01
)
