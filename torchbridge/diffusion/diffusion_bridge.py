"""A LightningModule that learns a target's law, given a source, a condition, both or neither."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from torchbridge import _checks, _devices, _random
from torchbridge._undo import undone_on_failure
from torchbridge.data import tags
from torchbridge.data.model_scales import impose_scales
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.distilled import warn_of_unused_dials
from torchbridge.denoising.measurement import Measurement
from torchbridge.denoising.sde import CarryingSDE
from torchbridge.diffusion import defaults, prediction, saving
from torchbridge.diffusion.axes import AxesRule
from torchbridge.diffusion.defaults import Decided, DiffusionSettings
from torchbridge.diffusion.distilling import Distilling, student_of
from torchbridge.diffusion.feed import NO_DATA, PairsDataModule, statistics_of
from torchbridge.diffusion.inverse_problem import InverseProblem
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.network_maker import NetworkMaker
from torchbridge.diffusion.objective import NOT_FITTED, Denoising, axes_rule
from torchbridge.diffusion.request import Request
from torchbridge.diffusion.snapshot_pairs import NamedBatch
from torchbridge.diffusion.task import Task
from torchbridge.engine.module import Engine
from torchbridge.engine.seeds import Seeds
from torchbridge.engine.settings import TrainingSettings, checked_share, held_fixed
from torchbridge.engine.trainer import training_loader
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import modal_kernel
from torchbridge.systems.signature import is_same, signature

# An IterableDataset is read in batches of this size, unless the model was given one.
_STREAMED_ROWS = 32
_EVALUATIONS = 20

# Classes, vectors or images; or the names of groups.
Condition = Tensor | float | str | Sequence[Hashable] | None


class DiffusionBridge(Engine):
    """Learns the law of a target, given a source, a condition, both or neither; a LightningModule.

    The network is a denoiser that sees the source, so the pairing is kept. Paths run from the
    source at time 0 to the target at time 1. If the source has other channels or features than the
    target, or there is none, they start from standard normal noise.

    Targets `(C, H, W)` are images. So are signals `(C, L)`, with `L >= 16` and `L > 2 C`, and
    volumes `(C, D, H, W)` of 64 voxels or more, if the system treats all values alike, there are no
    periods, the network is not your own, and any source has their sides over a whole zoom. A `crop`
    or a `UNet` makes them images in any case.

    Args:
        system: The reference process. For images, one whose values all have the same coefficients
            serves any size. One in a basis, such as `Heat`, serves its own size, and the network
            sees pixels or nodes.
        network: By default a `UNet` for images, and a perceptron for anything else. Your own is
            called as `network(t, x)`, with `source=` and `condition=` if the data has them, and
            returns the shape of `x`.
        steps: Steps of the optimiser. By default 4,000, or 6,000 for whole images from noise. A
            network comes to know few sources by heart, so with images as sources it is at most 25
            passes over their pixels, but 1,500 at least.
        batch_size: Examples in a step, on each device. By default 256, or as many images as have
            37,000 pixels (signals: 8,000 samples).
        lr: The peak learning rate.
        crop: Train on random crops of this side. By default a `UNet` takes 48 from images larger
            than 64, 256 from signals longer than 512 and 24 from volumes, and any other network
            takes them whole. A smaller example is mirrored at its edges. A DataLoader's batches are
            taken as they come.
        classes: The number of classes, if a stream's first examples might not show them all.
        unconditional: The share of examples that train without their condition, which
            classifier-free guidance needs. By default a tenth for the networks in `tb.networks`, if
            they can mark a condition as missing, and none for others.
        averaging: The decay of the exponential moving average (EMA) of the weights, which is what
            samples. 0 switches it off.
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
    _no_data = NO_DATA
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
        self.system = held_fixed(system)
        self.maker = NetworkMaker(network)
        with torch.no_grad():
            modal_kernel(self.system).check_controllable(0.0, 1.0)
        # These are the settings that the data may decide, with their present values.
        self.left_open: dict[str, int] = {}
        if steps is None:
            steps = self.left_open["steps"] = defaults.STEPS
        if batch_size is None:
            batch_size = self.left_open["batch_size"] = defaults.ROWS
        if unconditional is not None:
            unconditional = checked_share(unconditional, "unconditional")
        self.settings = DiffusionSettings(
            *TrainingSettings.checked(steps, batch_size, lr, seed),
            crop=None if crop is None else _checks.count(crop, "crop"),
            classes=None if classes is None else _checks.count(classes, "classes"),
            unconditional=unconditional,
            averaging=checked_share(averaging, "averaging"),
            own_network=self.maker.is_own,
            network=self.maker.size,
        )
        self.save_hyperparameters(self.settings.hyperparameters())
        self.report = {}
        self.decided = Decided()
        # In a tuple, so that a student's state dict does not hold its teacher.
        self.teacher: tuple[LearnedDenoiser, ...] = ()
        # Saved files know the learned denoiser by this name.
        self.predictor: LearnedDenoiser | None
        self.add_module("predictor", None)

    @property
    def task(self) -> Task:
        """The shapes of the examples that the model was trained on."""
        return self._learned().task

    def _learned(self) -> LearnedDenoiser:
        if self.predictor is None:
            raise ValueError(NOT_FITTED)
        return self.predictor

    def _denoiser(self, guidance: float = 1.0) -> Denoiser:
        """Return the denoiser that samples, with all its wrappers."""
        return self._learned().denoiser(self.system, guidance)

    def _undistilled(self, what: str) -> LearnedDenoiser:
        if self._learned().stages:
            raise ValueError(
                f"A distilled model has no {what}; use the model that it was distilled from."
            )
        return self._learned()

    def _check_conditioning(self, condition: object, guidance: float) -> float:
        """Refuse what the model did not train for, and return the guidance as a number."""
        self._check_whole()
        guidance = float(_checks.finite(guidance, "guidance"))
        if guidance != 1 and condition is None:
            raise ValueError("guidance strengthens a condition, so it needs condition=.")
        needs_unconditional = guidance != 1 or condition is None
        if needs_unconditional and self.task.conditional and not self.decided.dropout:
            raise ValueError(
                "This model never trained without its condition, so it needs condition= and takes"
                " no guidance. Build it with unconditional=0.1."
            )
        return guidance

    def _warn_of_far(self, source: Tensor | None) -> None:
        are_images = self.task.is_map(self.task.source)
        if source is not None and self._learned().units.is_far_source(source, are_images):
            warnings.warn(
                "The source is far outside the range of those in training, so the result may be"
                " poor. Check that it is in the same units.",
                stacklevel=3,
            )

    # Using a model.

    def generate(
        self,
        source: Tensor | None = None,
        condition: Condition = None,
        n: int | None = None,
        evaluations: int = _EVALUATIONS,
        guidance: float = 1.0,
        noise: float = 1.0,
        generator: Generator | None = None,
        *,
        measurement: Measurement | None = None,
        progress: bool = True,
    ) -> Tensor:
        """Draw targets `(N, *shape)` in the data's units, a chunk at a time.

        Args:
            source: A row for each target, or one source for all.
            condition: The same for classes, vectors or images. The groups of `Snapshots` go by
                their names. None gives the law over all conditions.
            n: The number of targets, if neither of those says.
            evaluations: Calls of the network. One gives the expected target, unless the model is
                distilled.
            guidance: The scale of classifier-free guidance. Above 1, follow the condition more
                closely than the data does, at two calls for each evaluation.
            noise: From 0, which is deterministic given the first draw, to 1, which steps along the
                exact bridge.
            generator: The source of the noise.
            measurement: Draw from the posterior given this. Each evaluation then also takes about
                ten derivatives of the network, and `evaluations=1` gives `estimate`.
            progress: Show a bar on a terminal, if it takes long.
        """
        learned = self._learned() if measurement is None else self._undistilled("measurement=")
        guidance = self._check_conditioning(condition, guidance)
        request = Request.of(self.task, None, source, condition, n)
        if not 0 <= noise <= 1:
            raise ValueError(f"noise must be from 0 to 1, not {noise!r}.")
        evaluations = _checks.count(evaluations, "evaluations")
        denoiser = self._denoiser(guidance)
        self._warn_of_far(request.batch.source)
        if learned.stages:
            asked = None if evaluations == _EVALUATIONS else evaluations
            warn_of_unused_dials(learned.stages, asked, guidance, noise)
        if measurement is None:
            targets = request.generate(learned, denoiser, evaluations, noise, generator, progress)
        else:
            problem = InverseProblem(
                learned, self.decided.crop, request, measurement, n is not None
            )
            targets = problem.generate(denoiser, evaluations, noise, generator, progress)
        targets = self.task.wrapped(targets)
        return _devices.moved(targets, source.device) if isinstance(source, Tensor) else targets

    def estimate(
        self,
        source: Tensor | None = None,
        condition: Condition = None,
        measurement: Measurement | None = None,
    ) -> Tensor:
        """Return the best single answer `(N, *shape)` by squared error, the same at every call.

        Without a measurement it is the expected target, from one evaluation. With one it is the
        posterior mean, which for images is approximated by half-quadratic splitting.
        """
        self._undistilled("estimate")
        fixed = _random.seeded(0)
        return self.generate(source, condition, None, 1, generator=fixed, measurement=measurement)

    def redrawn(self, batch: object, evaluations: int) -> Tensor:
        """Draw new targets in place of a batch's own, from the same random numbers every time."""
        return self._objective(False).redrawn(batch, evaluations)

    def sde(
        self,
        source: Tensor | None = None,
        condition: Condition = None,
        *,
        guidance: float = 1.0,
    ) -> CarryingSDE:
        """Return the torchsde SDE that carries these sources, on [0, 1].

        Its `start()` gives the flat states to solve from. Periodic features are not wrapped.
        """
        learned = self._undistilled("sde")
        guidance = self._check_conditioning(condition, guidance)
        given = learned.conditioning(*Request.of(self.task, None, source, condition, None))
        denoiser = self._denoiser(guidance)
        return CarryingSDE(self.system, denoiser, given, learned.start(given))

    def log_density(
        self,
        target: Tensor,
        source: Tensor | None = None,
        condition: Condition = None,
        *,
        steps: int = 24,
        generator: Generator | None = None,
    ) -> Tensor:
        """Return the targets' log-density `(N,)` in the data's units, by the probability flow.

        Each of the `steps` calls the network twice. A system that reveals its values one after
        another takes that many for each in turn. For up to 16 values the trace is exact. Beyond,
        it is an unbiased estimate from the `generator`, so average over repeats. Detail finer than
        0.005 of the targets' spread is not seen. The result has no gradient.
        """
        learned = self._undistilled("log_density")
        self._check_conditioning(condition, 1.0)
        request = Request.of(self.task, target, source, condition, None)
        steps = _checks.count(steps, "steps")
        return request.log_density(learned, self._denoiser(), steps, generator)

    def predict_step(self, batch: object, index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Draw a target for each example, with the defaults of `generate`."""
        if not isinstance(batch, NamedBatch):
            examples = prediction.read_for(self.task, batch)
            return self.generate(examples.source, examples.condition, examples.rows, progress=False)
        examples = batch.for_task(self.task)
        condition: Condition = examples.condition
        if examples.labels is not None and self.task.groups:
            condition = tags.decode(examples.labels.cpu(), self.task.groups).tolist()
        return self.generate(examples.source, condition, examples.rows, progress=False)

    # Training.

    def fit(
        self, data: object, *, generator: Generator | None = None, progress: bool = False
    ) -> Self:
        """Train on the model's device. For a logger or checkpoints, use your own `Trainer`.

        On the tensors or the Dataset of the last fit, training goes on. Other data, and any stream,
        starts afresh, with a warning if that discards trained weights: see `finetune`.

        Args:
            data: `{"target": x1, "source": x0, "condition": c}`, of which the last two are
                optional. Or a Dataset or DataLoader of such dicts, or of tuples `(x0, x1)` with or
                without `x0` and a last condition.
            generator: Draws the seed, if the model has none.
            progress: Show a bar on a terminal.
        """
        if isinstance(data, IterableDataset):
            size = _STREAMED_ROWS if "batch_size" in self.left_open else self._batch_size()
            data = DataLoader(data, size)
        if not isinstance(data, DataLoader | PairsDataModule):
            data = PairsDataModule(data)
        return self._fit_quietly(data, -1, generator, progress)

    def finetune(
        self,
        data: object,
        steps: int | None = None,
        *,
        generator: Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """Go on from these weights on other data, in place.

        The model keeps the means and spreads of its first fit, and warns if the data is far outside
        them. Other channels, features or zooms are refused.

        Args:
            data: As for `fit`. With None the model is only made ready, and the next run of your own
                `Trainer` fine-tunes it for `steps`.
            steps: By default the model's own `steps`.
            generator: Draws the seed, if the model has none.
            progress: Show a bar on a terminal.
        """
        self._undistilled("finetune")
        state = self.training_state
        if not state.steps:
            raise ValueError(NOT_FITTED)
        own_steps = self.settings.steps
        was_open = {name: x for name, x in self.left_open.items() if name == "steps"}
        with undone_on_failure(self):
            self.training_state = state._replace(inherited=state.steps)
            self.left_open.pop("steps", None)
            self._change(steps=own_steps if steps is None else _checks.count(steps, "steps"))
            if data is not None:
                impose_scales(self.report, data)
                self.fit(data, generator=generator, progress=progress)
                self._change(steps=own_steps)
                self.left_open = self.left_open | was_open
        return self

    def distil(
        self,
        data: object = None,
        *,
        steps: int | None = None,
        generator: Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """Return a new model that samples in one or two evaluations, and takes at most four.

        It learns where this model's probability flow ends, for guidance from 1 to 4. This model is
        left as it is.

        Args:
            data: As for `fit`. Only its sources, conditions and shapes are used. With None the new
                model comes untrained, for your own `Trainer`.
            steps: By default half as many as this model has had, which takes about as long as those
                did.
            generator: Draws the seed, if this model has none.
            progress: Show a bar on a terminal.
        """
        self._undistilled("distil")
        if steps is None:
            steps = max(1, self.training_state.steps // 2)
        student = self._separated(self, _checks.count(steps, "steps"))
        teacher = student.predictor
        assert teacher is not None
        student.predictor = student_of(teacher)
        student.predictor.follow(student.system)
        student.teacher = (teacher,)
        student.left_open = {}
        if "images" in self.report:
            student.report["images"] = self.report["images"]
        if data is None:
            return student
        impose_scales(self.report, data)
        return student.fit(data, generator=generator, progress=progress)

    def steps_for(self, data: PairsDataModule) -> int:
        """Return what `total_steps` will be in a run on this data."""
        settings = self._present_settings()
        assert isinstance(settings, DiffusionSettings)
        with Seeds(0).fork_all_rngs("survey"):
            found = statistics_of(self.system, data, settings.classes or 0, axes_rule(self))
        return defaults.sizes(settings, self.left_open, found).get("steps", settings.steps)

    def _objective(self, progress: bool) -> Denoising:
        is_student = self.predictor is not None and self.predictor.stages
        return Distilling(self) if is_student else Denoising(self)

    # Devices and storage.

    def _trained_network(self) -> nn.Module | None:
        return self.maker.given if self.predictor is None else self.predictor.network

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The system and the normaliser keep their precision. A dtype is for the network."""
        exact = [*self.system.buffers(), *self.system.parameters()]
        for learned in filter(None, (self.predictor, *self.teacher)):
            exact += [*learned.units.buffers(), *learned.errors.buffers()]
        here = self.system.get_buffer("_place").device
        convert = _devices.sparing(fn, here, exact)
        unlisted = [self.maker.given] if self.predictor is None else self.teacher
        for module in unlisted:
            if module is not None:
                module._apply(convert)  # noqa: SLF001
        return super()._apply(convert, recurse)

    def _check_whole(self) -> None:
        self._learned()
        if not is_same(self.decided.signature, signature(self.system, (0.0, 1.0))):
            raise ValueError(
                "The system's parameters have changed since the model was fitted; call fit(data)"
                " again."
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run that took signals or volumes for flat targets goes on so."""
        stored = checkpoint.get("torchbridge", {}).get("task")
        run = self.run
        if stored and run is not None and run.before is not None:
            task = Task.from_record(stored)
            if task.axes != self.task.axes and task.target == self.task.target:
                assert isinstance(run.objective, Denoising)
                run.objective.rule = AxesRule(known=task)
                self._begin(run, run.feed or training_loader(self.trainer))
        super().on_load_checkpoint(checkpoint)

    def _description(self) -> Record:
        description = super()._description()
        description["fit"] |= self.decided._asdict()
        return description | saving.describe(self.predictor) | {"report": self.report}

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        super()._restore(description, state)
        self.predictor = saving.restore(self, description, state)
        self.report = description["report"]
        self.decided = Decided.from_record(description["fit"])
