"""What `MixtureBridge` learns: a potential for each interval, by its dual objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _limits, _random
from torchbridge._progress import track
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.seeds import Seeds
from torchbridge.engine.settings import TrainingSettings
from torchbridge.linalg.blocks import dense
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.mixture.clouds import CloudBatch, Clouds, CloudSampler
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.model import Model
from torchbridge.solvers.trainable.objective import SnapshotObjective, Solve
from torchbridge.systems.linear import LinearSystem

# The start looks at this many points of each snapshot.
_START_POINTS = 50_000


@dataclass(frozen=True)
class MixtureSettings(TrainingSettings):
    """Holds the arguments of `MixtureBridge`."""

    components: int | None
    covariance: str

    def structural(self) -> Sequence[str]:
        return ("components", "covariance")


def default_steps(system: LinearSystem, data: Snapshots | None = None) -> int:
    """Take enough that the noise of the batches is small beside the points' sampling error."""
    points = 0 if data is None else max(map(len, data.points))
    return min(1000, max(200, 40 * system.state_dim, points // 25))


class MixtureObjective(SnapshotObjective[CloudSampler]):
    """With `chooses_steps`, the data decides the length of the run."""

    def __init__(self, model: Model, chooses_steps: bool, progress: bool) -> None:
        super().__init__(model, progress)
        self.chooses_steps = chooses_steps

    def _law(self, code: int) -> MixtureLaw:
        law = self.fit.laws[code]
        assert isinstance(law, MixtureLaw)
        return law

    def chosen_settings(self) -> dict[str, int]:
        if not self.chooses_steps:
            return {}
        return {"steps": default_steps(self.model.system, self.snapshots)}

    def suits(self) -> bool:
        ours = [law.timeline.times for law in self.fit.laws if isinstance(law, MixtureLaw)]
        theirs = [self.draft.timelines[code].times for code in self.draft.followed]
        return super().suits() and ours == theirs

    def scores_times(self, times: tuple[float, ...]) -> bool:
        return bool(set(pairwise(times)) & set(pairwise(self.fit.outline.times)))

    def new_sampler(self, draft: Draft, seeds: Seeds, generator: Generator) -> CloudSampler:
        system = draft.timeline.system
        parts = {code: draft.part(code) for code in draft.followed}
        return CloudSampler(
            {code: Clouds(system, part, generator, self.progress) for code, part in parts.items()}
        )

    def solver(self, seeds: Seeds, generator: Generator, goes_on: bool) -> Solve:
        def solve(code: int, timeline: Timeline) -> Law:
            clouds = self.sampler.clouds[code]
            starts = ([], []) if timeline.noise else (clouds.starts.points, clouds.starts.weights)
            if goes_on:
                old = self._law(code)
                potentials = list(old.potentials)
                law = MixtureLaw(timeline, list(old.centres), list(old.units), potentials, *starts)
                sizes = self.fit.report_of(code).get("potentials", [])
            else:
                law = MixtureLaw(timeline, *_units(timeline, clouds.states), (), *starts)
                sizes = self._start_potentials(law, clouds, generator)
            law.report = clouds.report | {"potentials": sizes}
            return law

        return solve

    def _start_potentials(
        self, law: MixtureLaw, clouds: Clouds, generator: Generator
    ) -> list[Report]:
        """Give the law its potentials, and say what size was chosen for each."""
        settings = self.model.settings
        assert isinstance(settings, MixtureSettings)
        states = self.model.system.state_dim
        named = {"diagonal": 1, "blocks": law.timeline.kernel.size, "full": states}
        sizes = sorted(set(named.values()))
        if settings.covariance != "auto":
            sizes = [named[settings.covariance]]
        counts = potential_start.LADDER if settings.components is None else [settings.components]
        noises = _noises(law.timeline)
        chosen = []
        intervals = list(clouds.scaled(law).values())
        for j, z, y in track(intervals, "Starting the mixtures", self.progress):
            first, last = (
                _random.resample(mass, min(len(mass), _START_POINTS), generator)
                for mass in clouds.states.weights[j : j + 2]
            )
            noise = noises[j].to(z) / law.units[j + 1][:, None]
            ends = y[first if clouds.paired else last]
            problem = potential_start.Problem(z[first], ends, noise, clouds.paired)
            count, size = potential_start.choose(problem, counts, sizes, settings.lr, generator)
            law.potentials.append(potential_start.start(problem, count, size, generator))
            chosen.append({"components": count, "covariance": _covariance_name(size, states)})
        return chosen

    def loss(self, batch: CloudBatch, steps: int | None) -> Tensor:
        losses = []
        for (code, j), (z, y) in batch.items():
            gained, lost = self._law(code).potentials[j]().terms(z, y)
            losses.append((gained - lost).mean())
        return torch.stack(losses).mean()


def _covariance_name(size: int, states: int) -> str:
    if size == states:
        return "full"
    return "blocks" if size > 1 else "diagonal"


def _noises(timeline: Timeline) -> Tensor:
    """Return a factor of the reference's noise over each interval."""
    kernel = timeline.kernel
    knots = timeline.knots
    return dense(kernel.step(knots[:-1], knots[1:]).factor, kernel.copies)


def _units(timeline: Timeline, states: Snapshots) -> tuple[list[Tensor], list[Tensor]]:
    """Return each snapshot's centre and spread."""
    values = 20 * timeline.system.state_dim**2
    _limits.check_values(
        values, "The drift's matrices", "Reduce the features, or use NeuralBridge."
    )
    centres = []
    spreads = []
    for x, mass in zip(states.points, states.weights):
        centres.append(mass @ x)
        spreads.append((mass @ (x - centres[-1]).square()).sqrt())
    floors = 1e-3 * _noises(timeline).to(centres[0]).norm(dim=-1)
    return centres, [spreads[0], *map(torch.maximum, spreads[1:], floors)]
