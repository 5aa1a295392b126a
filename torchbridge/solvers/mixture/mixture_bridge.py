"""A Schrödinger bridge with a Gaussian-mixture potential, for any linear system."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random
from torchbridge._progress import track
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine import quiet_fit
from torchbridge.engine.module import TrainingSettings
from torchbridge.engine.run import Run
from torchbridge.linalg.blocks import dense
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import listed, under
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.mixture.clouds import Batch, Clouds, CloudSupply
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.mixture.potential import Components, Potential
from torchbridge.solvers.trainable.objective import Solve, Trained
from torchbridge.systems.linear import LinearSystem, check_system

# Points of each snapshot that the start looks at.
_START_POINTS = 50_000


@dataclass(frozen=True)
class MixtureSettings(TrainingSettings):
    components: int | None
    covariance: str

    def structural(self) -> Sequence[str]:
        return ("components", "covariance")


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
    settings: MixtureSettings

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
        settings = MixtureSettings(
            *TrainingSettings.checked(
                _default_steps(check_system(system), 0) if steps is None else steps, batch_size, lr, seed
            ),
            components=None if components is None else _checks.count(components, "components"),
            covariance=_checks.choice(covariance, "covariance", ("auto", "diagonal", "blocks", "full")),
        )
        super().__init__(system, settings)
        self._own_steps = steps is None

    def steps_for(self, data: Snapshots) -> int:
        return _default_steps(self.system, max(map(len, data.points))) if self._own_steps else self.total_steps()

    def _law(self, code: int) -> MixtureLaw:
        return cast(MixtureLaw, self._fit().laws[code])

    def _begin(self, run: Run, loader: Iterable[object] | None) -> None:
        super()._begin(run, loader)
        if run.snapshots is not None and (steps := self.steps_for(run.snapshots)) != self.settings.steps:
            self._change(steps=steps)
            self.save_hyperparameters({"steps": steps})

    def _suits(self, draft: Draft, run: Run) -> bool:
        spans = [law.timeline.times for law in self._fit().laws if isinstance(law, MixtureLaw)]
        return super()._suits(draft, run) and spans == [draft.timelines[code].times for code in draft.followed]

    def _supply(self, draft: Draft, run: Run, generator: Generator) -> CloudSupply:
        progress = quiet_fit.request_of(self.trainer).progress
        return CloudSupply(
            {code: Clouds(self.system, draft.part(code), generator, progress) for code in draft.followed}
        )

    def _learner(self, draft: Draft, run: Run, generator: Generator, goes_on: bool) -> Solve:
        def solve(code: int, timeline: Timeline) -> Law:
            clouds = cast(CloudSupply, run.supply).clouds[code]
            starts = ([], []) if timeline.noise else (clouds.starts.points, clouds.starts.weights)
            if goes_on:
                old, earlier = self._law(code), self._fit().report_of(code)
                law = MixtureLaw(timeline, list(old.centres), list(old.units), list(old.potentials), *starts)
                law.report = clouds.report | {"potentials": earlier.get("potentials", [])}
                return law
            law = MixtureLaw(timeline, *_units(timeline, clouds.states), (), *starts)
            law.report = clouds.report | {"potentials": self._start_potentials(law, clouds, generator)}
            return law

        return solve

    def _start_potentials(self, law: MixtureLaw, clouds: Clouds, generator: Generator) -> list[Report]:
        """Give the law its potentials, and say what size was chosen for each."""
        settings, n, noises, chosen = self.settings, self.system.state_dim, _noises(law.timeline), []
        names = {"diagonal": 1, "blocks": law.timeline.flow.size, "full": n}
        sizes = sorted(set(names.values())) if settings.covariance == "auto" else [names[settings.covariance]]
        counts = potential_start.LADDER if settings.components is None else [settings.components]
        intervals = list(clouds.scaled(law).values())
        for j, z, y in track(intervals, "Starting the mixtures", quiet_fit.request_of(self.trainer).progress):
            masses = clouds.states.weights[j : j + 2]
            rows = [_random.resample(mass, min(len(mass), _START_POINTS), generator) for mass in masses]
            noise = noises[j].to(z) / law.units[j + 1][:, None]
            problem = potential_start.Problem(z[rows[0]], y[rows[1 - clouds.paired]], noise, clouds.paired)
            count, size = potential_start.choose(problem, counts, sizes, settings.lr, generator)
            law.potentials.append(potential_start.start(problem, count, size, generator))
            chosen.append(
                {"components": count, "covariance": "full" if size == n else "blocks" if size > 1 else "diagonal"}
            )
        return chosen

    def _loss(self, batch: Batch) -> Tensor:
        losses = []
        for (code, j), (z, y) in batch.items():
            gained, lost = self._law(code).potentials[j]().terms(z, y)
            losses.append((gained - lost).mean())
        return torch.stack(losses).mean()

    def _restored_law(self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]) -> Law:
        device, stored = timeline.knots.device, under(state, "potentials.")
        old = self.fitted.laws[code] if self.fitted is not None and code < len(self.fitted.laws) else None
        # An optimizer may hold the present parameters, so they stay if they can.
        if isinstance(old, MixtureLaw) and _shapes(old.potentials.state_dict()) == _shapes(stored):
            potentials = list(old.potentials)
        else:
            parts = (
                [stored[f"{j}.{name}"].clone() for name in (*Components._fields, "reach")]
                for j in range(len(timeline.times) - 1)
            )
            potentials = [Potential(Components(*start), reach).to(device) for *start, reach in parts]
        return MixtureLaw(timeline, potentials=potentials, **listed(state, device))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._own_steps:
            self._change(steps=checkpoint["torchbridge"]["settings"]["steps"])


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: x.shape for name, x in state.items()}


def _noises(timeline: Timeline) -> Tensor:
    """A factor of the reference's noise over each interval."""
    flow, knots = timeline.flow, timeline.knots
    return dense(flow.step(knots[:-1], knots[1:]).factor, flow.copies)


def _units(timeline: Timeline, states: Snapshots) -> tuple[list[Tensor], list[Tensor]]:
    """Each snapshot's centre and spread."""
    n = timeline.system.state_dim
    _limits.check_values(20 * n**2, "The drift's matrices", "Reduce the features, or use NeuralBridge.")
    centres = [mass @ x for x, mass in zip(states.points, states.weights)]
    spreads = [(mass @ (x - centre).square()).sqrt() for x, mass, centre in zip(states.points, states.weights, centres)]
    floors = 1e-3 * _noises(timeline).to(centres[0]).norm(dim=-1)
    return centres, [spreads[0], *map(torch.maximum, spreads[1:], floors)]


def _default_steps(system: LinearSystem, points: int) -> int:
    """Enough that the noise of the batches is small beside the sampling error of the points."""
    return min(1000, max(200, 40 * system.state_dim, points // 25))
