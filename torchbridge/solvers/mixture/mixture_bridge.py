"""A Schrödinger bridge with a Gaussian-mixture potential, for any linear system."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.engine.module import Engine
from torchbridge.engine.settings import TrainingSettings, held_fixed
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.mixture.objective import MixtureObjective, MixtureSettings, default_steps
from torchbridge.solvers.mixture.potential import Components, Potential
from torchbridge.solvers.model import Model
from torchbridge.solvers.saving import law_arguments
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.solvers.trainable.objective import NO_DATA
from torchbridge.storage.state import under
from torchbridge.systems.linear import LinearSystem, check_system

_COVARIANCES = ("auto", "diagonal", "blocks", "full")


class MixtureBridge(Model, Engine):
    """Learns each interval's potential as a mixture of Gaussians; a LightningModule.

    Given $x_0$, the next state is then a Gaussian mixture. So the drift is in closed form, and
    sampling needs no simulation. This is LightSB (Korotin, Gushchin and Burnaev, 2024), carried
    over to any linear system. The system is held fixed while it trains.

    Args:
        system: The reference process.
        components: The number of Gaussians. By default 1 to 50, chosen on points held back from a
            short fit.
        covariance: `"diagonal"`, `"full"`, `"blocks"` (full within each of the system's copies), or
            `"auto"` to choose in the same way.
        steps: Steps of Adam. The start is already close, so the default is 200 to 1,000: 40 for
            each state, or one for every 25 points of the largest snapshot if that is more.
        batch_size: Points from each snapshot in a step, on each device.
        lr: The peak learning rate.
        seed: Fixes the start and the batches. None draws one when the fit begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2).sign()])
        >>> model = tb.MixtureBridge(tb.Brownian(2), components=4, covariance="full", steps=20)
        >>> model.fit(data).push(torch.zeros(7, 2), [0.0, 0.5, 1.0]).shape
        torch.Size([3, 7, 2])
    """

    _method = "mixture"
    _no_data = NO_DATA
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
        chooses_steps = steps is None
        if steps is None:
            steps = default_steps(check_system(system))
        settings = MixtureSettings(
            *TrainingSettings.checked(steps, batch_size, lr, seed),
            components=None if components is None else _checks.count(components, "components"),
            covariance=_checks.choice(covariance, "covariance", _COVARIANCES),
        )
        super().__init__(held_fixed(system), settings)
        self.save_hyperparameters(settings.hyperparameters())
        self._chooses_steps = chooses_steps

    def fit(
        self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False
    ) -> Self:
        """Train on the model's device. For a logger or checkpoints, use your own `Trainer`.

        On the data of the last fit, training goes on from the present weights. Other data starts
        afresh.
        """
        feed = Feed(check_snapshots(data))
        return self._fit_quietly(feed, self.steps_for(data), generator, progress)

    def steps_for(self, data: Snapshots) -> int:
        """Return what `total_steps` will be in a run on this data."""
        return default_steps(self.system, data) if self._chooses_steps else self.total_steps()

    def for_group(self, group: object) -> Self:
        """Return the model of one group alone. Training it leaves this model as it is."""
        return self._separated(super().for_group(group))

    def _objective(self, progress: bool) -> MixtureObjective:
        return MixtureObjective(self, self._chooses_steps, progress)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        stored = under(state, "potentials.")
        laws = [] if self.fitted is None else list(self.fitted.laws)
        old = laws[code] if code < len(laws) else None
        # An optimizer may hold the present parameters, so they stay if they can.
        if isinstance(old, MixtureLaw) and _shapes(old.potentials.state_dict()) == _shapes(stored):
            potentials = list(old.potentials)
        else:
            intervals = range(len(timeline.times) - 1)
            potentials = [_potential(under(stored, f"{j}."), timeline) for j in intervals]
        return MixtureLaw(timeline, potentials=potentials, **law_arguments(timeline, {}, state))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._chooses_steps:
            self._change(steps=checkpoint["torchbridge"]["settings"]["steps"])


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: x.shape for name, x in state.items()}


def _potential(state: Mapping[str, Tensor], timeline: Timeline) -> Potential:
    start = Components(*(state[name].clone() for name in Components._fields))
    return Potential(start, state["reach"].clone()).to(timeline.knots.device)
