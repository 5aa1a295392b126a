"""What the network predicts and sees, as decided from the settings and the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchbridge.data.schema import Schema
from torchbridge.engine.settings import TrainingSettings
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.baseline_drift import is_well_known
from torchbridge.solvers.neural.pairing import Cloud

# The defaults for points.
STEPS = 3000
BATCH_SIZE = 512
WIDTH = 256
DEPTH = 3


@dataclass(frozen=True)
class NeuralSettings(TrainingSettings):
    """Holds the arguments of `NeuralBridge`."""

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
    crop: int | None = None

    @property
    def ema_decay(self) -> float:
        return self.averaging

    def structural(self) -> Sequence[str]:
        sizes = () if self.own_network else ("width", "depth")
        return ("own_network", "backward", *sizes)

    def for_resuming(self) -> Sequence[str]:
        return ("coupling", "prediction", "crop")


class Design(NamedTuple):
    """Says which drift model a fit has.

    Attributes:
        prediction: `"control"` or `"end"`.
        baseline: Whether the Gaussian bridge's control is added to the network's.
        free_ends: Whether hidden components start from the prior, and end freely.
        statistic: Whether the network is a denoiser.
        gated: False only for the default network of format 1.
        symmetric: False only for the denoisers of formats 2 and 3.
        pairs: How two sets of images were paired at first. It is empty for points.
        backward_pairs: The same for the backward network.
    """

    prediction: str
    baseline: bool
    free_ends: bool
    statistic: bool
    gated: bool = True
    symmetric: bool = True
    pairs: str = ""
    backward_pairs: str = ""


def follows_given_pairs(settings: NeuralSettings, schema: Schema, streamed: bool) -> bool:
    """Whether the run trains to its end on the pairs that the user gave."""
    given = settings.coupling != "minibatch" if streamed else settings.coupling == "paired"
    return given and not schema.noise and not settings.rounds


def end_size(settings: NeuralSettings, timeline: Timeline, free_ends: bool) -> int:
    return timeline.dim if free_ends and not settings.backward else timeline.system.state_dim


def sketch(settings: NeuralSettings, timeline: Timeline, schema: Schema, streamed: bool) -> Design:
    """Decide all but the baseline, which needs the states."""
    generates = schema.noise and not settings.backward
    free_ends = schema.noise or streamed
    prediction = settings.prediction
    if prediction == "auto":
        # A control leaves the last step's noise on a target, and an end point does not. Both see
        # the same inputs, but a user's network that was written for the control can return an end
        # only if that has the same size.
        same_size = end_size(settings, timeline, free_ends) == timeline.system.noise_dim
        can_end = same_size or not settings.own_network
        ends = generates or (can_end and follows_given_pairs(settings, schema, streamed))
        prediction = "end" if ends and settings.baseline != "gaussian" else "control"
    statistic = generates and prediction == "end" and settings.coupling != "minibatch"
    return Design(prediction, baseline=False, free_ends=free_ends, statistic=statistic)


def with_baseline(
    design: Design, settings: NeuralSettings, schema: Schema, clouds: Sequence[Cloud]
) -> Design:
    if settings.baseline != "auto":
        return design._replace(baseline=settings.baseline == "gaussian")
    # Other pairs lead away from the Gaussian bridge.
    aims_at_the_bridge = settings.coupling in ("sinkhorn", "minibatch") and not design.free_ends
    # A user's network keeps the meaning that it was written for.
    plain = design.prediction == "control" and not settings.own_network and not schema.groups
    return design._replace(baseline=aims_at_the_bridge and plain and is_well_known(clouds))
