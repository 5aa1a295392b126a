"""A Schrödinger bridge or a generative model that is a neural network."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from torch import Generator, Tensor, nn

from torchbridge import _checks
from torchbridge._checks import Time
from torchbridge.data.image_sets import ImageSets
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
from torchbridge.solvers.neural.design import BATCH_SIZE, DEPTH, STEPS, WIDTH, NeuralSettings
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.neural.images import problem
from torchbridge.solvers.neural.images.law import ImageLaw
from torchbridge.solvers.neural.images.objective import ImageMatching
from torchbridge.solvers.neural.network_law import NetworkLaw
from torchbridge.solvers.saving import law_arguments
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.solvers.trainable.objective import NO_DATA
from torchbridge.storage.descriptions import Record
from torchbridge.storage.state import under
from torchbridge.systems.linear import LinearSystem

_COUPLINGS = ("sinkhorn", "minibatch", "independent", "paired", "gaussian")


class NeuralBridge(Model, Engine):
    """Learns a drift by bridge matching; a LightningModule.

    It regresses a network on the controls or the ends of exact bridges between coupled points. The
    system is held fixed while it trains.

    Between two sets of images under `Brownian` noise, the network is a U-Net that trains on crops,
    and `push`, `pull` and `control` take images of any size. It learns what the Gaussian bridge in
    the cosine basis misses. That bridge also gives the first pairs, if the images that it draws
    pass for real ones; otherwise real images are matched within each batch. `report["pairs"]` says
    which. Under a system for the whole image, `Snapshots` are still flat points if they have groups
    or a side below 8, or with your own `network`, `prediction`, `baseline`, `width` or `depth`.
    Signals `(C, L)` and volumes `(C, D, H, W)` count as images, at the sizes that `DiffusionBridge`
    asks of them.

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
            `DiffusionBridge` keeps them. For two sets of images, `"gaussian"` insists on the
            Gaussian bridge's pairs.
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
        steps: Steps in the first fit, and in each round. By default 3,000; for two sets of images
            2,000, or fewer if there are two networks and rounds to share the time.
        batch_size: Examples in a step, on each device. By default 512, of which each pair gives
            two; for two sets of images, as many as have the pixels of 16 crops.
        crop: The side of the squares that two sets of images train on. By default 48, and images
            of up to 64 are taken whole. For signals that is 256 and 512, and for volumes 24.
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
        steps: int | None = None,
        batch_size: int | None = None,
        crop: int | None = None,
        lr: float = 2e-3,
        averaging: float = 0.998,
        width: int = WIDTH,
        depth: int = DEPTH,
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
        left_open = {}
        if steps is None:
            steps = left_open["steps"] = STEPS
        if batch_size is None:
            batch_size = left_open["batch_size"] = BATCH_SIZE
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
            crop=None if crop is None else _checks.count(crop, "crop"),
        )
        super().__init__(held_fixed(system), settings)
        self.save_hyperparameters(settings.hyperparameters())
        # These are the settings that the data may decide, with their present values.
        self._left_open = left_open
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
        self,
        data: Snapshots | Mapping[str, Any],
        *,
        generator: Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """Train on the model's device. For a logger or checkpoints, use your own `Trainer`.

        `data` is `Snapshots`, or two sets of images as `{"source": a, "target": b}`. Each set is a
        tensor `(N, C, H, W)`, or a Dataset of images of any sizes, which is read as it is needed.

        On the data of the last fit, training goes on from the present weights. Other data starts
        afresh.
        """
        return self._fit_quietly(_feed(data), self.steps_for(data), generator, progress)

    def total_steps(self) -> int:
        """Return the number of steps in the first fit and all the rounds."""
        return self.settings.steps * (1 + self.settings.rounds)

    def steps_for(self, data: object) -> int:
        """Return what `total_steps` will be in a run on this data."""
        if "steps" not in self._still_open():
            return self.total_steps()
        feed = _feed(data) if isinstance(data, Snapshots | Mapping) else data
        of_images = problem.sets_of(feed, self.system, self.settings) is not None
        steps = problem.default_steps(self.settings) if of_images else STEPS
        return steps * (1 + self.settings.rounds)

    def _still_open(self) -> list[str]:
        """Name the settings that were left open, and have not been set since."""
        settings = self._present_settings()
        return [name for name, x in self._left_open.items() if x == getattr(settings, name)]

    def _decide(self, sizes: Mapping[str, int]) -> dict[str, int]:
        """Give the settings that are still open these values, and return them."""
        self._left_open = {name: sizes[name] for name in self._still_open()}
        self._change(**self._left_open)
        return self._left_open

    # Images of any size.

    def _images(self, x: Tensor, group: object) -> tuple[ImageLaw, Tensor] | None:
        """Return the law of a model of two sets and the checked images, unless they are flat."""
        fit = self._checked_fit()
        law = fit.laws[0]
        if not isinstance(law, ImageLaw):
            return None
        fit.groups.codes(group, ())
        images = law.images(x)
        return None if images is None else (law, images)

    def _carry(
        self,
        x: Tensor,
        times: Tensor,
        group: object,
        generator: Generator | None,
        move: Callable[[Law, Tensor], Tensor],
    ) -> Tensor:
        found = self._images(x, group)
        if found is None:
            return super()._carry(x, times, group, generator, move)
        law, x = found
        if not x.numel():
            return x.new_empty(len(times), *x.shape)
        return move(law, x.reshape(-1, *x.shape[-len(law.shape) :])).reshape(len(times), *x.shape)

    def control(self, t: Time, x: Tensor, *, group: object = None) -> Tensor:
        """Return the control `(*batch, m)` at full states `x`, for one time or one for each."""
        found = self._images(x, group)
        if found is None:
            return super().control(t, x, group=group)
        law, x = found
        times = _checks.within(t, self._knots(), "the snapshots")
        shape = x.shape[-len(law.shape) :]
        batch = _checks.batch_shape(t=times.shape, x=x.shape[: -len(shape)])
        x = x.expand(*batch, *shape)
        if not x.numel():
            return x.clone()
        return law.control(0, times.expand(batch).flatten(), x.reshape(-1, *shape)).view(x.shape)

    def for_group(self, group: object) -> Self:
        """Return the model of one group alone. Training it leaves this model as it is."""
        return self._separated(super().for_group(group))

    def _objective(self, progress: bool) -> ImageMatching:
        return ImageMatching(self, progress)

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
        self.fields.crop = description["fit"].get("crop")
        if self.fitted is None and description["times"] and takes_stored_dtypes(self):
            for direction, drift in enumerate(self.fields):
                drift.take_dtypes(under(state, f"fields.{direction}."))
        super()._restore(description, state)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        kind = ImageLaw if "shape" in facts else NetworkLaw
        return kind(timeline, self.fields, **law_arguments(timeline, facts, state))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.settings.own_network and self._trainer is not None:
            theirs = checkpoint["state_dict"]
            checkpoints.check_tensors(self.state_dict(), theirs, "fields.0.network.", values=False)


def _feed(data: object) -> Feed:
    return Feed(ImageSets.of(data) if isinstance(data, Mapping) else check_snapshots(data))
