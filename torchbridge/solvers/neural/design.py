"""What the network predicts and sees, decided from the settings and the data, and the fields that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import nn

from torchbridge._layout import FLAT, Layout
from torchbridge.data.schema import Schema
from torchbridge.networks.averaged import copied
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.baseline_field import BaselineField, is_well_known
from torchbridge.solvers.neural.control_field import ControlField
from torchbridge.solvers.neural.default_network import ControlNetwork, EndNetwork, FirstControlNetwork
from torchbridge.solvers.neural.end_fields import EndField, NoiseField
from torchbridge.solvers.neural.field import Field
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.trainable.trainable import TrainingSettings


@dataclass(frozen=True)
class NeuralSettings(TrainingSettings):
    coupling: str
    prediction: str
    baseline: str
    groups: int | None
    rounds: int
    backward: bool
    averaging: float
    own_network: bool
    width: int
    depth: int
    resolution: int

    def structural(self) -> Sequence[str]:
        return ("own_network", "backward", *(() if self.own_network else ("width", "depth")))

    def for_resuming(self) -> Sequence[str]:
        return ("coupling", "prediction")


class Design(NamedTuple):
    """With `free_ends`, hidden components start from the prior and end freely. `statistic` stands for `NoiseField`."""

    prediction: str
    baseline: bool
    free_ends: bool
    statistic: bool
    gated: bool = True


def sketch(settings: NeuralSettings, schema: Schema, streamed: bool) -> Design:
    """All but the baseline, which needs the states."""
    generates = schema.noise and not settings.backward
    prediction = settings.prediction
    if prediction == "auto":
        prediction = "end" if generates and settings.baseline != "gaussian" else "control"
    statistic = generates and prediction == "end" and settings.coupling != "minibatch"
    return Design(prediction, False, schema.noise or streamed, statistic)


def with_baseline(design: Design, settings: NeuralSettings, schema: Schema, clouds: Sequence[Cloud]) -> Design:
    if settings.baseline != "auto":
        return design._replace(baseline=settings.baseline == "gaussian")
    # Other pairs lead away from the Gaussian bridge, and a user's network keeps the meaning that it was written for.
    aims_at_the_bridge = settings.coupling in ("sinkhorn", "minibatch") and not design.free_ends
    plain = design.prediction == "control" and not settings.own_network and not schema.groups
    return design._replace(baseline=aims_at_the_bridge and plain and is_well_known(clouds))


def build_fields(
    design: Design,
    settings: NeuralSettings,
    timeline: Timeline,
    groups: int,
    own: tuple[nn.Module, Layout] | None,
) -> list[Field]:
    """One for each direction. The backward one starts as a copy of the forward network."""
    system, times, dim, _ = timeline
    n, ends = system.state_dim, design.prediction == "end"
    outputs = system.noise_dim if not ends else dim if design.free_ends and not settings.backward else n
    inputs = dim if design.statistic and own is None else n
    if own is None:
        sizes = inputs, outputs, len(times) - 1, settings.width, settings.depth, groups
        own = (EndNetwork if ends else ControlNetwork if design.gated else FirstControlNetwork)(*sizes), FLAT
    network, layout = own
    if design.statistic:
        return [NoiseField(network, layout, outputs, inputs)]
    kind = EndField if ends else BaselineField if design.baseline else ControlField
    networks = [network, copied(network)] if settings.backward else [network]
    return [kind(network, layout, outputs) for network in networks]
