"""A Schrödinger bridge with a Gaussian-mixture potential, for any linear system."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _limits, _random
from torchbridge._progress import track
from torchbridge._rows import joined
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.linalg.blocks import apply, dense, eye
from torchbridge.linalg.factors import log_det
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.mixture.potential import CHUNK, Components, Potential
from torchbridge.solvers.model import each_time
from torchbridge.solvers.trainable.trained import Trained
from torchbridge.systems.linear import LinearSystem, check_system

# Points of each snapshot that the start looks at.
_START_POINTS = 50_000


class _Supply:
    def __init__(self, states: Snapshots, paired: bool) -> None:
        self.states, self.paired = states, paired
        self.edges = [mass.cumsum(0)[:-1] for mass in states.weights]
        self.scaled: tuple[list[Tensor], list[Tensor]] | None = None


class MixtureBridge(Trained):
    """Learns each interval's potential as a mixture of Gaussians; a LightningModule.

    Given $x_0$, the next state is then a Gaussian mixture. So the drift is in closed form, and sampling needs no
    simulation. This is LightSB (Korotin, Gushchin and Burnaev, 2024), carried over to any linear system.

    Args:
        system: The reference process.
        components: The number of Gaussians. By default 1 to 50, chosen on points held back from a short fit.
        covariance: `"diagonal"`, `"full"`, `"blocks"` (full within each of the system's copies), or `"auto"` to
            choose in the same way.
        steps: Steps of Adam. The start is already close, so the default is 200 to 1,000: 40 for each state, or one for
            every 25 points of the largest snapshot if that is more.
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
    _structural = ("components", "covariance")

    def __init__(
        self,
        system: LinearSystem,
        components: int | None = None,
        covariance: str = "auto",
        *,
        steps: int | None = None,
        batch_size: int = 512,
        lr: float = 0.02,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        components = None if components is None else _checks.count(components, "components")
        covariance = _checks.choice(covariance, "covariance", ("auto", "diagonal", "blocks", "full"))
        self._own_steps = steps is None
        steps = _default_steps(check_system(system), 0) if steps is None else steps
        self._configure(system, steps, batch_size, lr, seed, components=components, covariance=covariance)
        self.potentials = nn.ModuleList()

    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> Self:
        """Train with no logger and no checkpoints. Each group, if there are any, gets potentials of its own."""
        if not check_snapshots(data).schema.groups:
            return super().fit(data, generator=generator, progress=progress)
        self._clear()
        return self._fit_members(self._adopt(data), generator, progress).eval()

    def steps_for(self, data: Snapshots) -> int:
        return _default_steps(self.system, max(map(len, data.points))) if self._own_steps else self.total_steps()

    def _adopt(self, data: Snapshots) -> Snapshots:
        adopted = super()._adopt(data)
        if (steps := self.steps_for(data)) != self._settings["steps"]:
            self._settings["steps"] = steps
            self.save_hyperparameters({"steps": steps})
        return adopted

    def _full_states(self, data: Snapshots, generator: Generator) -> tuple[Snapshots, bool, dict[str, Any]]:
        if data.schema.groups:
            raise ValueError(
                "MixtureBridge fits groups one by one, with model.fit(data); NeuralBridge trains them together."
            )
        return super()._full_states(data, generator)

    def _coordinates(self, j: int, x0: Tensor) -> Tensor:
        """The `z` of states at snapshot `j`."""
        whitened = self._flow().whitened(*self._knots()[j : j + 2])
        return self._kept("unit", j + 1) * apply(whitened.end.mT, apply(whitened.start, x0 - self._kept("centre", j)))

    def _stock(self, states: Snapshots, paired: bool, generator: Generator) -> tuple[_Supply, dict[str, Any]]:
        return _Supply(states, paired), {}

    def _scaled(self, supply: _Supply) -> tuple[list[Tensor], list[Tensor]]:
        """The sources `z` and the targets `y` of each interval, worked out once the units are settled."""
        if supply.scaled is None:
            points = [x.to(self._kept("centre", 0)) for x in supply.states.points]
            targets = [(x - self._kept("centre", j)) / self._kept("unit", j) for j, x in enumerate(points[1:], 1)]
            supply.scaled = [self._coordinates(j, x) for j, x in enumerate(points[:-1])], targets
        return supply.scaled

    def _initialise(self, states: Snapshots, paired: bool, generator: Generator) -> None:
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
        sources, targets = self._scaled(self._supply)

        names = {"diagonal": 1, "blocks": flow.size, "full": n}
        sizes = sorted(set(names.values())) if settings["covariance"] == "auto" else [names[settings["covariance"]]]
        counts = potential_start.LADDER if settings["components"] is None else [settings["components"]]
        self.potentials, chosen = nn.ModuleList(), []
        for j in track(range(len(knots) - 1), "Starting the mixtures", self._shows_progress):
            rows = [_random.resample(mass, _start_size(mass), generator) for mass in states.weights[j : j + 2]]
            z, y = sources[j][rows[0]], targets[j][rows[1 - paired]]
            problem = potential_start.Problem(z, y, noises[j] / units[j + 1][:, None], paired)
            count, size = potential_start.choose(problem, counts, sizes, settings["lr"], generator)
            self.potentials.append(potential_start.start(problem, count, size, generator))
            chosen.append(
                {"components": count, "covariance": "full" if size == n else "blocks" if size > 1 else "diagonal"}
            )
        self.report["potentials"] = chosen

    def _batch(self, supply: _Supply, size: int, generator: Generator) -> list[tuple[Tensor, Tensor]]:
        """Sources and targets for each interval."""
        sources, targets = self._scaled(supply)
        draws = _random.uniform((len(supply.edges), size), supply.edges[0].device, generator)
        rows = [torch.searchsorted(edges, draws[0 if supply.paired else j]) for j, edges in enumerate(supply.edges)]
        return [(z[rows[j]], y[rows[j + 1]]) for j, (z, y) in enumerate(zip(sources, targets))]

    def _loss(self, batch: list[tuple[Tensor, Tensor]]) -> Tensor:
        losses = []
        for potential, (z, y) in zip(self.potentials, batch):
            gained, lost = potential().terms(z, y)
            losses.append((gained - lost).mean())
        return torch.stack(losses).mean()

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        if self._supply is not None:
            self._supply.scaled = None
        shapes = {key.removeprefix("potentials."): x.shape for key, x in state.items() if key.startswith("potentials.")}
        # An optimizer may hold the present parameters, so they stay if they can.
        if shapes and shapes != {key: x.shape for key, x in self.potentials.state_dict().items()}:
            self.potentials = nn.ModuleList()
            for j in range(len(self.times) - 1):
                *start, reach = (state[f"potentials.{j}.{name}"].clone() for name in (*Components._fields, "reach"))
                self.potentials.append(Potential(Components(*start), reach).to(self._flow().like.device))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._own_steps:
            self.hparams["steps"] = self._settings["steps"] = checkpoint["torchbridge"]["settings"]["steps"]

    def _clear(self) -> None:
        super()._clear()
        self.potentials = nn.ModuleList()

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
        for free in flow.step(t, t1).mean(x).split(max(1, CHUNK // h.numel())):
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
        y = self._components(j).draw(self._coordinates(j, x), generator)
        return self._kept("centre", j + 1) + self._kept("unit", j + 1) * y


def _default_steps(system: LinearSystem, points: int) -> int:
    """Enough that the noise of the batches is small beside the sampling error of the points."""
    return min(1000, max(200, 40 * system.state_dim, points // 25))


def _start_size(mass: Tensor) -> int:
    return min(len(mass), _START_POINTS)
