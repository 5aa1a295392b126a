"""A LightningModule that learns the law of a target, given a source, a condition, both or neither."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Generator, Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from torchbridge import _checks, _devices, _random
from torchbridge._progress import track
from torchbridge._rows import joined
from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.denoising import likelihood, sampler
from torchbridge.denoising.schedule import Levels
from torchbridge.denoising.sde import CarryingSDE
from torchbridge.diffusion import defaults
from torchbridge.diffusion.defaults import Decided, DiffusionSettings, NetworkMaker
from torchbridge.diffusion.distilling import Lessons, Student, stages_of
from torchbridge.diffusion.feed import NO_DATA, Examples, PairsDataModule, examples_of, surveyed
from torchbridge.diffusion.learned import Predictor
from torchbridge.diffusion.request import Request
from torchbridge.diffusion.task import Task, Units, whole
from torchbridge.engine import quiet_fit
from torchbridge.engine.module import Trainable, TrainingSettings, held_fixed
from torchbridge.engine.run import Run, Seeds
from torchbridge.solvers.fit import Origin
from torchbridge.solvers.laws.tensors import under
from torchbridge.solvers.trainable.feed import Draws, Feed
from torchbridge.storage import descriptions
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.signature import is_same, signature


class DiffusionBridge(Trainable):
    """Learns the law of a target, given a source, a condition, both or neither; a LightningModule.

    The network sees the source, so the pairing is kept. Paths run from the source at time 0 to the target at time 1. If
    the source has other channels or features than the target, or there is none, they start from standard normal noise.

    Args:
        system: The reference process. For images, one whose values all have the same coefficients serves any size.
        network: By default a `UNet` for images `(C, H, W)`, and a perceptron for anything else. Your own is called as
            `network(t, x)`, with `source=` and `condition=` if the data has them, and returns the shape of `x`.
        steps: Steps of Adam. By default 4,000. A network comes to know few sources by heart, so with images as
            sources it is at most 25 passes over their pixels, but 1,500 at least.
        batch_size: Examples in a step, on each device. By default 256, or as many images as have 37,000 pixels.
        lr: The peak learning rate.
        crop: Train on random squares of this side. By default a `UNet` takes 48 from images larger than 64, and any
            other network whole images. A DataLoader's batches are taken as they come.
        classes: The number of classes, if a stream's first examples might not show them all.
        unconditional: The share of examples that train without their condition, which guidance needs. By default a
            tenth for the networks in `tb.networks`, if they can mark a condition as missing, and none for others.
        averaging: The decay of the moving average of the weights, which is what samples. 0 switches it off.
        seed: Fixes the default network and the batches. None draws one when the fit begins.

    Attributes:
        report: Plain data about the fit.

    Examples:
        >>> import torch, torchbridge as tb
        >>> x0 = torch.randn(200, 2)
        >>> model = tb.DiffusionBridge(tb.Brownian(2), steps=10).fit({"source": x0, "target": -x0})
        >>> model.generate(x0[:5]).shape
        torch.Size([5, 2])
    """

    _method = "diffusion"
    settings: DiffusionSettings

    def __init__(
        self,
        system: LinearSystem,
        network: nn.Module | dict[str, int] | None = None,
        steps: int | None = None,
        batch_size: int | None = None,
        lr: float = 2e-3,
        seed: int | None = None,
        *,
        crop: int | None = None,
        classes: int | None = None,
        unconditional: float | None = None,
        averaging: float = 0.998,
    ) -> None:
        super().__init__()
        self.system, self.maker = held_fixed(system), NetworkMaker(network)
        with torch.no_grad():
            self.system.current_flow().check_controllable(0.0, 1.0)
        for name, share in {"averaging": averaging, "unconditional": unconditional or 0}.items():
            if not 0 <= share < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, not {share}.")
        self.settings = DiffusionSettings(
            *TrainingSettings.checked(
                defaults.STEPS if steps is None else steps,
                defaults.ROWS if batch_size is None else batch_size,
                lr,
                seed,
            ),
            crop=None if crop is None else _checks.count(crop, "crop"),
            classes=None if classes is None else _checks.count(classes, "classes"),
            unconditional=None if unconditional is None else float(unconditional),
            averaging=float(averaging),
            own_network=self.maker.is_own,
            network=self.maker.size,
        )
        self.save_hyperparameters({name: x for name, x in self.settings.record().items() if "network" not in name})
        left_open = [name for name, given in {"steps": steps, "batch_size": batch_size}.items() if given is None]
        self.report, self.decided = {}, Decided(chosen={name: getattr(self.settings, name) for name in left_open})
        # In a tuple, so that a student's state dict does not hold its teacher.
        self._teacher: tuple[Predictor, ...] = ()
        self.predictor: Predictor | None
        self.add_module("predictor", None)

    @property
    def task(self) -> Task:
        """The shapes of the examples that the model was trained on."""
        return self._predictor().task

    def _predictor(self) -> Predictor:
        if self.predictor is None:
            raise ValueError("This DiffusionBridge has not been fitted; call fit(data) first.")
        return self.predictor

    def _levels(self) -> Levels:
        task, unit = self.task, self._predictor().units.unit
        return self.decided.derived.get(unit.device, lambda: Levels(self.system, task.observed, task.anchored, unit))

    def _request(
        self, target: object, source: object, condition: object, n: int | None, guidance: float = 1.0
    ) -> Request:
        task, decided = self.task, self.decided
        self._check_whole()
        if float(_checks.finite(guidance, "guidance")) != 1 and condition is None:
            raise ValueError("guidance strengthens a condition, so it needs condition=.")
        if task.conditional and not decided.dropout and (guidance != 1 or condition is None):
            raise ValueError(
                "This model never trained without its condition, so it needs condition= and takes no guidance. Build it"
                " with unconditional=0.1."
            )
        return Request.of(task, target, source, condition, n)

    # Using a model.

    def generate(
        self,
        source: Tensor | None = None,
        condition: Tensor | float | None = None,
        n: int | None = None,
        evaluations: int = 20,
        guidance: float = 1.0,
        noise: float = 1.0,
        generator: Generator | None = None,
        *,
        progress: bool = True,
    ) -> Tensor:
        """Targets `(N, *shape)` in the data's units, drawn in chunks.

        Args:
            source: A row for each target, or one source for all.
            condition: The same for classes, vectors or images. None gives the law over all conditions.
            n: The number of targets, if neither of those says.
            evaluations: Calls of the network. One gives the expected target, unless the model is distilled.
            guidance: Above 1, follow the condition more closely than the data does, at two calls for each evaluation.
            noise: From 0, which is deterministic given the first draw, to 1, which steps along the exact bridge.
            generator: The source of the noise.
            progress: Show a bar on a terminal, if it takes long.
        """
        request = self._request(None, source, condition, n, guidance)
        if not 0 <= noise <= 1:
            raise ValueError(f"noise must be from 0 to 1, not {noise!r}.")
        targets = self._generate(
            request, _checks.count(evaluations, "evaluations"), guidance, noise, generator, progress
        )
        return targets.to(source.device) if isinstance(source, Tensor) else targets

    @torch.no_grad()
    def _generate(
        self,
        request: Request,
        evaluations: int,
        guidance: float,
        noise: float,
        generator: Generator | None,
        progress: bool,
    ) -> Tensor:
        predictor = self._predictor()
        size, like = math.prod(request.shape), predictor.like.to(predictor.working_dtype)

        def draw(chunk: Request) -> Tensor:
            given = predictor.given(*chunk, self._levels())
            start = _random.normal((chunk.rows, size), like, generator)
            steps = predictor.moves(given, evaluations, noise, guidance)
            walk = sampler.walk(predictor.expecting(given, guidance), start, steps, generator)
            return predictor.in_data_units(sampler.last(walk), given)

        targets = joined(map(draw, track(list(request.chunks()), "Generating", progress)), request.rows)
        return targets.reshape(request.rows, *request.shape).to(like.device)

    def redrawn(self, batch: object, evaluations: int) -> Tensor:
        """New targets in place of a training batch's own, from the same random numbers every time."""
        examples = whole(self.task, batches.read(batch))
        request = Request(examples, tuple(cast(Tensor, examples.target).shape[1:]), examples.rows)
        return self._generate(request, evaluations, 1.0, 1.0, _random.seeded(0), False)

    def sde(
        self, source: Tensor | None = None, condition: Tensor | float | None = None, *, guidance: float = 1.0
    ) -> CarryingSDE:
        """The torchsde SDE that carries these sources, on [0, 1]. Its `start()` gives the flat states to solve from."""
        predictor, request = self._undistilled("sde"), self._request(None, source, condition, None, guidance)
        return CarryingSDE(self.system, predictor, predictor.given(*request, self._levels()), guidance)

    def log_density(
        self,
        target: Tensor,
        source: Tensor | None = None,
        condition: Tensor | float | None = None,
        *,
        steps: int = 24,
        generator: Generator | None = None,
    ) -> Tensor:
        """The log-density `(N,)` of the targets in the data's units, by the probability flow. It has no gradient.

        Each of the `steps` calls the network twice. For up to 16 values the trace is exact. Beyond, it is an unbiased
        estimate from the `generator`, so average over repeats. Detail finer than 0.005 of the targets' spread is not
        seen.
        """
        predictor, request = self._undistilled("log_density"), self._request(target, source, condition, None)

        def of(chunk: Request) -> Tensor:
            given = predictor.given(*chunk, self._levels())
            end = predictor.standardised(cast(Tensor, chunk.batch.target), given)
            found = likelihood.log_density(
                predictor.expecting(given), given.levels, end, _checks.count(steps, "steps"), generator
            )
            return found - predictor.units.spread(end.shape[1]).expand(end.shape[1]).log().sum()

        with torch.inference_mode(False), torch.no_grad():
            return joined(map(of, request.chunks()), request.rows).to(cast(Tensor, request.batch.target))

    def _undistilled(self, what: str) -> Predictor:
        if isinstance(self.predictor, Student):
            raise ValueError(f"A distilled model has no {what}; use the model that it was distilled from.")
        return self._predictor()

    def distil(
        self,
        data: object = None,
        *,
        steps: int | None = None,
        generator: Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """A new model that samples in one or two evaluations, and gains little from its most, which is four.

        It learns where this model's probability flow ends, for guidance from 1 to 4. This model is left as it is.

        Args:
            data: As for `fit`. Only its sources, conditions and shapes are used. With None the new model comes
                untrained, for your own `Trainer`.
            steps: By default half as many as this model has had, which takes about as long as those did.
            generator: Draws the seed, if this model has none.
            progress: Show a bar on a terminal.
        """
        teacher = self._undistilled("distil")
        student = copy.deepcopy(self, {id(self.system): self.system, id(self._trainer): None, id(self.run): None})
        own = student._predictor()  # noqa: SLF001
        network, own.network = own.network, nn.Identity()
        network.load_state_dict(own.average.state_dict())
        student.predictor, student._teacher = Student(network, own.task, own.units, stages_of(teacher)), (own,)  # noqa: SLF001
        student._change(steps=max(1, self.report["steps"] // 2) if steps is None else _checks.count(steps, "steps"))  # noqa: SLF001
        student.report, student.decided.chosen = {"steps": 0}, {}
        return student if data is None else student.fit(data, generator=generator, progress=progress)

    # Training.

    def fit(self, data: object, *, generator: Generator | None = None, progress: bool = False) -> Self:
        """Train on the model's device, with no logger and no checkpoints. For those, use your own `Trainer`.

        On the tensors or the Dataset of the last fit, training goes on. Other data, and any stream, starts afresh.

        Args:
            data: `{"target": x1, "source": x0, "condition": c}`, of which the last two are optional. Or a Dataset or
                DataLoader of such dicts, or of tuples `(x0, x1)` with or without `x0` and a last condition.
            generator: Draws the seed, if the model has none.
            progress: Show a bar on a terminal.
        """
        if isinstance(data, IterableDataset):
            data = DataLoader(data, 32 if "batch_size" in self.decided.chosen else self.hparams["batch_size"])
        feed = data if isinstance(data, DataLoader | PairsDataModule) else PairsDataModule(data)
        return self._fit_quietly(feed, -1, generator, progress)

    def steps_for(self, data: PairsDataModule) -> int:
        """What `total_steps` will be in a run on this data."""
        settings = cast(DiffusionSettings, self._present_settings())
        with Seeds(0).lent("survey"):
            found = surveyed(self.system, data.train_dataloader(), settings.classes or 0)
        sizes = defaults.sizes(settings, self.decided.chosen, found, defaults.crop(settings, found), len(data.examples))
        return sizes.get("steps", settings.steps)

    def train_dataloader(self) -> Iterable[object]:
        raise ValueError(NO_DATA)

    def _begin(self, run: Run, loader: Iterable[object] | None) -> None:
        if loader is None:
            return
        with Seeds(0).lent("survey"):
            found = self.trainer.strategy.broadcast(surveyed(self.system, loader, self.settings.classes or 0))
        run.examples = examples_of(loader.feed, held=False) if isinstance(loader, Draws) else None
        trained = isinstance(self.predictor, Student) or (self.predictor is not None and self.report.get("steps"))
        # A student always goes on, from its teacher's weights or its own.
        quiet = isinstance(self.trainer, quiet_fit.QuietTrainer) and not isinstance(self.predictor, Student)
        if isinstance(self.predictor, Student):
            if not self._teacher:
                raise ValueError("A distilled model trains only beside its teacher; call distil on that again.")
            self._teacher[0].to(self.device).average.to(self.predictor.like.dtype)
            run.supply = Lessons(*self._teacher)
        if trained and not quiet and not self.task.is_like(found.task):
            raise ValueError(
                "This model was trained on examples of other shapes or classes, so its weights cannot go on. Build a"
                " new model, or call model.fit(data) to start afresh."
            )
        if not trained or (quiet and not (found.digest and found.digest == self.decided.origin.digest)):
            self._build(found.task, found.units, run.seeds)
            self.report = {"steps": 0}
        settings, count = cast(DiffusionSettings, self._present_settings()), len(run.examples or ())
        crop = defaults.crop(settings, found)
        chosen = defaults.sizes(settings, self.decided.chosen, found, crop, count)
        self._change(**chosen)
        dropout = self.maker.dropout(self.task) if self.settings.unconditional is None else self.settings.unconditional
        self.decided = Decided(
            Origin(run.seeds.seed, found.digest), signature(self.system, (0.0, 1.0)), crop, dropout, chosen
        )

    def _build(self, task: Task, units: Mapping[str, Tensor], seeds: Seeds, stages: Sequence[float] = ()) -> None:
        with seeds.lent("network"):
            network = self.maker.make(task, self.device, self.dtype if isinstance(self.dtype, torch.dtype) else None)
        place = self.system.current_flow().like.device
        own = Units({name: x.to(place, copy=True) for name, x in units.items()})
        self.predictor = Student(network, task, own, stages) if stages else Predictor(network, task, own)

    def _draw(self, examples: Examples, size: int, seeds: Seeds, *context: object) -> Batch:
        with seeds.lent("dataset", *context):
            return examples.draw(size, self.decided.crop, seeds.generator(*context))

    def training_batch(self, part: int) -> Batch:
        """One of the batches that make the coming step."""
        run, size = self._running(), self._present_settings().batch_size
        return self._draw(cast(Examples, run.examples), size, run.seeds, self.global_step, part, self.global_rank)

    def validation_batch(self, feed: PairsDataModule | Feed) -> Batch:
        """The same draws every time: from the examples held back, or else from those that train."""
        return self._draw(examples_of(feed, held=True), 4 * self._present_settings().batch_size, Seeds(0), "validation")

    def _loss(self, batch: object) -> Tensor:
        dropout, steps = (self.decided.dropout, self.report["steps"]) if self.trainer.training else (0.0, None)
        examples = whole(self.task, batches.read(batch))
        if isinstance(self.predictor, Student):
            lessons = self._running().supply or (Lessons(*self._teacher) if self._teacher else None)
            return self.predictor.lesson_loss(cast(Lessons | None, lessons), examples, self._levels(), dropout, steps)
        return self._predictor().loss(examples, self._levels(), dropout, steps, torch.default_generator)

    def _resume(self, run: Run, record: Record) -> None:
        super()._resume(run, record)
        if isinstance(run.supply, Lessons) != bool(record["stages"]):
            raise ValueError("Of the checkpoint and the model, only one is distilled. Resume with teacher.distil().")
        if isinstance(run.supply, Lessons):
            run.supply.batches = move_data_to_device(record.get("pools", []), self.device)

    def _after_step(self) -> None:
        self._predictor().update_average(self.settings.averaging, self.report["steps"])

    def _score(self, stage: str, batch: object, index: int) -> Tensor:
        examples = whole(self.task, batches.read(batch))
        with Seeds(0).lent(stage, index):
            loss = self._loss(examples).float()
        error = (self.redrawn(examples, 1) - cast(Tensor, examples.target)).square().mean().float()
        scores = {f"{stage}_loss": loss, f"{stage}_mse": error}
        self.log_dict(scores, prog_bar=True, batch_size=examples.rows, sync_dist=True)
        return loss

    def validation_step(self, batch: object, index: int, dataloader_idx: int = 0) -> Tensor:
        """Logs `val_loss`, of the weights that sample, and `val_mse`, the squared error of the expected target."""
        return self._score("val", batch, index)

    def test_step(self, batch: object, index: int, dataloader_idx: int = 0) -> Tensor:
        """Logs `test_loss` and `test_mse`."""
        return self._score("test", batch, index)

    def predict_step(self, batch: object, index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """A target for each example, drawn with the defaults of `generate`. A lone tensor is the source."""
        lone = "source" if self.task.source is not None else "condition" if self.task.conditional else "target"
        examples = batches.read(batch, lone)
        return self.generate(examples.source, examples.condition, examples.rows, progress=False)

    # Devices and storage.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The system and the units keep their precision. A dtype is for the network."""
        exact = [
            *self.system.buffers(),
            *self.system.parameters(),
            *((*self.predictor.units.buffers(), *self.predictor.errors.buffers()) if self.predictor else ()),
        ]
        if self.predictor is None and self.maker.given is not None:
            self.maker.given._apply(fn)  # noqa: SLF001
        return super()._apply(_devices.sparing(fn, self.system.get_buffer("_place").device, exact), recurse)

    def _stages(self) -> list[float]:
        return self.predictor.stages if isinstance(self.predictor, Student) else []

    def _description(self) -> Record:
        built = {"method": self._method, "settings": self._present_settings().record(), "report": self.report}
        return built | {
            "task": self.predictor and self.task._asdict(),
            "fit": self.decided.record(),
            "stages": self._stages(),
        }

    def _check_whole(self) -> None:
        self._predictor()
        if not is_same(self.decided.signature, signature(self.system, (0.0, 1.0))):
            raise ValueError("The system's parameters have changed since the model was fitted; call fit(data) again.")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any) -> None:
        if prefix + descriptions.KEY in state_dict:
            description = descriptions.decode(state_dict[prefix + descriptions.KEY])
            state = under(state_dict, f"{prefix}predictor.")
            descriptions.check_method(description, self._method)
            self.settings.check_same(description["settings"], self.settings.structural())
            task, was_fitted = description["task"] and Task.from_record(description["task"]), self.predictor is not None
            # An optimizer may hold the present parameters, so they stay if they can.
            if task is None:
                self.predictor = None
            elif (
                self.predictor is None
                or (task.inputs, description["stages"]) != (self.task.inputs, self._stages())
                or not self.predictor.has_shapes_of(state)
            ):
                self._build(task, under(state, "units."), Seeds(0), description["stages"])
            elif units := under(state, "units."):
                self.predictor.task = task
                self.predictor.units = Units(
                    {name: x.to(self.predictor.units.unit, copy=True) for name, x in units.items()}
                )
            if self.predictor is not None and not was_fitted:
                self.predictor.take_dtypes(state)
            self.report = description["report"]
            self.decided = Decided.from_record(description["fit"], self.decided.chosen)
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)
