"""A Schrödinger bridge or a generative model that is a neural network."""

from collections.abc import Mapping
from typing import Any, Self

from torch import Generator, Tensor, nn

from torchbridge import _checks
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.engine import checkpoints
from torchbridge.engine.module import Engine
from torchbridge.engine.placement import takes_stored_dtypes
from torchbridge.engine.settings import TrainingSettings, checked_share, held_fixed
from torchbridge.networks.unet import UNet
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.solvers.neural import saving
from torchbridge.solvers.neural.design import NeuralSettings
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.neural.network_law import NetworkLaw
from torchbridge.solvers.neural.objective import BridgeMatching
from torchbridge.solvers.saving import law_arguments
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.solvers.trainable.objective import NO_DATA
from torchbridge.storage.descriptions import Record
from torchbridge.storage.state import under
from torchbridge.systems.linear import LinearSystem

_COUPLINGS = ("sinkhorn", "minibatch", "independent", "paired")


class NeuralBridge(Model, Engine):
    """Learns a drift by bridge matching; a LightningModule.

    It regresses a network on the controls or the ends of exact bridges between coupled points. The
    system is held fixed while it trains.

    Args:
        system: The reference process.
        network: Any module called as `network(t, x)`, or `network(t, x, group)` if there are
            groups. `t` is `(N,)` in [0, 1), `x` holds standardised states in their own shape, and
            `group` holds places among the sorted groups. It returns standardised controls,
            `(N, system.noise_dim)`, or end points in the shape of the data.
        coupling: Where the pairs come from. `"sinkhorn"` is the system's own plan; `"minibatch"`
            solves one for each batch; `"independent"` pairs at random; `"paired"` takes row `i` of
            each snapshot as one path. Fresh noise and a loader's pairs are taken as they come,
            unless this is `"minibatch"`. A model that ends up losing given pairs warns of it;
            `DiffusionBridge` keeps them.
        prediction: `"control"` or `"end"`. By default the end point when generating from noise or
            following given pairs, and else the control. On pairs, your own network keeps the
            control if an end has another size.
        baseline: `"gaussian"` learns only the difference from the Gaussian bridge's control, and
            `"none"` all of it. By default the default network has the baseline when the snapshots
            determine it well.
        groups: The number of classes in a loader's labels. Snapshots bring their own groups.
        rounds: Rounds of iterative Markovian fitting after the first fit. In each, the forward and
            backward models train on pairs that the other one simulated.
        backward: Train a backward model for `pull`, even with no rounds.
        steps: Steps of Adam in the first fit, and in each round.
        batch_size: Examples in a step, on each device. Each pair gives two, with opposite noise.
        lr: The peak learning rate.
        averaging: The decay of the exponential moving average (EMA) of the weights, which is what
            samples. 0 switches it off.
        width: The default network's width.
        depth: The default network's number of hidden layers.
        resolution: The simulator's steps between two snapshots. A step takes one evaluation of an
            end point, or two of a control. It can be changed after the fit.
        seed: Fixes the default network, the pairs and the batches. None draws one when the fit
            begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2) + 3])
        >>> tb.NeuralBridge(tb.Brownian(2), steps=10).fit(data).sample([0.5], 50).shape
        torch.Size([1, 50, 2])
    """

    _method = "neural"
    _no_data = NO_DATA
    settings: NeuralSettings

    def __init__(
        self,
        system: LinearSystem,
        network: nn.Module | None = None,
        coupling: str = "sinkhorn",
        *,
        prediction: str = "auto",
        baseline: str = "auto",
        groups: int | None = None,
        rounds: int = 0,
        backward: bool = False,
        steps: int = 3000,
        batch_size: int = 512,
        lr: float = 2e-3,
        averaging: float = 0.998,
        width: int = 256,
        depth: int = 3,
        resolution: int = 25,
        seed: int | None = None,
    ) -> None:
        if isinstance(network, UNet) and network.inputs is None:
            raise ValueError(
                "NeuralBridge needs a UNet that has its channels, as in UNet(3), and with groups"
                " their number, as in UNet(3, classes=10)."
            )
        trainable = isinstance(network, nn.Module) and list(network.parameters())
        if network is not None and not trainable:
            raise ValueError(
                "network must be an nn.Module with parameters, called as network(t, x)."
            )
        if prediction == "end" and baseline == "gaussian":
            raise ValueError(
                'The Gaussian baseline is one of the control; it does not go with prediction="end".'
            )
        settings = NeuralSettings(
            *TrainingSettings.checked(steps, batch_size, lr, seed),
            coupling=_checks.choice(coupling, "coupling", _COUPLINGS),
            prediction=_checks.choice(prediction, "prediction", ("auto", "control", "end")),
            baseline=_checks.choice(baseline, "baseline", ("auto", "gaussian", "none")),
            groups=None if groups is None else _checks.count(groups, "groups"),
            rounds=_checks.count(rounds, "rounds", 0),
            backward=bool(backward or rounds),
            averaging=checked_share(averaging, "averaging"),
            own_network=network is not None,
            width=_checks.count(width, "width"),
            depth=_checks.count(depth, "depth"),
            resolution=_checks.count(resolution, "resolution"),
        )
        super().__init__(held_fixed(system), settings)
        self.save_hyperparameters(settings.hyperparameters())
        # Saved files know the drift models by this name.
        self.fields = DriftModels.holding(network)

    @property
    def resolution(self) -> int:
        """The simulator's steps between two snapshots."""
        return self.settings.resolution

    @resolution.setter
    def resolution(self, steps: int) -> None:
        self._change(resolution=_checks.count(steps, "resolution"))
        self.fields.resolution = self.resolution

    def fit(
        self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False
    ) -> Self:
        """Train on the model's device. For a logger or checkpoints, use your own `Trainer`.

        On the data of the last fit, training goes on from the present weights. Other data starts
        afresh.
        """
        feed = Feed(check_snapshots(data))
        return self._fit_quietly(feed, self.steps_for(data), generator, progress)

    def total_steps(self) -> int:
        """Return the number of steps in the first fit and all the rounds."""
        return self.settings.steps * (1 + self.settings.rounds)

    def steps_for(self, data: Snapshots) -> int:
        """Return what `total_steps` will be in a run on this data."""
        return self.total_steps()

    def for_group(self, group: object) -> Self:
        """Return the model of one group alone. Training it leaves this model as it is."""
        return self._separated(super().for_group(group))

    def _objective(self, progress: bool) -> BridgeMatching:
        return BridgeMatching(self, progress)

    # Devices and storage.

    def _trained_network(self) -> nn.Module | None:
        return self.fields[0].network if self.fields else None

    def _exact_tensors(self) -> list[Tensor]:
        networks = [own for drift in self.fields for own in (drift.network, drift.average)]
        learned = {id(x) for own in networks for x in (*own.parameters(), *own.buffers())}
        return [x for x in super()._exact_tensors() if id(x) not in learned]

    def _description(self) -> Record:
        description = super()._description()
        description["fit"] |= saving.describe(self.fields)
        return description

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        self._join_network()
        self.fields = saving.restore(
            self.fields, self.system, self.settings, description, state, self.device, self.dtype
        )
        if self.fitted is None and description["times"] and takes_stored_dtypes(self):
            for direction, drift in enumerate(self.fields):
                drift.take_dtypes(under(state, f"fields.{direction}."))
        super()._restore(description, state)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        return NetworkLaw(timeline, self.fields, **law_arguments(timeline, facts, state))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.settings.own_network and self._trainer is not None:
            theirs = checkpoint["state_dict"]
            checkpoints.check_tensors(self.state_dict(), theirs, "fields.0.network.", values=False)
