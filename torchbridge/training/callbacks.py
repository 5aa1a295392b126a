"""Callbacks that watch a training run. They use their own random numbers, so they do not change it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from torchbridge import _checks, _files, _random, metrics
from torchbridge.solvers.gaussian import GaussianBridge
from torchbridge.solvers.model import Model


class _Periodic(Callback):
    """Runs on the first rank, every so many steps and at the end."""

    def __init__(self, every: int) -> None:
        self.every, self._last = _checks.count(every, "every"), -1

    def _run(self, trainer: Trainer, model: Any) -> None:
        raise NotImplementedError

    def _once(self, trainer: Trainer, model: Any) -> None:
        if trainer.is_global_zero and trainer.global_step != self._last:
            self._last = trainer.global_step
            with torch.no_grad():
                self._run(trainer, model)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if trainer.global_step % self.every == 0:
            self._once(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._once(trainer, pl_module)


class DistanceCallback(_Periodic):
    """Logs how far the model is from an exact baseline, and from the data module's held-out snapshots.

    `baseline_error` is the relative Frobenius error of the joint covariance of the first and last states, and
    `baseline_w2` the Bures-Wasserstein distance half-way. `held_out_w1` is the mean exact W1.

    Args:
        baseline: A fitted model to compare with, or `"gaussian"` for the `GaussianBridge` of the training data.
        every: Steps between measurements.
        samples: Paths in a measurement.
    """

    def __init__(self, baseline: Model | str | None = None, every: int = 500, samples: int = 2000) -> None:
        super().__init__(every)
        self.baseline = _checks.choice(baseline, "baseline", ("gaussian",)) if isinstance(baseline, str) else baseline
        self.samples = _checks.count(samples, "samples", 2)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.baseline is None and not getattr(getattr(trainer, "datamodule", None), "hold_out", ()):
            raise ValueError(
                "DistanceCallback has nothing to measure: give it a baseline, or the data module hold_out."
            )

    def _run(self, trainer: Trainer, model: Any) -> None:
        generator, found, module = _random.seeded(0), {}, trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(self.baseline, str):
            self.baseline = GaussianBridge(model.system).fit(module.snapshots)
        if self.baseline is not None:
            ts = torch.linspace(model.times[0], model.times[-1], 3, dtype=torch.float64)
            ours, exact = (m.sample(ts, self.samples, generator=generator).cpu() for m in (model, self.baseline))
            joint = [torch.cat([paths[0], paths[2]], 1).mT.cov() for paths in (ours, exact)]
            found["baseline_error"] = float((joint[0] - joint[1]).norm() / joint[1].norm())
            halfway = [part for x in (ours[1], exact[1]) for part in (x.mean(0), torch.atleast_2d(x.mT.cov()))]
            found["baseline_w2"] = metrics.bures_wasserstein(*halfway)
        if module.hold_out:
            data = module.everything.subsample(self.samples, generator=generator)
            hidden = [data.place_of(time) for time in module.hold_out]
            guesses = (model.sample(data.times[k : k + 1], self.samples, generator=generator)[0] for k in hidden)
            distances = [metrics.w1(x, data.points[k], None, data.weights[k]) for x, k in zip(guesses, hidden)]
            found["held_out_w1"] = sum(distances) / len(distances)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in found.items()})
        for logger in trainer.loggers:
            logger.log_metrics(found, trainer.global_step)


class PictureCallback(_Periodic):
    """Draws the interpolation into `pictures/` in the log folder, and sends it to loggers that take images.

    Args:
        every: Steps between pictures.
    """

    def __init__(self, every: int = 1000) -> None:
        super().__init__(every)
        self._folder = Path()

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        # Every rank has to ask for the folder, since Lightning broadcasts it.
        self._folder = Path(trainer.log_dir or trainer.default_root_dir) / "pictures"

    def _run(self, trainer: Trainer, model: Any) -> None:
        from matplotlib.image import imread

        from torchbridge import plot

        halves = (np.add(model.times[1:], model.times[:-1]) / 2).tolist()
        figure = plot.interpolation(model, halves, trainer.datamodule.snapshots)  # type: ignore[attr-defined]
        path = self._folder / f"step-{trainer.global_step:06d}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        with _files.atomic(path) as stream:
            figure.savefig(stream, format="png", dpi=90)
        for logger in trainer.loggers:
            experiment = getattr(logger, "experiment", None)
            if hasattr(logger, "log_image"):
                logger.log_image("interpolation", [str(path)], step=trainer.global_step)
            elif experiment is not None and hasattr(experiment, "add_image"):
                experiment.add_image("interpolation", imread(path), trainer.global_step, dataformats="HWC")
