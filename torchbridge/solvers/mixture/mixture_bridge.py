"""A Schrödinger bridge with a Gaussian-mixture potential, for any linear system."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _limits, _random
from torchbridge._progress import track
from torchbridge._rows import joined
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.blocks import apply, dense, eye
from torchbridge.linalg.factors import log_det
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.mixture.potential import Components, Potential, blocked, features
from torchbridge.solvers.model import each_time
from torchbridge.solvers.trained import Trained
from torchbridge.systems.linear import LinearSystem

# Points of each snapshot that the start looks at, and numbers held at once for a batch of states.
_START_POINTS = 50_000
_CHUNK = 2**23


class MixtureBridge(Trained):
    """Learns each interval's potential as a mixture of Gaussians; a LightningModule.

    Given $x_0$, the next state is then a Gaussian mixture. So the drift is in closed form, and sampling needs no
    simulation. This is LightSB (Korotin, Gushchin and Burnaev, 2024), carried over to any linear system.

    Args:
        system: The reference process.
        components: The number of Gaussians. By default 1 to 50, chosen on points held back from a short fit.
        covariance: `"diagonal"`, `"full"`, `"blocks"` (full within each of the system's copies), or `"auto"` to
            choose in the same way.
        steps: Steps of Adam.
        batch_size: Points from each snapshot in a step, on each device.
        lr: The peak learning rate.
        seed: Fixes the start and the batches. None draws one when the fit begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2).sign()])
        >>> model = tb.MixtureBridge(tb.Brownian(2), components=4, covariance="full", steps=20).fit(data)
        >>> model.push(torch.zeros(7, 2), [0.0, 0.5, 1.0]).shape
        torch.Size([3, 7, 2])
    """

    _method = "mixture"

    def __init__(
        self,
        system: LinearSystem,
        components: int | None = None,
        covariance: str = "auto",
        *,
        steps: int = 1000,
        batch_size: int = 512,
        lr: float = 0.02,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        components = None if components is None else _checks.count(components, "components")
        covariance = _checks.choice(covariance, "covariance", ("auto", "diagonal", "blocks", "full"))
        self._configure(system, steps, batch_size, lr, seed, components=components, covariance=covariance)
        self.potentials = nn.ModuleList()

    def _coordinates(self, j: int, x0: Tensor) -> Tensor:
        """The `z` of states at snapshot `j`."""
        whitened = self._flow().whitened(*self._knots()[j : j + 2])
        return self._kept("unit", j + 1) * apply(whitened.end.mT, apply(whitened.start, x0 - self._kept("centre", j)))

    def _prepare(self, states: Snapshots, paired: bool, generator: Generator | None) -> None:
        flow, knots, settings = self._flow(), self._knots(), self._settings
        n = self.system.state_dim
        _limits.check_values(20 * n**2, "The drift's matrices", "Reduce the features, or use NeuralBridge.")
        centres = [mass @ x for x, mass in zip(states.points, states.weights)]
        noises = dense(flow.step(knots[:-1], knots[1:]).factor, flow.copies).to(centres[0])
        spreads = [
            (mass @ (x - centre).square()).sqrt() for x, mass, centre in zip(states.points, states.weights, centres)
        ]
        units = [
            spreads[0],
            *(torch.maximum(spread, 1e-3 * noise.norm(dim=1)) for spread, noise in zip(spreads[1:], noises)),
        ]
        self._keep("centre", centres)
        self._keep("unit", units)
        self._sources = [self._coordinates(j, x) for j, x in enumerate(states.points[:-1])]
        self._targets = [(x - centre) / unit for x, centre, unit in zip(states.points[1:], centres[1:], units[1:])]
        self._edges, self._paired = [mass.cumsum(0)[:-1] for mass in states.weights], paired

        names = {"diagonal": 1, "blocks": flow.size, "full": n}
        sizes = sorted(set(names.values())) if settings["covariance"] == "auto" else [names[settings["covariance"]]]
        counts = potential_start.LADDER if settings["components"] is None else [settings["components"]]
        self.potentials, chosen = nn.ModuleList(), []
        for j in track(range(len(knots) - 1), "Starting the mixtures", self._shows_progress):
            rows = [_random.resample(mass, _start_size(mass), generator) for mass in states.weights[j : j + 2]]
            z, y = self._sources[j][rows[0]], self._targets[j][rows[1 - paired]]
            problem = potential_start.Problem(z, y, noises[j] / units[j + 1][:, None], paired)
            count, size = potential_start.choose(problem, counts, sizes, settings["lr"], generator)
            self.potentials.append(potential_start.start(problem, count, size, generator))
            chosen.append(
                {"components": count, "covariance": "full" if size == n else "blocks" if size > 1 else "diagonal"}
            )
        self.report["potentials"] = chosen

    def on_fit_start(self) -> None:
        for tensors in (self._sources, self._targets, self._edges):
            tensors[:] = [tensor.to(self.device) for tensor in tensors]

    def _loss(self, part: int) -> Tensor:
        draws = _random.uniform((len(self._edges), self._settings["batch_size"]), self.device, torch.default_generator)
        rows = [torch.searchsorted(edges, draws[0 if self._paired else j]) for j, edges in enumerate(self._edges)]
        losses = []
        for j, potential in enumerate(self.potentials):
            gained, lost = potential().terms(self._sources[j][rows[j]], self._targets[j][rows[j + 1]])
            losses.append((gained - lost).mean())
        return torch.stack(losses).mean()

    def _restore(self, state: dict[str, Any]) -> None:
        for j in range(len(self.times) - 1):
            own = {key.split(".")[-1]: state.pop(key) for key in list(state) if key.startswith(f"potentials.{j}.")}
            self.potentials.append(Potential(Components(*(own[name] for name in Components._fields)), own["reach"]))
            self.potentials[j].load_state_dict(own, assign=True)
        super()._restore(state)
        self.eval()

    def _components(self, j: int) -> Components:
        with torch.no_grad():
            return self.potentials[j]()

    def _posteriors(self, j: int, t: Tensor, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For chunks of `x`: the free motion's end, and the law of the noise `e` that is added to it.

        That law is a mixture: its weights `(N, K)`, means `(K, N, n)` and precision factors `(K, n, n)`. In terms of
        `e`, nothing grows as `t` nears the next snapshot.
        """
        flow, (t0, t1) = self._flow(), self._knots()[j : j + 2]
        centre, unit, whole = self._kept("centre", j + 1), self._kept("unit", j + 1), flow.whitened(t0, t1)
        P, h, constant = self._components(j).natural()
        scaled = dense(whole.end, flow.copies).to(x) * unit
        P = dense(P, P.shape[1]) - scaled.mT @ scaled
        h = h.mT.flatten(1) + whole.residual(self._kept("centre", j), centre) @ scaled
        noise = dense(flow.spread(flow.own_step(t, t1).factor), flow.copies).to(x) / unit[:, None]
        root = torch.linalg.cholesky(eye(len(unit), x) + noise.mT @ P @ noise)
        for free in flow.step(t, t1).mean(x).split(max(1, _CHUNK // h.numel())):
            y = (free - centre) / unit
            slope = h[:, None] - y @ P
            pull = torch.linalg.solve_triangular(root.mT, slope @ noise, upper=True, left=False)
            logits = ((slope + h[:, None]) * y + pull.square()).sum(-1).mT / 2 + constant - log_det(root)
            yield free, logits.softmax(1), torch.linalg.solve_triangular(root, pull, upper=False, left=False), root

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        def at(time: Tensor, states: Tensor) -> Tensor:
            flow, t1 = self._flow(), self._knots()[j + 1]
            parts = self._posteriors(j, time, states)
            noise = joined((torch.einsum("nk,knd->nd", weights, means) for _, weights, means, _ in parts), len(states))
            return apply((flow.own_whitened(time, t1).start @ flow.own_noise(time)).mT, noise)

        return each_time(at, t, x)

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        flow, (t0, t1) = self._flow(), self._knots()[j : j + 2]
        if t == t0:
            return self._cross(j, x, generator)
        factor = flow.spread(flow.own_step(t, t1).factor)

        def land(free: Tensor, weights: Tensor, means: Tensor, root: Tensor) -> Tensor:
            noise = _random.normal(free.shape, free, generator).expand_as(means)
            draws = means + torch.linalg.solve_triangular(root, noise, upper=False, left=False)
            return free + apply(factor, draws[_random.categorical(weights, generator), torch.arange(len(free))])

        return joined((land(*part) for part in self._posteriors(j, t, x)), len(x))

    def _cross(self, j: int, x: Tensor, generator: Generator | None) -> Tensor:
        """Land from a snapshot, where the law keeps the potential's block structure."""
        parts = self._components(j)
        z, gate = blocked(self._coordinates(j, x), parts.roots.shape[-1]), parts.gate()
        chunks = z.detach().split(max(1, _CHUNK // gate.shape[1]))
        picks = joined((_random.categorical((features(c) @ gate.mT).softmax(1), generator) for c in chunks), len(z))
        y = _random.normal(z.shape, z, generator)
        for k in picks.unique().tolist():
            mine, root = picks == k, parts.roots[k]
            noise = y[mine] + torch.einsum("cab,nca->ncb", root, z[mine] - parts.anchors[k])
            y[mine] = parts.means[k] + torch.einsum("cab,ncb->nca", root, noise)
        return self._kept("centre", j + 1) + self._kept("unit", j + 1) * y.mT.flatten(1)


def _start_size(mass: Tensor) -> int:
    return min(len(mass), _START_POINTS)
