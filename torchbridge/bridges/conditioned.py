"""What every conditioned system offers, whether it has two pins or a thousand noisy waypoints.

Between two knots the process is a pinned bridge, so each quantity is that bridge's, averaged over the
smoother's law of the two knots' states.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives
from torchbridge._checks import Time, Times
from torchbridge._devices import precise
from torchbridge._layout import Layout
from torchbridge.bridges.block_gaussian import Gaussian
from torchbridge.bridges.moments import two_time_covariance
from torchbridge.bridges.observations import Observation
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.bridges.smoother import Smoother, pull
from torchbridge.linalg.blocks import apply, dense, join
from torchbridge.linalg.factors import tria
from torchbridge.systems.derived import Dense, Reversed
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import LinearSDE, at_time, locate
from torchbridge.systems.slots import Memo


def by_interval(
    knots: Tensor, t: Tensor, axes: int, function: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """`function(j, t)` for each time's own interval `j`, whose results have `axes` axes after the batch."""
    index, result = interval_of(knots, t), None
    for j in _derivatives.listed(index.unique()) or [0]:
        mine = index == j
        value = function(j, torch.where(mine, t, knots[j]))
        result = (
            value if result is None else torch.where(mine[(..., *[None] * axes)], value, result)
        )
    assert result is not None
    return result


class Conditioned(LinearSDE):
    """A system given observations at the increasing times `knots`.

    Means and samples have the shape that the observed values came in. Covariances, gains, marginals and the torchsde
    methods are over flat states.
    """

    def __init__(
        self,
        system: LinearSystem,
        knots: Sequence[float],
        apart: bool,
        sde_type: str | None,
        layout: Layout,
    ) -> None:
        super().__init__()
        self._layout = layout
        self._set_sde_type(system.sde_type if sde_type is None else sde_type)
        self.system, self._knots = system, tuple(knots)
        self.t0, self.t1 = knots[0], knots[-1]
        # In a tuple, so that the state dict lists the system's parameters once.
        self._working = (system if apart else Dense(system),)
        self._memo: Memo[Smoother] = Memo()

    def _observations(self, flow: Flow) -> list[Observation]:
        raise NotImplementedError

    def _inputs(self) -> list[Tensor]:
        """Every tensor that the observations depend on, the observed values first."""
        raise NotImplementedError

    def _dtype(self) -> torch.dtype:
        return self._inputs()[0].dtype

    def _form(self) -> tuple[torch.device, torch.dtype]:
        return self._inputs()[0].device, self._dtype()

    def _flow(self) -> Flow:
        return self._working[0].current_flow()

    def state_layout(self) -> Layout:
        return self.system.state_layout()

    def _smoother(self) -> Smoother:
        def build() -> Smoother:
            flow = self._flow()
            return Smoother(flow, self._knots, self._observations(flow))

        tensors = self.system.flow_inputs()
        return build() if tensors is None else self._memo.get(tensors + self._inputs(), build)

    def _times(self, smoother: Smoother, t: Time | Times, batched: bool = True) -> Tensor:
        times = _checks.within(t, smoother.times, "the bridge")
        if batched:
            _checks.batch_shape(t=times.shape, bridge=smoother.batch)
        return times

    def _mean(self, smoother: Smoother, t: Tensor) -> Tensor:
        j, means = interval_of(smoother.times, t), smoother.means
        pinned = smoother.flow.pin(smoother.times[j], t, smoother.times[j + 1])
        if len(means) == 2:
            return pinned.mean(means[0], means[1])
        pairs = torch.arange(smoother.batch.numel(), device=j.device).view(smoother.batch)
        means = means.reshape(len(means), -1, means.shape[-1])
        return pinned.mean(means[j, pairs], means[j + 1, pairs])

    def mean(self, t: Time) -> Tensor:
        """The paper's $L(t)$, `(*batch, n)`."""
        smoother = self._smoother()
        return self._layout.shaped(self._mean(smoother, self._times(smoother, t)).to(*self._form()))

    def covariance(self, t: Time, s: Time | None = None) -> Tensor:
        r"""The paper's $Q(t, s) = \operatorname{Cov}(x(t), x(s))$, in either order, `(*times, n, n)`.

        It is the same for every member of the batch, so only the times give it leading axes.
        """
        smoother = self._smoother()
        flow, knots, first = smoother.flow, smoother.times, self._times(smoother, t, batched=False)
        second = first if s is None else self._times(smoother, s, batched=False)
        _checks.batch_shape(t=first.shape, s=second.shape)
        blocks = two_time_covariance(
            flow, knots, None if smoother.pinned else smoother.chain, first, second
        )
        return dense(blocks, flow.copies).to(self._inputs()[0].device, self._dtype())

    def marginal(self, t: Time) -> Gaussian:
        """The law of `x(t)`, a `torch.distributions.Distribution` that also has `score` and `covariance_matrix`."""
        smoother = self._smoother()
        flow, knots, times = smoother.flow, smoother.times, self._times(smoother, t)
        mean, j = self._mean(smoother, times), interval_of(knots, times)
        if smoother.pinned:
            root = flow.own_pin(knots[j], times, knots[j + 1]).factor
            return Gaussian(
                mean, root if flow.scale is None else root * flow.scale, flow.basis, self._dtype()
            )
        pinned = flow.pin(knots[j], times, knots[j + 1])
        D, E = smoother.chain.responses(j, pinned.start, pinned.end)
        return Gaussian(
            mean,
            tria(join([pinned.factor, D @ smoother.chain.marginals[j], E])),
            None,
            self._dtype(),
        )

    def score(self, t: Time, x: Tensor) -> Tensor:
        """The gradient in `x` of the marginal's log-density, `(*batch, n)`."""
        x, layout = self.state_layout().take(x, "x", self.system.state_dim)
        return layout.shaped(self.marginal(t).score(x))

    def _before_pins(self, smoother: Smoother, t: Time, batched: bool) -> Tensor:
        times = self._times(smoother, t, batched)
        if smoother.ahead[-1].hard and (times >= self.t1).any():
            raise ValueError(
                f"The feedback is infinite at the pin, t1 = {self.t1:g}. Ask for an earlier time, or soften the pin."
            )
        return times

    def _feedback(self, smoother: Smoother, j: int, t: Tensor, x: Tensor | None) -> Tensor:
        """The control at `x` in interval `j`, or the blocks of the gain if `x` is None."""
        flow, seen, end = smoother.flow, smoother.ahead[j + 1], smoother.times[j + 1]
        if seen.matrix is None:
            rule = flow.feedback(t, end)
            return rule.gain if x is None else rule.control(x, seen.values.to(x))
        message, _ = pull(seen, flow.step(t, end), t, end)
        lever = (message.R @ flow.coefficients(t).B).mT
        return (
            lever @ message.R
            if x is None
            else apply(lever, message.z - apply(message.R, precise(x))).to(x)
        )

    def gain(self, t: Time) -> Tensor:
        r"""The paper's $B^\top \hat P(t)^{-1}$, `(*times, m, n)`: minus the derivative of the control in `x`."""
        smoother = self._smoother()
        times = self._before_pins(smoother, t, batched=False)
        blocks = by_interval(
            smoother.times, times, 3, lambda j, time: self._feedback(smoother, j, time, None)
        )
        return dense(blocks, smoother.flow.copies).to(self._inputs()[0].device, self._dtype())

    def control(self, t: Time, x: Tensor) -> Tensor:
        r"""The paper's $u_\text{opt}$ at the states `x`, `(*batch, m)`."""
        smoother, (x, layout) = (
            self._smoother(),
            self.state_layout().take(x, "x", self.system.state_dim),
        )
        times = self._before_pins(smoother, t, batched=True)
        _checks.batch_shape(t=times.shape, x=x.shape[:-1], bridge=smoother.batch)
        control = by_interval(
            smoother.times, times, 1, lambda j, t: self._feedback(smoother, j, t, precise(x))
        )
        return layout.shaped(control.to(x))

    def _steer(self, flow: Flow, t: Time, y: Tensor) -> Tensor | None:
        smoother = self._smoother()
        if smoother.batch and smoother.batch != y.shape[:-1]:
            _checks.batch_shape(states=y.shape[:-1], bridge=smoother.batch)
        j, time = locate(smoother.knots, t, "the bridge")
        if j + 1 == len(smoother.knots):
            if smoother.ahead[-1].hard:
                return None
            j -= 1
        return self._feedback(smoother, j, at_time(flow, t, time), y)

    def _stops(self) -> Sequence[float]:
        return sorted({*self._knots, *self.system.breakpoints})

    def _pins(self) -> Sequence[float]:
        return [
            time for time, seen in zip(self._knots, self._observations(self._flow())) if seen.hard
        ]

    def _approach(self, y: Tensor, start: float, end: float, generator: Generator | None) -> Tensor:
        whole = self._smoother()
        flow, j = whole.flow, int(interval_of(whole.times, whole.flow.time(start))) + 1
        rest = Smoother(
            flow, [start, whole.knots[j]], [Observation(None, None, y.double()), whole.ahead[j]]
        )
        return fill(
            flow, rest.times, list(rest.draw(rest.batch, generator)), flow.time([end]), generator
        )[0].to(y)

    def sample(
        self, ts: Times, sample_shape: Sequence[int] = (), *, generator: Generator | None = None
    ) -> Tensor:
        """Exact, reparameterised joint paths `(len(ts), *sample_shape, *batch, n)`, which land on pins exactly."""
        smoother = self._smoother()
        times = self._times(smoother, _checks.grid(ts, increasing=False), batched=False)
        shape = (
            *((sample_shape,) if isinstance(sample_shape, int) else sample_shape),
            *smoother.batch,
        )
        states = [state.to(*self._form()) for state in smoother.draw(shape, generator)]
        return self._layout.shaped(fill(smoother.flow, smoother.times, states, times, generator))

    def log_prob(self, ts: Times, xs: Tensor) -> Tensor:
        """The joint log-density `(*batch,)` of the states `xs` at the increasing times `ts`.

        A time at which the whole state is pinned adds nothing, unless `xs` misses the pin, which gives `-inf`.
        """
        smoother, xs = (
            self._smoother(),
            self.state_layout().take(xs, "xs", self.system.state_dim)[0],
        )
        times = self._times(smoother, _checks.grid(_derivatives.constant(ts, "ts")), batched=False)
        times = _derivatives.listed(times)
        if xs.ndim < 2 or len(xs) != len(times):
            raise ValueError(
                f"xs must hold one state for each of the {len(times)} times; its shape is {tuple(xs.shape)}."
            )
        batch = _checks.batch_shape(xs=xs.shape[1:-1], bridge=smoother.batch)
        # Bayes' rule: the evidence with the path added as further pins, less the evidence without it.
        known = dict(zip(self._knots, self._observations(smoother.flow)))
        result = -smoother.log_evidence.expand(batch)
        for time, x in zip(times, xs.double()):
            seen = known.get(time)
            if seen is not None and seen.matrix is None:
                result = result.where(
                    torch.isclose(x, seen.values, rtol=1e-4, atol=1e-5).all(-1), -math.inf
                )
                continue
            if seen is not None and seen.matrix is not None:
                if seen.noise is None or seen.hard:
                    raise ValueError(
                        f"The state has no density at t = {time:g}, where part of it is pinned."
                    )
                result = result + Gaussian(
                    apply(seen.matrix, x), seen.noise, None, x.dtype
                ).log_prob(seen.values)
            known[time] = Observation(None, None, x)
        knots = sorted(known)
        return (
            result + Smoother(smoother.flow, knots, [known[time] for time in knots]).log_evidence
        ).to(xs.dtype)

    def control_energy(self) -> Tensor:
        r"""The expected $\int |u|^2 dt$, `(*batch,)`: twice the divergence from the reference, given the first state.

        It is infinite when anything after the first time is known exactly.
        """
        return self._smoother().energy().to(self._dtype())

    def reverse(self) -> "Conditioned":
        """The same law run backwards, in the time `t0 + t1 - t`. States keep their sign, velocities too."""
        mirror = self.t0 + self.t1
        knots = [self.t0, *(mirror - time for time in self._knots[-2:0:-1]), self.t1]
        evidence = _Evidence(self._observations, self._inputs, self._dtype, self._layout)
        return _Mirrored(self, Reversed(self._working[0], mirror), knots, evidence)


class _Evidence(NamedTuple):
    """How a bridge reads what it is conditioned on."""

    observations: Callable[[Flow], list[Observation]]
    inputs: Callable[[], list[Tensor]]
    dtype: Callable[[], torch.dtype]
    layout: Layout


class _Mirrored(Conditioned):
    def __init__(
        self, forward: Conditioned, system: Reversed, knots: Sequence[float], evidence: _Evidence
    ) -> None:
        super().__init__(system, knots, True, forward.sde_type, evidence.layout)
        self.original, self._evidence = forward, evidence

    def state_layout(self) -> Layout:
        return self.original.state_layout()

    def _observations(self, flow: Flow) -> list[Observation]:
        return self._evidence.observations(flow)[::-1]

    def _inputs(self) -> list[Tensor]:
        return self._evidence.inputs()

    def _dtype(self) -> torch.dtype:
        return self._evidence.dtype()

    def reverse(self) -> Conditioned:
        return self.original
