"""A Schrödinger bridge or a generative model that is a neural network, learned by bridge matching.

`supply` pairs the snapshots, a `Field` turns pairs into examples and predictions into paths, and `design` says which
field that is.
"""

import copy
from typing import Any, NamedTuple, Self

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Generator, Tensor, nn

from torchbridge import _checks, _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.neural import design, group_paths, pairing, pools, streams, supply
from torchbridge.solvers.neural.design import Design
from torchbridge.solvers.neural.field import Examples, Field
from torchbridge.solvers.neural.pools import Course, Pairs, Pool
from torchbridge.solvers.neural.supply import Supply
from torchbridge.solvers.trainable import checkpoints
from torchbridge.solvers.trainable.trained import STARTS, Trained
from torchbridge.storage.migrations import FIRST_DESIGN
from torchbridge.systems.derived import Reversed
from torchbridge.systems.linear import LinearSystem

_SIMULATED_PAIRS = 20_000


class Drawn(NamedTuple):
    """A batch that the model drew itself: examples for each direction."""

    examples: list[Examples]


class NeuralBridge(Trained):
    """Regresses a network on the controls or the ends of exact bridges between coupled points; a LightningModule.

    Args:
        system: The reference process.
        network: Any module called as `network(t, x)`, or `network(t, x, group)` if there are groups. `t` is `(N,)` in
            [0, 1), `x` holds standardised states in their own shape, and `group` holds places among the sorted groups.
            It returns standardised controls, `(N, system.noise_dim)`, or end points in the shape of the data.
        coupling: Where the pairs come from. `"sinkhorn"` is the system's own plan; `"minibatch"` solves one for
            each batch; `"independent"` pairs at random; `"paired"` takes row `i` of each snapshot as one path. Fresh
            noise and a loader's pairs are taken as they come, unless this is `"minibatch"`.
        prediction: `"control"` or `"end"`. By default the end point when generating from noise, and else the control.
        baseline: `"gaussian"` learns only the difference from the Gaussian bridge's control, and `"none"` all of it.
            By default the default network has the baseline when the snapshots determine it well.
        groups: The number of classes in a loader's labels. Snapshots bring their own groups.
        rounds: Rounds of iterative Markovian fitting after the first fit. In each, the forward and backward models
            train on pairs that the other one simulated.
        backward: Train a backward model for `pull`, even with no rounds.
        steps: Steps of Adam in the first fit, and in each round.
        batch_size: Examples in a step, on each device. Each pair gives two, with opposite noise.
        lr: The peak learning rate.
        averaging: The decay of the moving average of the weights, which is what samples. 0 switches it off.
        width: The default network's width.
        depth: The default network's number of hidden layers.
        resolution: The simulator's steps between two snapshots. A step takes one evaluation of an end point, or two
            of a control. It can be changed after the fit.
        seed: Fixes the default network, the pairs and the batches. None draws one when the fit begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2) + 3])
        >>> tb.NeuralBridge(tb.Brownian(2), steps=10).fit(data).sample([0.5], 50).shape
        torch.Size([1, 50, 2])
    """

    _method = "neural"
    _structural = ("own_network", "backward")

    def __init__(
        self,
        system: LinearSystem,
        network: nn.Module | None = None,
        coupling: str = "sinkhorn",
        *,
        prediction: str = "auto",
        baseline: str = "auto",
        groups: int | None = None,
        rounds: int = 0,
        backward: bool = False,
        steps: int = 3000,
        batch_size: int = 512,
        lr: float = 2e-3,
        averaging: float = 0.998,
        width: int = 256,
        depth: int = 3,
        resolution: int = 25,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if network is not None and not (isinstance(network, nn.Module) and list(network.parameters())):
            raise ValueError("network must be an nn.Module with parameters, called as network(t, x).")
        if not 0 <= averaging < 1:
            raise ValueError(f"averaging must be at least 0 and below 1, not {averaging}.")
        if prediction == "end" and baseline == "gaussian":
            raise ValueError('The Gaussian baseline is one of the control; it does not go with prediction="end".')
        sizes = {"width": width, "depth": depth, "resolution": resolution}
        self._configure(
            system,
            steps,
            batch_size,
            lr,
            seed,
            coupling=_checks.choice(coupling, "coupling", ("sinkhorn", "minibatch", "independent", "paired")),
            prediction=_checks.choice(prediction, "prediction", ("auto", "control", "end")),
            baseline=_checks.choice(baseline, "baseline", ("auto", "gaussian", "none")),
            groups=None if groups is None else _checks.count(groups, "groups"),
            rounds=_checks.count(rounds, "rounds", 0),
            backward=bool(backward or rounds),
            averaging=float(averaging),
            own_network=network is not None,
            **{name: _checks.count(value, name) for name, value in sizes.items()},
        )
        self.fields: Any = nn.ModuleList([] if network is None else [Field(network)])
        self._design = Design(**FIRST_DESIGN)
        self._group: int | None = None

    @property
    def resolution(self) -> int:
        """The simulator's steps between two snapshots."""
        return self._settings["resolution"]

    @resolution.setter
    def resolution(self, steps: int) -> None:
        self.hparams["resolution"] = self._settings["resolution"] = _checks.count(steps, "resolution")

    def total_steps(self) -> int:
        return self._settings["steps"] * (1 + self._settings["rounds"])

    def _courses(self) -> list[Course]:
        """As the forward model sees them, and as the backward one does."""
        knots = self._knots()
        if not self._settings["backward"]:
            return [Course(self.system, knots)]
        return [Course(self.system, knots), Course(self._mirrored[0], self._mirrored[0].mirror - knots.flip(0))]

    def _describe(self, *arguments: Any) -> None:
        super()._describe(*arguments)
        # In a tuple, so that the state dict lists the system once.
        self._mirrored = (Reversed(self.system, self.times[0] + self.times[-1]),)

    def _end_run(self) -> None:
        super()._end_run()
        self._smoothing = True

    def _build(self, chosen: Design) -> None:
        own = (self.fields[0].network, self.state_layout()) if self._settings["own_network"] else None
        with self._seeded("network"):
            fields = design.build_fields(chosen, self._settings, self.system, self._schema, len(self.times) - 1, own)
        self.fields, self._design = nn.ModuleList(fields), chosen
        if own is None:
            self.fields.to(self.device, self.dtype if isinstance(self.dtype, torch.dtype) else None)

    # Preparing a run.

    def _preview(self, loader: Any) -> Snapshots:
        if self._settings["rounds"]:
            raise ValueError("Rounds of iterative fitting need whole snapshots, not a loader.")
        return streams.preview(loader, self._settings["groups"] or 0)

    def _full_states(self, data: Snapshots, generator: Generator) -> tuple[Snapshots, bool, dict[str, Any]]:
        sketch = design.sketch(self._settings, data.schema, self._streamed)
        if sketch.free_ends:
            lifting.observed_components(self.system, data.dim)
            if sketch.statistic:
                return data, True, {}
            ends = Pairs(*(x.to(self._knots()) for x in data.points))
            return (
                data.changed(points=list(pools.completed(self._courses()[0], 0, ends, None, generator).ends())),
                True,
                {},
            )
        if self._settings["coupling"] == "paired":
            return lifting.given_paths(self.system, data, generator), True, {}
        if data.schema.groups and (data.dim < self.system.state_dim or group_paths.has_holes(self._shares)):
            return group_paths.coupled_apart(self.system, data, generator), True, {}
        return super()._full_states(data, generator)

    def _keep_starts(self, states: Snapshots, generator: Generator) -> None:
        if self._streamed and self._shares:
            self._shares = [[1 / len(shares)] * len(shares) for shares in self._shares]
        # A generative model holds no training point, unless it also runs backwards from them.
        few = (
            None
            if self._schema.noise and not self._settings["backward"]
            else states.subsample(STARTS, generator=generator)
        )
        self._keep("points", few.points if few else [])
        self._keep("masses", few.weights if few else [])
        self._keep("codes", [tags.groups for tags in (few.tags if few else []) if tags.groups is not None])

    def _stock(self, states: Snapshots, paired: bool, generator: Generator) -> tuple[Supply, dict[str, Any]]:
        coupling, courses = self._settings["coupling"], self._courses()
        source = "paired" if paired and coupling == "sinkhorn" else coupling
        smoothing = self._generator("smoothing") if self._smoothing else None
        stocked = supply.first_pools(courses[0], states, source, generator, smoothing, self._shows_progress)
        report = lifting.convergence(stocked.plans, pairing.TOLERANCE) if stocked.plans else {}
        report |= {"mixture_pairs": stocked.smoothed} if stocked.smoothed else {}
        return Supply(stocked.pools, len(courses), coupling == "minibatch"), report

    def _initialise(self, states: Snapshots, paired: bool, generator: Generator) -> None:
        clouds, courses = list(zip(states.points, states.weights)), self._courses()
        sketch = design.sketch(self._settings, self._schema, self._streamed)
        self._build(design.with_baseline(sketch, self._settings, self._schema, clouds))
        for direction, field in enumerate(self.fields):
            pairs = self._supply.typical(courses, direction, generator) if field.needs_states else []
            field.calibrate(courses[direction], clouds[::-1] if direction else clouds, pairs, generator)
        self.report |= {"prediction": self._design.prediction, "baseline": self._design.baseline}

    # Training.

    @torch.no_grad()
    def _next_round(self) -> None:
        """Give each model pairs that end on its real targets and start where the other model takes them."""
        self._supply.round += 1
        generator, last, found = self._generator("round", self._supply.round), len(self.times) - 1, []
        for direction, (field, course) in enumerate(zip(self.fields, self._courses())):
            simulated = []
            for j in range(last):
                snapshot, parts = last - j if direction else j, []
                size = min(_SIMULATED_PAIRS, 10 * len(self._kept("points", snapshot)))
                for code, share in enumerate(self._shares[snapshot]) if self._shares else [(None, 1.0)]:
                    if share:
                        x = self._kept_states(snapshot, code, max(1, round(share * size)), generator)
                        times = course.knots[j], course.knots[j + 1 : j + 2]
                        ends = field.simulate(course, x, *times, self.resolution, code, generator)[0]
                        parts.append(Pairs(x, ends, None if code is None else torch.full_like(x[:, 0], code).long()))
                simulated.append(Pool(pools.joined(parts)))
            found.append(supply.turned(simulated))
        self._supply.pools = found[::-1]

    def _batch(self, stock: Supply, size: int, generator: Generator) -> Drawn:
        return Drawn([batches[0] for batches in stock.examples(self.fields, self._courses(), size, 1, generator)])

    def training_batch(self, part: int) -> Drawn:
        stock, size, ahead = self._supply, self._setting("batch_size"), self.fields[0].ahead
        while stock.round < min(self.global_step // self._settings["steps"], self._settings["rounds"]):
            self._next_round()
        draw, place = divmod(self.global_step * self.trainer.accumulate_grad_batches + part, ahead)
        key = draw, stock.round, self.global_rank
        if stock.ahead[0] != (key, size):
            stock.ahead = (key, size), stock.examples(self.fields, self._courses(), size, ahead, self._generator(*key))
        return Drawn([batches[place] for batches in stock.ahead[1]])

    def _examples_of(self, batch: Any) -> list[Examples]:
        """Examples from a batch of the user's own loader."""
        pairs = streams.flat_pairs(batch, len(self._schema.groups), self._schema.noise, self._dim).to(
            self._knots().device
        )
        courses, generator = self._courses(), torch.default_generator
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            if self.fields[0].needs_states:
                coupled = len(pairs.x1) if self._settings["coupling"] == "minibatch" else None
                pairs = pools.completed(courses[0], 0, pairs, coupled, generator)
            views = zip(self.fields, courses, (pairs, pairs.turned()) if len(courses) > 1 else (pairs,))
            examples = [field.examples(course, {0: seen}, generator) for field, course, seen in views]
        return move_data_to_device(examples, self.device)

    def _loss(self, batch: Any) -> Tensor:
        examples = batch.examples if isinstance(batch, Drawn) else self._examples_of(batch)
        losses = [field.loss(some, not self.trainer.training) for field, some in zip(self.fields, examples)]
        return sum(losses[1:], losses[0])

    def _after_step(self) -> None:
        for field in self.fields:
            field.update_average(max(1 - self._settings["averaging"], 9 / (8 + self.report["steps"])))

    # Checkpoints.

    def _decisions(self) -> dict[str, Any]:
        return super()._decisions() | {"design": self._design._asdict()}

    def _description_of_first_format(self) -> dict[str, Any]:
        description = self._description()
        return description | {"fit": self._decisions() | {"design": FIRST_DESIGN}} if self.times else description

    def _check_fits(self, description: dict[str, Any]) -> None:
        self._check_settings(description, () if self._settings["own_network"] else ("width", "depth"))
        super()._check_fits(description)

    def _check_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super()._check_checkpoint(checkpoint)
        if self._data is not None:
            self._check_settings(checkpoint["torchbridge"], ("coupling", "prediction"))
        if self._settings["own_network"] and self._trainer is not None:
            checkpoints.check_tensors(self.state_dict(), checkpoint["state_dict"], "fields.0.network.", values=False)

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        chosen, ours = Design(**decisions["design"]), self.fields.state_dict(prefix="fields.")
        weights = {name: x for name, x in state.items() if ".network." in name}
        same = was_fitted and all(name in ours and ours[name].shape == x.shape for name, x in weights.items())
        # An optimizer may hold the present parameters, so they stay if they can.
        if not same or chosen != self._design:
            self._build(chosen)
        if not was_fitted:
            self._dtype = next((x.dtype for x in weights.values() if x.is_floating_point()), self.fields[0].dtype)
            for field in self.fields:
                field.network.to(self._dtype)
                field.average.to(self._dtype)

    def _exact_tensors(self) -> list[Tensor]:
        networks = (network for field in self.fields for network in (field.network, field.average))
        learned = {id(x) for network in networks for x in (*network.parameters(), *network.buffers())}
        return [x for x in super()._exact_tensors() if id(x) not in learned]

    def _clear(self) -> None:
        super()._clear()
        self.fields = nn.ModuleList([Field(self.fields[0].network)] if self._settings["own_network"] else [])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._supply is not None and self._supply.round:
            # The first pairs follow from the seed. Simulated ones came from weights that are gone.
            simulated = [[list(pool.pairs) for pool in direction] for direction in self._supply.pools]
            checkpoint["torchbridge"] |= {"round": self._supply.round, "pools": simulated}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        record = checkpoint["torchbridge"]
        if self._supply is not None and "mixture_pairs" in self.report.keys() - record["report"].keys():
            # A run of the first format goes on with the pairs that it had.
            self._smoothing = False
            self._begin_run(self._seed)
        if self._supply is not None and record.get("round"):
            self._supply.round = record["round"]
            self._supply.pools = [
                [Pool(Pairs(*pairs).to(self._knots().device)) for pairs in side] for side in record["pools"]
            ]
        elif self._supply is not None and self._supply.round:
            self._begin_run(self._seed)

    # Sampling.

    @property
    def _starts_freely(self) -> bool:
        return self._design.free_ends

    @property
    def _groups(self) -> tuple[Any, ...]:
        return super()._groups if self._group is None else ()

    def _group_code(self) -> int | None:
        return self._group

    def _member(self, code: int) -> Self:
        member = copy.copy(self)
        member.__dict__["_group"] = code
        return member

    def _kept_states(self, j: int, code: int | None, n: int, generator: Generator | None) -> Tensor:
        mass = self._kept("masses", j) if code is None else self._kept("masses", j) * (self._kept("codes", j) == code)
        if not mass.any():
            raise ValueError(
                f"No point of the group {self._schema.groups[code or 0]!r} was kept to start from; use push."
            )
        return self._kept("points", j)[_random.resample(mass, n, generator)]

    def _start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        return self._kept_states(j, self._group, n, generator)

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return self.fields[0].control(self._courses()[0], j, t, x, self._group)

    def _onward(self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        return self.fields[0].simulate(self._courses()[0], x, start, times, self.resolution, self._group, generator)

    def _backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        if not self._settings["backward"]:
            raise ValueError("pull needs the backward model; fit with backward=True.")
        times = self._mirrored[0].mirror - times
        return self.fields[1].simulate(self._courses()[1], x, times[0], times, self.resolution, self._group, generator)
