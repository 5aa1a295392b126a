"""Let a Schrödinger bridge between two sets of images answer as a `DiffusionBridge` does."""

import torch
from torch import Generator, Tensor

from torchbridge.diffusion.task import Task
from torchbridge.solvers.neural.image_drift import sigma_of
from torchbridge.solvers.neural.images.law import ImageLaw
from torchbridge.solvers.neural.neural_bridge import NeuralBridge


def image_shape(model: object) -> tuple[int, ...] | None:
    """Return the shape of a typical image, if the model is one between two sets of images."""
    if not isinstance(model, NeuralBridge) or model.fitted is None:
        return None
    law = model.fitted.laws[0]
    return law.shape if isinstance(law, ImageLaw) else None


class Transport:
    """Carries sources of any size across a `bridge`. Its `task` says what it takes and gives."""

    def __init__(self, bridge: NeuralBridge) -> None:
        shape = image_shape(bridge)
        assert shape is not None
        self.bridge = bridge
        self.report = bridge.report
        self.task = Task(
            target=shape,
            source=shape,
            condition=None,
            classes=0,
            zoom=(1.0,) * (len(shape) - 1),
            observed=1,
            scalable=True,
            dtype="float32",
            axes=len(shape) - 1,
        )

    def generate(
        self,
        source: Tensor,
        *,
        n: int = 1,
        evaluations: int | None = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """Draw `n` ends, from one source or from `n`. One evaluation gives the expected end."""
        bridge = self.bridge
        starts = source.to(bridge.device).expand(n, *source.shape[1:])
        if evaluations == 1:
            t0, t1 = bridge.times
            with torch.no_grad():
                return starts + (t1 - t0) * sigma_of(bridge.system) * bridge.control(t0, starts)
        if evaluations is not None:
            bridge.resolution = evaluations
        return bridge.push(starts, bridge.times, generator=generator)[-1]
