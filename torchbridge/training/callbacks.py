"""Callbacks that watch a training run. With random numbers of their own, they do not change it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from torchbridge import _checks, _files, _random, metrics
from torchbridge._autocast import without_autocast
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.diffusion.feed import PairsDataModule
from torchbridge.engine.draws import training_feed
from torchbridge.solvers.gaussian import GaussianBridge
from torchbridge.solvers.model import Model
from torchbridge.solvers.trainable.feed import Feed

_NAMES = ("baseline_error", "baseline_w2", "held_out_w1")


class _Periodic(Callback):
    """Runs every so many steps and at the end."""

    def __init__(self, every: int) -> None:
        self.every, self._last = _checks.count(every, "every"), -1

    def _run(self, trainer: Trainer, model: Any) -> None:
        raise NotImplementedError

    def _once(self, trainer: Trainer, model: Any) -> None:
        if trainer.global_step != self._last:
            self._last = trainer.global_step
            with torch.no_grad(), without_autocast():
                self._run(trainer, model)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._last = -1

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if trainer.global_step and trainer.global_step % self.every == 0:
            self._once(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._once(trainer, pl_module)


class DistanceCallback(_Periodic):
    """Logs how far the model is from an exact baseline, and from held-out snapshots.

    `baseline_error` is the relative Frobenius error of the joint covariance of the first and last
    states, and `baseline_w2` the Bures-Wasserstein distance half-way. `held_out_w1` is the mean
    exact W1. If another callback monitors one of them, it is also measured whenever that callback
    looks, so a checkpoint is ranked by its own score.

    Args:
        baseline: A fitted model to compare with, or `"gaussian"` for the `GaussianBridge` of the
            training data.
        every: Steps between measurements.
        samples: Paths in a measurement.
    """

    def __init__(
        self, baseline: Model | str | None = None, every: int = 500, samples: int = 2000
    ) -> None:
        super().__init__(every)
        self.baseline = (
            _checks.choice(baseline, "baseline", ("gaussian",))
            if isinstance(baseline, str)
            else baseline
        )
        self.samples = _checks.count(samples, "samples", 2)
        self._found: dict[str, float] = {}
        self._exact: Model | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        feed = training_feed(trainer)
        if not isinstance(pl_module, Model):
            raise ValueError(
                "DistanceCallback measures models of snapshots; for a DiffusionBridge, monitor"
                " val_mse."
            )
        self._found, self._exact = {}, None if isinstance(self.baseline, str) else self.baseline
        if self.baseline is None and not getattr(feed, "hold_out", ()):
            raise ValueError(
                "DistanceCallback has nothing to measure: give it a baseline, or the data module"
                " hold_out."
            )
        if isinstance(self.baseline, str) and not hasattr(feed, "snapshots"):
            raise ValueError(
                'baseline="gaussian" needs a SnapshotsDataModule; with a loader, pass a fitted'
                " model."
            )
        if isinstance(feed, Feed):
            feed.check_held_out()

    def _watchers(self, trainer: Trainer) -> list[Callback]:
        return [other for other in trainer.callbacks if getattr(other, "monitor", None) in _NAMES]  # type: ignore[attr-defined]

    def _publish(self, trainer: Trainer, model: Any) -> None:
        self._once(trainer, model)
        model.log_dict(self._found, logger=False, batch_size=1, sync_dist=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        # ModelCheckpoint has no public name for its period.
        periods = [
            self.every,
            *(getattr(other, "_every_n_train_steps", 0) for other in self._watchers(trainer)),
        ]
        if trainer.global_step and any(
            period and trainer.global_step % period == 0 for period in periods
        ):
            self._publish(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._watchers(trainer):
            self._publish(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._watchers(trainer) and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._publish(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        # Lightning takes no `log` this late.
        self._once(trainer, pl_module)
        trainer.callback_metrics.update(
            {name: torch.tensor(value) for name, value in self._found.items()}
        )

    def _run(self, trainer: Trainer, model: Any) -> None:
        """Every rank measures the same, so that none waits for another."""
        generator, self._found, feed = _random.seeded(0), {}, training_feed(trainer)
        if self._exact is None and self.baseline is not None:
            self._exact = GaussianBridge(model.system).fit(feed.snapshots)  # type: ignore[union-attr]
        if self._exact is not None:
            ts = torch.linspace(model.times[0], model.times[-1], 3, dtype=torch.float64)
            ours, exact = (
                m.sample(ts, self.samples, generator=generator).flatten(2).cpu()
                for m in (model, self._exact)
            )
            joint = [torch.cat([paths[0], paths[2]], 1).mT.cov() for paths in (ours, exact)]
            self._found["baseline_error"] = float((joint[0] - joint[1]).norm() / joint[1].norm())
            halfway = [
                part
                for x in (ours[1], exact[1])
                for part in (x.mean(0), torch.atleast_2d(x.mT.cov()))
            ]
            self._found["baseline_w2"] = metrics.bures_wasserstein(*halfway)
        if isinstance(feed, Feed) and feed.hold_out:
            self._found["held_out_w1"] = feed.held_out_distance(model, self.samples)
        # `log` would reach the loggers only on their own steps.
        for logger in trainer.loggers:
            logger.log_metrics(self._found, trainer.global_step)


class PictureCallback(_Periodic):
    """Draws the interpolation, or generated images, for loggers and the log folder's `pictures/`.

    Args:
        every: Steps between pictures.
    """

    def __init__(self, every: int = 1000) -> None:
        super().__init__(every)
        self._folder = Path()

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        # Every rank has to ask for the folder, since Lightning broadcasts it.
        self._folder = Path(trainer.log_dir or trainer.default_root_dir) / "pictures"

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        ours = isinstance(training_feed(trainer), Feed | PairsDataModule)
        if isinstance(pl_module, DiffusionBridge) and not (pl_module.task.axes == 2 and ours):
            raise ValueError(
                "PictureCallback draws a DiffusionBridge only for images, from a data module of"
                " ours."
            )

    def _run(self, trainer: Trainer, model: Any) -> None:
        from matplotlib.image import imread

        from torchbridge import plot

        if not trainer.is_global_zero:
            return
        if isinstance(model, DiffusionBridge):
            batch = model.validation_batch(training_feed(trainer)).take(slice(8))
            rows = (
                batch.source if model.task.anchored else None,
                model.redrawn(batch, 20),
                batch.target,
            )
            sheet = torch.cat([x.cpu() for x in rows if x is not None])
            figure = plot.images(
                sheet[:, [0, 1, 2] if sheet.shape[1] > 2 else [0, 0, 0]], batch.rows
            )
        elif model.data_schema.noise and len(model.state_layout().shape) in (2, 3):
            figure = plot.images(model.sample([1.0], 60, generator=_random.seeded(0))[0])
        else:
            halves = (np.add(model.times[1:], model.times[:-1]) / 2).tolist()
            figure = plot.interpolation(
                model, halves, getattr(training_feed(trainer), "snapshots", None)
            )
        path = self._folder / f"step-{trainer.global_step:06d}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        with _files.atomic(path) as stream:
            figure.savefig(stream, format="png", dpi=90)
        for logger in trainer.loggers:
            experiment = getattr(logger, "experiment", None)
            if hasattr(logger, "log_image"):
                logger.log_image("interpolation", [str(path)], step=trainer.global_step)
            elif experiment is not None and hasattr(experiment, "add_image"):
                experiment.add_image(
                    "interpolation", imread(path), trainer.global_step, dataformats="HWC"
                )
