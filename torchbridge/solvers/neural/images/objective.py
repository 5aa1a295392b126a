"""What `NeuralBridge` learns: as `BridgeMatching` says, unless the data is two sets of images."""

from typing import Any

import torch
from torch import Tensor

from torchbridge.engine.objective import BatchIndex, Broadcast
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.neural import crop_pairs
from torchbridge.solvers.neural.design import BATCH_SIZE, STEPS, Design
from torchbridge.solvers.neural.drift_models import Blueprint
from torchbridge.solvers.neural.image_drift import noise_of
from torchbridge.solvers.neural.images.law import ImageLaw
from torchbridge.solvers.neural.images.problem import Problem, sets_of, side_of
from torchbridge.solvers.neural.images.sampler import CropSampler, image_drifts
from torchbridge.solvers.neural.objective import BridgeMatching
from torchbridge.solvers.neural.pair_sampler import Drawn
from torchbridge.solvers.neural.spectra import Spectra
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.solvers.trainable.objective import STARTS, digest_of
from torchbridge.storage.descriptions import Record
from torchbridge.systems.named import Brownian

_VALIDATION_BATCHES = 4
_NEEDS_SETS = (
    'This model is of two sets of images: give tb.SnapshotsDataModule({"source": a, "target": b}).'
)


class ImageMatching(BridgeMatching):
    """Without a `problem`, the data is points.

    So are the images that a model of an earlier release goes on with, or a run of one resumes on.
    """

    problem: Problem | None = None
    crops: CropSampler

    @property
    def _has_image_drifts(self) -> bool:
        return bool(image_drifts(self.drifts))

    def read(self, data: Any, broadcast: Broadcast) -> str:
        system = self.model.system
        sets = sets_of(data, system, self.settings)
        if sets is None:
            if self.settings.crop is not None or self.settings.coupling == "gaussian":
                raise ValueError(
                    'crop and coupling="gaussian" are for two sets of images (N, C, H, W), signals'
                    " or volumes, without groups, under Brownian noise."
                )
            return super().read(data, broadcast)
        problem = self.problem = Problem.of(sets, self.settings, system)
        self.snapshots = data.snapshots if data.sets is None else problem.starts(system)
        if system.state_dim == 1:
            sigma = system.get_buffer("sigma")
            system = Brownian(self.snapshots.schema.shape, sigma.flatten()[0]).to(sigma.device)
        self.draft = Draft(system, self.snapshots)
        if data.sets is not None:
            return problem.digest()
        self.rereadable = data._rereadable  # noqa: SLF001
        return digest_of(self.snapshots, skips_noise=False)

    def suits(self) -> bool:
        if not self._has_image_drifts:
            return super().suits()
        ours = self.fit.outline
        theirs = self.draft.outline
        same_channels = ours.schema.shape[:1] == theirs.schema.shape[:1]
        same_form = same_channels and len(ours.schema.shape) == len(theirs.schema.shape)
        return self.problem is not None and ours.times == theirs.times and same_form

    @torch.no_grad()
    def build(self, seeds: Seeds, goes_on: bool) -> dict[str, int]:
        if goes_on and not self._has_image_drifts:
            self.problem = None
        sizes = {"steps": STEPS, "batch_size": BATCH_SIZE}
        if self.problem is not None:
            sizes = self.problem.sizes(self.settings)
        decided = self.model._decide(sizes)  # noqa: SLF001
        if self.problem is None:
            super().build(seeds, goes_on)
        else:
            self._build_for_images(self.problem, seeds, goes_on)
        return decided

    def _build_for_images(self, problem: Problem, seeds: Seeds, goes_on: bool) -> None:
        model = self.model
        draft = self.draft
        timeline = draft.timeline._replace(system=model.system)
        schema = draft.outline.schema
        generator = seeds.generator("start")
        if not goes_on:
            spectra = Spectra.of(problem.crops, problem.is_whole)
            if not problem.is_whole:
                spectra = spectra.without_chance([len(own) for own in problem.sets])
            noise = noise_of(timeline)
            fixed = Seeds(0).generator("pairs")
            pairs = crop_pairs.choose(self.settings.coupling, problem.crops, spectra, noise, fixed)
            design = Design("end", False, False, False, pairs=pairs[0], backward_pairs=pairs[1])
            blueprint = Blueprint(design, self.settings, timeline, schema, 0)
            model.fields = self.drifts.renewed(blueprint, seeds, model.device, model.dtype)
            for drift, own in zip(image_drifts(self.drifts), (spectra, spectra.turned())):
                drift.start_from(own)
        drifts = self.drifts
        assert drifts.design is not None
        drifts.crop = problem.side
        kept = wide_states.sample_rows(STARTS, draft.data.dim, 2)
        starts = draft.data.subsample(kept, generator=generator)
        law = ImageLaw(timeline, drifts, schema.shape, starts.points, starts.weights)
        fit = draft.finished(lambda *_: law)
        # The draft's system may have stood in for the model's.
        fit.signature = None
        fit.check_system(model.system)
        earlier = self.fit.report if goes_on else {"steps": 0}
        fit.report = earlier | fit.report | {"pairs": drifts.design.pairs, "crop": problem.side}
        model.fitted = fit
        self.crops = CropSampler(problem.sets, problem.side, self.settings)
        self.built = True
        self._validation = {}

    def decided(self) -> dict[str, Any]:
        return {} if self.problem is None else {"crop": self.problem.side}

    def draw(self, size: int, index: BatchIndex, seeds: Seeds) -> object:
        if self.problem is None:
            return super().draw(size, index, seeds)
        return self.crops.for_step(self.fit, size, index, seeds)

    def validation_batch(self, feed: Feed, size: int, seeds: Seeds) -> object:
        """Images are scored on their first pairs."""
        if not self._has_image_drifts:
            return super().validation_batch(feed, size, seeds)
        sets = sets_of(feed, self.model.system, self.settings, held=True)
        if sets is None:
            raise ValueError(_NEEDS_SETS)
        with torch.inference_mode(False), torch.no_grad(), Seeds(0).fork_all_rngs("validation"):
            side = side_of(sets, self.settings, self.model.system)
            sampler = CropSampler(sets, side, self.settings)
            return sampler.draw(self.fit, _VALIDATION_BATCHES * size, Seeds(0).generator())

    def loss(self, batch: object, steps: int | None) -> Tensor:
        if not self._has_image_drifts:
            return super().loss(batch, steps)
        if not isinstance(batch, Drawn):
            raise ValueError(_NEEDS_SETS)
        losses = [drift.loss(some, steps) for drift, some in zip(self.drifts, batch.examples)]
        return torch.stack(losses).sum()

    def record(self) -> Record:
        if self.problem is None or not self.built:
            return super().record()
        return {"round": self.crops.round, "pools": self.crops.pools}

    def resume(self, record: Record, seeds: Seeds, goes_on: bool) -> None:
        if self.problem is not None and not record["fit"]["design"].get("pairs"):
            self.problem = None
            self.build(seeds, False)
            self.model.hparams["crop"] = self.settings.crop
        if self.problem is None:
            if record["fit"]["design"].get("pairs"):
                raise ValueError(
                    "The checkpoint is of two sets of images, on crops; this run is not."
                )
            super().resume(record, seeds, goes_on)
            return
        self.crops.round = record["round"]
        self.crops.pools = [[x.cpu() for x in pool] for pool in record["pools"]]
