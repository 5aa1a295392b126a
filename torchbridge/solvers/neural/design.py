"""What the network predicts and sees, decided from the settings and the data, and the fields that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import nn

from torchbridge._layout import FLAT, Layout
from torchbridge.data.schema import Schema
from torchbridge.engine.module import TrainingSettings
from torchbridge.networks.drifts import ControlNetwork, EndNetwork, FirstControlNetwork
from torchbridge.networks.ema import copied
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.baseline_drift import BaselineField, is_well_known
from torchbridge.solvers.neural.control_drift import ControlField
from torchbridge.solvers.neural.drift_model import Field
from torchbridge.solvers.neural.end_drift import EndField, NoiseField
from torchbridge.solvers.neural.pairing import Cloud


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


def follows_given_pairs(settings: NeuralSettings, schema: Schema, streamed: bool) -> bool:
    """Whether the run trains to its end on the pairs that the user gave."""
    given = settings.coupling != "minibatch" if streamed else settings.coupling == "paired"
    return given and not schema.noise and not settings.rounds


def _end_size(settings: NeuralSettings, timeline: Timeline, free_ends: bool) -> int:
    return timeline.dim if free_ends and not settings.backward else timeline.system.state_dim


def sketch(settings: NeuralSettings, timeline: Timeline, schema: Schema, streamed: bool) -> Design:
    """All but the baseline, which needs the states."""
    generates, free_ends = schema.noise and not settings.backward, schema.noise or streamed
    prediction = settings.prediction
    if prediction == "auto":
        # A control leaves the last step's noise on a target, and an end point does not. Both see the same inputs, but a
        # user's network that was written for the control can return an end only if that has the same size.
        can_end = not settings.own_network or _end_size(settings, timeline, free_ends) == timeline.system.noise_dim
        ends = generates or (can_end and follows_given_pairs(settings, schema, streamed))
        prediction = "end" if ends and settings.baseline != "gaussian" else "control"
    statistic = generates and prediction == "end" and settings.coupling != "minibatch"
    return Design(prediction, baseline=False, free_ends=free_ends, statistic=statistic)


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
    images: bool,
) -> list[Field]:
    """One for each direction. The backward one starts as a copy of the forward network."""
    system, times, dim, _ = timeline
    n, ends = system.state_dim, design.prediction == "end"
    outputs = _end_size(settings, timeline, design.free_ends) if ends else system.noise_dim
    inputs = dim if design.statistic and own is None else n
    if own is None:
        sizes = inputs, outputs, len(times) - 1, settings.width, settings.depth, groups
        own = (EndNetwork if ends else ControlNetwork if design.gated else FirstControlNetwork)(*sizes), FLAT
    network, layout = own
    if design.statistic:
        return [NoiseField(network, layout, outputs, inputs, groups, images)]
    kind = EndField if ends else BaselineField if design.baseline else ControlField
    networks = [network, copied(network)] if settings.backward else [network]
    return [kind(network, layout, outputs) for network in networks]
