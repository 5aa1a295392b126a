"""A Schrödinger bridge whose control is a neural network, learned by bridge matching."""

import copy
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _random
from torchbridge._checks import Times
from torchbridge._progress import track
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.neural import pairing
from torchbridge.solvers.neural.control_field import Field, Pairs
from torchbridge.solvers.neural.default_network import DefaultNetwork
from torchbridge.solvers.trained import Trained, decay
from torchbridge.systems.derived import Reversed
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem

_AHEAD = 16
_SIMULATED_PAIRS = 20_000


class NeuralBridge(Trained):
    """Regresses a network on the controls of exact bridges between coupled points; a LightningModule.

    Args:
        system: The reference process.
        network: Any module called as `network(t, x)`, with `t` of shape `(N,)` in [0, 1) and standardised states
            `(N, system.state_dim)`. It returns standardised controls `(N, system.noise_dim)`.
        coupling: Where the pairs come from. `"sinkhorn"` is the system's own plan; `"minibatch"` solves one for
            each batch; `"independent"` pairs at random; `"paired"` takes row `i` of each snapshot as one path.
        rounds: Rounds of iterative Markovian fitting after the first fit. In each, the forward and backward models
            train on pairs that the other one simulated.
        backward: Train a backward model for `pull`, even with no rounds.
        steps: Steps of Adam in the first fit, and in each round.
        batch_size: Examples in a step, on each device. Each pair gives two, with opposite noise.
        lr: The peak learning rate.
        averaging: The decay of the moving average of the weights, which is what samples. 0 switches it off.
        width: The default network's width.
        depth: The default network's number of hidden layers.
        resolution: The simulator's steps between two snapshots.
        seed: Fixes the default network, the pairs and the batches. None draws one when the fit begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2) + 3])
        >>> tb.NeuralBridge(tb.Brownian(2), steps=10).fit(data).sample([0.5], 50).shape
        torch.Size([1, 50, 2])
    """

    _method = "neural"

    def __init__(
        self,
        system: LinearSystem,
        network: nn.Module | None = None,
        coupling: str = "sinkhorn",
        *,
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
        sizes = {"width": width, "depth": depth, "resolution": resolution}
        self._configure(
            system,
            steps,
            batch_size,
            lr,
            seed,
            coupling=_checks.choice(coupling, "coupling", ("sinkhorn", "minibatch", "independent", "paired")),
            rounds=_checks.count(rounds, "rounds", 0),
            backward=bool(backward or rounds),
            averaging=float(averaging),
            own_network=network is not None,
            **{name: _checks.count(value, name) for name, value in sizes.items()},
        )
        self.fields: Any = nn.ModuleList([] if network is None else [Field(network)])
        self._round = 0

    def _build(self) -> None:
        """One field for each direction. The backward one starts as a copy of the forward network."""
        settings = self._settings
        if settings["own_network"]:
            network = self.fields[0].network
        else:
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(self._generator("network").initial_seed())
                shape = self.system.state_dim, self.system.noise_dim, len(self.times) - 1
                network = DefaultNetwork(*shape, settings["width"], settings["depth"]).to(self.device).type(self.dtype)
        self.fields = nn.ModuleList(
            [Field(network), *([Field(copy.deepcopy(network))] if settings["backward"] else [])]
        )
        # In a tuple, so that the state dict lists the system once.
        self._mirrored = (Reversed(self.system, self.times[0] + self.times[-1]),)

    def _view(self, direction: int) -> tuple[Flow, Tensor]:
        """The flow and the snapshots' times as the forward (0) or the backward (1) model sees them."""
        knots = self._knots()
        return (
            (self._mirrored[0].current_flow(), self._mirrored[0].mirror - knots.flip(0))
            if direction
            else (self._flow(), knots)
        )

    def _full_states(self, data: Snapshots, generator: Generator) -> tuple[Snapshots, bool, dict[str, Any]]:
        if self._settings["coupling"] != "paired":
            return super()._full_states(data, generator)
        return lifting.given_paths(self.system, data, generator), True, {}

    def _prepare(self, states: Snapshots, paired: bool, generator: Generator | None) -> None:
        self._build()
        flow, knots, coupling = self._flow(), self._knots(), self._settings["coupling"]
        clouds, plans, self._round = list(zip(states.points, states.weights)), [], 0
        self._shuffled = coupling in ("independent", "minibatch")
        pool: list[Pairs] = []
        for j in track(range(len(knots) - 1), "Pairing snapshots", self._shows_progress):
            if coupling == "sinkhorn" and not paired:
                x0, x1, solved = pairing.plan_pairs(
                    flow.whitened(*knots[j : j + 2]), clouds[j], clouds[j + 1], generator
                )
                plans += solved
            else:
                size = max(len(clouds[j][0]), len(clouds[j + 1][0]), 10_000)
                rows = [_random.resample(mass, size, generator) for _, mass in clouds[j : j + 2]]
                x0, x1 = clouds[j][0][rows[0]], clouds[j + 1][0][rows[self._shuffled]]
            pool.append((x0, x1))
        if plans:
            self.report |= lifting.convergence(plans, pairing.TOLERANCE)
        self._pools = [pool, _turned(pool)][: len(self.fields)]
        centres = torch.stack([mass @ x for x, mass in clouds])
        for direction, field in enumerate(self.fields):
            field.calibrate(
                *self._view(direction), centres.flip(0) if direction else centres, self._pools[direction], generator
            )

    def total_steps(self) -> int:
        return self._settings["steps"] * (1 + self._settings["rounds"])

    def _schedule(self) -> float:
        return decay(self.global_step / self._settings["steps"] - self._round)

    def on_train_start(self) -> None:
        self._ahead: tuple[Any, Any] = None, None
        self._pools = [[(x0.to(self.device), x1.to(self.device)) for x0, x1 in pool] for pool in self._pools]

    @torch.no_grad()
    def _next_round(self) -> None:
        """Give each model pairs that end on its real targets and start where the other model takes them."""
        self._round += 1
        generator, last, pools = self._generator("round", self._round), len(self.times) - 1, []
        for direction, field in enumerate(self.fields):
            (flow, knots), pool = self._view(direction), []
            for j in range(last):
                snapshot = last - j if direction else j
                x = self._start(snapshot, min(_SIMULATED_PAIRS, 10 * len(self._kept("points", snapshot))), generator)
                ends = field.simulate(
                    flow, knots, x, knots[j], knots[j + 1 : j + 2], self._settings["resolution"], generator
                )
                pool.append((x, ends[0]))
            pools.append(_turned(pool))
        self._pools = pools[::-1]

    def _draw_ahead(self, generator: Generator) -> list[list[tuple[Tensor, ...]]]:
        """For each direction, the batches of the next few steps. One large draw costs less than many small ones."""
        batch, shuffled, drawn = self._settings["batch_size"], self._shuffled and not self._round, []
        intervals = _random.permutation(len(self.times) - 1, torch.device("cpu"), generator)[:_AHEAD].tolist()
        size = -(-batch * _AHEAD // (2 * len(intervals)))
        for direction, (field, pool) in enumerate(zip(self.fields, self._pools)):
            (flow, knots), pairs = self._view(direction), {}
            for j in intervals:
                rows = (_random.uniform((2, size), self.device, generator) * len(pool[j][0])).long()
                x0, x1 = pool[j][0][rows[0]], pool[j][1][rows[int(shuffled)]]
                if shuffled and self._settings["coupling"] == "minibatch":
                    whitened, batches = flow.whitened(*knots[j : j + 2]), zip(x0.split(batch), x1.split(batch))
                    x1 = torch.cat([pairing.minibatch_partners(whitened, *ends, generator) for ends in batches])
                pairs[j] = x0, x1
            drawn.append(list(zip(*(column.split(batch) for column in field.examples(flow, knots, pairs, generator)))))
        return drawn

    def _loss(self, part: int) -> Tensor:
        if self._round < min(self.global_step // self._settings["steps"], self._settings["rounds"]):
            self._next_round()
        draw, place = divmod(self.global_step * self.trainer.accumulate_grad_batches + part, _AHEAD)
        if self._ahead[0] != (key := (draw, self._round, self.global_rank)):
            self._ahead = key, self._draw_ahead(self._generator(*key))
        losses = [field.loss(*batches[place]) for field, batches in zip(self.fields, self._ahead[1])]
        return sum(losses[1:], losses[0])

    def _after_step(self) -> None:
        for field in self.fields:
            field.update_average(max(1 - self._settings["averaging"], 9 / (8 + self.report["steps"])))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        # The first pairs follow from the seed. Simulated ones came from weights that are gone.
        checkpoint["torchbridge"] |= {"round": self._round, "pools": self._pools if self._round else None}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._round, self._pools = checkpoint["torchbridge"]["round"], checkpoint["torchbridge"]["pools"] or self._pools

    def _restore(self, state: dict[str, Any]) -> None:
        own = {key.removeprefix("fields."): state.pop(key) for key in list(state) if key.startswith("fields.")}
        self._build()
        self.fields.to(
            next(value.dtype for key, value in own.items() if ".average." in key and value.is_floating_point())
        )
        for direction, field in enumerate(self.fields):
            for name in ("centres", "state_units", "control_units"):
                setattr(field, name, own[f"{direction}.{name}"])
        self.fields.load_state_dict(own)
        self._dtype = self.fields[0].dtype
        super()._restore(state)
        self.eval()

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return self.fields[0].control(*self._view(0), j, t, x)

    def _onward(self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        return self.fields[0].simulate(*self._view(0), x, start, times, self._settings["resolution"], generator)

    def pull(self, x: Tensor, ts: Times, *, generator: Generator | None = None) -> Tensor:
        """Paths `(len(ts), *batch, n)` back in time from full states `x` at `ts[0]`, for decreasing `ts`."""
        times, x = (
            self.checked_times(ts, increasing=False),
            _checks.states(x, "x, a full state,", self.system.state_dim),
        )
        if not self._settings["backward"]:
            raise ValueError("pull needs the backward model; fit with backward=True.")
        if not (times.diff() < 0).all():
            raise ValueError("ts must be strictly decreasing, since pull runs back in time.")
        times, flat = self._mirrored[0].mirror - times, x.double().reshape(-1, x.shape[-1])
        paths = self.fields[1].simulate(*self._view(1), flat, times[0], times, self._settings["resolution"], generator)
        return paths.reshape(len(times), *x.shape).to(x.dtype)


def _turned(pool: list[Pairs]) -> list[Pairs]:
    """The same pairs as the other direction of time sees them."""
    return [(x1, x0) for x0, x1 in reversed(pool)]
