"""The drift models of a fit, one for each direction of time, and how they are built."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from torch import Generator, Tensor, nn

from torchbridge._layout import FLAT
from torchbridge._rows import joined
from torchbridge.bases import Basis
from torchbridge.data.schema import Schema
from torchbridge.denoising.schedule import NoiseSchedule
from torchbridge.engine.seeds import Seeds
from torchbridge.networks.drifts import ControlNetwork, EndNetwork
from torchbridge.networks.ema import FirstWeights, copied
from torchbridge.networks.parts import Inputs
from torchbridge.networks.unet import default_unet
from torchbridge.solvers.fit import layout_of
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.baseline_drift import BaselineDrift
from torchbridge.solvers.neural.control_drift import ControlDrift
from torchbridge.solvers.neural.denoising_drift import DenoisingDrift
from torchbridge.solvers.neural.design import Design, NeuralSettings, end_size
from torchbridge.solvers.neural.drift_model import DriftModel
from torchbridge.solvers.neural.end_drift import EndDrift
from torchbridge.solvers.neural.image_drift import ImageDrift
from torchbridge.solvers.trainable import wide_states
from torchbridge.systems.derived import Reversed
from torchbridge.systems.frames import Frame


def directions(timeline: Timeline, backward: bool) -> list[Timeline]:
    """Return the timeline as the forward network sees it, and as any backward one does."""
    if not backward:
        return [timeline]
    mirror = timeline.times[0] + timeline.times[-1]
    times = tuple(mirror - time for time in reversed(timeline.times))
    return [timeline, timeline._replace(system=Reversed(timeline.system, mirror), times=times)]


class Blueprint(NamedTuple):
    """Holds all that new drift models follow from. Only an older file needs other classes."""

    design: Design
    settings: NeuralSettings
    timeline: Timeline
    schema: Schema
    groups: int
    control_network: type[nn.Module] = ControlNetwork
    schedule_type: type[NoiseSchedule] = NoiseSchedule
    # The basis whose modes the timeline is of.
    basis: Basis | None = None

    def drifts(self, own: nn.Module | None) -> list[DriftModel]:
        """Build one for each direction. The backward one starts as a copy of the forward one."""
        drifts = self._built(own)
        if own is not None:
            for drift in drifts:
                drift.frame = Frame(self.basis)
        return drifts

    def _built(self, own: nn.Module | None) -> list[DriftModel]:
        design, settings, timeline, schema, groups, *_ = self
        if design.pairs:
            given = Inputs(schema.shape[0], axes=len(schema.shape) - 1)
            first = default_unet(given) if own is None else own
            both = [first, copied(first)] if settings.backward else [first]
            return list(map(ImageDrift, both, (design.pairs, design.backward_pairs)))
        system = timeline.system
        ends = design.prediction == "end"
        outputs = end_size(settings, timeline, design.free_ends) if ends else system.noise_dim
        inputs = timeline.dim if design.statistic and own is None else system.state_dim
        if own is None:
            default = EndNetwork if ends else self.control_network
            intervals = len(timeline.times) - 1
            network = default(inputs, outputs, intervals, settings.width, settings.depth, groups)
            layout = FLAT
        else:
            network = own
            layout = layout_of(system, schema)
        if design.statistic:
            images = bool(schema.shape)
            return [
                DenoisingDrift(network, layout, outputs, inputs, groups, images, self.schedule_type)
            ]
        kind: type[DriftModel] = BaselineDrift if design.baseline else ControlDrift
        if ends:
            kind = EndDrift
        networks = [network, copied(network)] if settings.backward else [network]
        return [kind(network, layout, outputs) for network in networks]


class DriftModels(nn.ModuleList):
    """Each serves all `groups`. Without a `design`, this only holds a user's network."""

    def __init__(
        self,
        drifts: Sequence[DriftModel] = (),
        design: Design | None = None,
        timelines: Sequence[Timeline] = (),
        groups: int = 0,
        resolution: int = 0,
    ) -> None:
        super().__init__(drifts)
        self.design = design
        self.timelines = timelines
        self.groups = groups
        self.resolution = resolution
        # The longest side of the images that trained.
        self.crop: int | None = None
        self.first_weights: FirstWeights | None = None

    @classmethod
    def holding(cls, network: nn.Module | None) -> "DriftModels":
        """Return those of a model that has not been fitted."""
        return cls([] if network is None else [DriftModel(network)])

    def __getitem__(self, direction: int) -> DriftModel:  # type: ignore[override]
        return cast(DriftModel, super().__getitem__(direction))

    def __iter__(self) -> Iterator[DriftModel]:
        return cast(Iterator[DriftModel], super().__iter__())

    def renewed(
        self, blueprint: Blueprint, seeds: Seeds, device: torch.device, dtype: object
    ) -> "DriftModels":
        """Return untrained ones. A user's network gets its first weights back, and stays put."""
        settings = blueprint.settings
        own = first = None
        if settings.own_network:
            own = self[0].network
            first = self.first_weights or FirstWeights(own)
            first.restore()
        with seeds.fork_rng("network"):
            drifts = blueprint.drifts(own)
        timelines = directions(blueprint.timeline, settings.backward)
        new = DriftModels(
            drifts, blueprint.design, timelines, blueprint.groups, settings.resolution
        )
        new.first_weights = first
        if own is None:
            new.to(device, dtype if isinstance(dtype, torch.dtype) else None)
        return new

    def simulate(
        self,
        direction: int,
        x: Tensor,
        start: Tensor,
        times: Tensor,
        code: int | None,
        generator: Generator | None,
    ) -> Tensor:
        """Times are on that direction's own clock."""
        drift = self[direction]
        timeline = self.timelines[direction]

        def paths(block: Tensor) -> Tensor:
            found = drift.simulate(timeline, block, start, times, self.resolution, code, generator)
            return found.transpose(0, 1)

        blocks = x.split(wide_states.block_rows(*x.shape))
        return joined(map(paths, blocks), len(x)).transpose(0, 1).contiguous()
