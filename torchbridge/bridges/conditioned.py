"""What every conditioned system offers, whether it has two pins or a thousand noisy waypoints.

Between two knots the process is a pinned bridge, so each quantity is that bridge's, averaged over
the smoother's law of the two knots' states. For a system in a basis, the smoother and the
transition kernel are those of the modes, and the methods here convert what comes in and goes out.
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
from torchbridge.bridges import modes
from torchbridge.bridges.block_gaussian import Gaussian
from torchbridge.bridges.feedback import feedback, feedbacks
from torchbridge.bridges.messages import LOG_ROOT_2PI
from torchbridge.bridges.moments import two_time_covariance
from torchbridge.bridges.observations import Observation
from torchbridge.bridges.paths import fill, interval_of, onwards
from torchbridge.bridges.smoother import Smoother
from torchbridge.linalg.blocks import apply, join
from torchbridge.linalg.factors import tria
from torchbridge.systems.frames import PLAIN, Frame, frame_of
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import LinearSDE, at_time, locate
from torchbridge.systems.slots import Memo
from torchbridge.systems.transition_kernel import TransitionKernel


class Conditioned(LinearSDE):
    """A system given observations at the increasing times `knots`.

    Means and samples have the shape that the observed values came in. Covariances, gains, marginals
    and the torchsde methods are over flat states.
    """

    # Whether the system runs on freely after the last knot.
    _open_ended = False
    # Whether the work is done on the system's copies or modes, and not on one dense copy.
    _apart = True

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
        self.system = system
        self._knots = tuple(knots)
        self.t0 = knots[0]
        self.t1 = knots[-1]
        # The tuple hides it from the state dict, which then lists the system's parameters once.
        self._working = (modes.working_system(system, apart),)
        self._apart = apart
        self._memo: Memo[Smoother] = Memo()

    def _observations(self, kernel: TransitionKernel) -> list[Observation]:
        raise NotImplementedError

    def _inputs(self) -> list[Tensor]:
        """Return every tensor that the observations depend on, the observed values first."""
        raise NotImplementedError

    def _dtype(self) -> torch.dtype:
        return self._inputs()[0].dtype

    def _form(self) -> tuple[torch.device, torch.dtype]:
        return self._inputs()[0].device, self._dtype()

    def _kernel(self) -> TransitionKernel:
        return self._working[0].current_flow()

    def _frame(self) -> Frame:
        return frame_of(self.system) if self._apart else PLAIN

    def current_flow(self) -> TransitionKernel:
        return self._kernel() if self._frame().is_plain else self.system.current_flow()

    def state_layout(self) -> Layout:
        return self.system.state_layout()

    def _smoother(self) -> Smoother:
        def build() -> Smoother:
            kernel = self._kernel()
            observed = modes.observed_modes(self._frame(), self._knots, self._observations(kernel))
            return Smoother(kernel, self._knots, observed)

        tensors = self.system.flow_inputs()
        if tensors is None:
            return build()
        return self._memo.get(tensors + self._inputs(), build)

    def _times(self, smoother: Smoother, t: Time | Times, batched: bool = True) -> Tensor:
        if self._open_ended:
            times = onwards(t, smoother.times)
        else:
            times = _checks.within(t, smoother.times, "the bridge")
        if batched:
            _checks.batch_shape(t=times.shape, bridge=smoother.batch)
        return times

    def _states(self, kernel: TransitionKernel, z: Tensor, t: Tensor) -> Tensor:
        """Return the states that have the modes `z` at the times `t`, exactly on any pins."""
        frame = self._frame()
        x = frame.from_modes(z, t)
        if frame.is_plain or set(self._knots).isdisjoint(_derivatives.listed(t.flatten())):
            return x
        return modes.on_pins(x, t, self._knots, self._observations(kernel))

    def _mean(self, smoother: Smoother, t: Tensor) -> Tensor:
        j = interval_of(smoother.times, t)
        means = smoother.means
        pinned = smoother.kernel.pin(smoother.times[j], t, smoother.times[j + 1])
        if len(means) == 2:
            return self._states(smoother.kernel, pinned.mean(means[0], means[1]), t)
        pairs = torch.arange(smoother.batch.numel(), device=j.device).view(smoother.batch)
        means = means.reshape(len(means), -1, means.shape[-1])
        return self._states(smoother.kernel, pinned.mean(means[j, pairs], means[j + 1, pairs]), t)

    def mean(self, t: Time) -> Tensor:
        """Return the mean at `t`, the paper's $L(t)$, `(*batch, n)`."""
        smoother = self._smoother()
        times = self._times(smoother, t)
        mean = self._mean(smoother.until(times), times)
        return self._layout.shaped(mean.to(*self._form()))

    def covariance(self, t: Time, s: Time | None = None) -> Tensor:
        r"""Return the paper's $Q(t, s) = \operatorname{Cov}(x(t), x(s))$, `(*times, n, n)`.

        The times may come in either order. The result is the same for every member of the batch, so
        only the times give it leading axes, unless members miss different values. Then the times
        broadcast with the batch, as in `mean`.
        """
        smoother = self._smoother()
        kernel = smoother.kernel
        first = self._times(smoother, t, smoother.uneven)
        second = first if s is None else self._times(smoother, s, smoother.uneven)
        _checks.batch_shape(t=first.shape, s=second.shape)
        smoother = smoother.until(torch.maximum(first, second))
        chain = None if smoother.pinned else smoother.chain
        blocks = two_time_covariance(kernel, smoother.times, chain, first, second)
        matrix = modes.state_matrix(self._frame(), blocks, kernel.copies, first, second)
        return matrix.to(*self._form())

    def marginal(self, t: Time) -> Gaussian:
        """Return the law of `x(t)`.

        It is a `torch.distributions.Distribution` that also has `score` and `covariance_matrix`.
        """
        smoother = self._smoother()
        kernel = smoother.kernel
        times = self._times(smoother, t)
        smoother = smoother.until(times)
        knots = smoother.times
        mean = self._mean(smoother, times)
        j = interval_of(knots, times)
        if smoother.pinned:
            root = kernel.own_pin(knots[j], times, knots[j + 1]).factor
            if kernel.scale is not None:
                root = root * kernel.scale
            return Gaussian(mean, root, kernel.basis, self._dtype(), self._frame(), times)
        pinned = kernel.pin(knots[j], times, knots[j + 1])
        D, E = smoother.chain.responses(j, pinned.start, pinned.end)
        root = tria(join([pinned.factor, D @ smoother.chain.at(j).marginals, E]))
        return Gaussian(mean, root, None, self._dtype(), self._frame(), times)

    def score(self, t: Time, x: Tensor) -> Tensor:
        """Return the gradient in `x` of the marginal's log-density, `(*batch, n)`."""
        x, layout = self.state_layout().take(x, "x", self.system.state_dim)
        return layout.shaped(self.marginal(t).score(x))

    def _before_pins(self, smoother: Smoother, t: Time, batched: bool) -> Tensor:
        times = self._times(smoother, t, batched)
        if smoother.ahead[-1].hard and (times == self.t1).any():
            raise ValueError(
                f"The feedback is infinite at the pin, t1 = {self.t1:g}. Ask for an earlier time,"
                " or soften the pin."
            )
        return times

    def gain(self, t: Time) -> Tensor:
        r"""Return the feedback gain, the paper's $B^\top \hat P(t)^{-1}$, `(*times, m, n)`.

        It is minus the derivative of the control in `x`. Its leading axes are those of a
        `covariance`.
        """
        smoother = self._smoother()
        times = self._before_pins(smoother, t, smoother.uneven)
        blocks = feedbacks(smoother, times, None)
        if smoother.uneven:
            blocks = blocks.expand(*torch.broadcast_shapes(times.shape, smoother.batch), -1, -1, -1)
        matrix = modes.state_matrix(self._frame(), blocks, smoother.kernel.copies, times, times)
        return matrix.to(*self._form())

    def control(self, t: Time, x: Tensor) -> Tensor:
        r"""Return the control at the states `x`, the paper's $u_\text{opt}$, `(*batch, m)`."""
        smoother = self._smoother()
        x, layout = self.state_layout().take(x, "x", self.system.state_dim)
        times = self._before_pins(smoother, t, batched=True)
        _checks.batch_shape(t=times.shape, x=x.shape[:-1], bridge=smoother.batch)
        frame = self._frame()
        control = feedbacks(smoother, times, frame.to_modes(precise(x), times))
        return layout.shaped(frame.from_modes(control, times).to(x))

    def _steer(self, kernel: TransitionKernel, t: Time, y: Tensor) -> Tensor | None:
        smoother = self._smoother()
        if smoother.batch and smoother.batch != y.shape[:-1]:
            _checks.batch_shape(states=y.shape[:-1], bridge=smoother.batch)
        if self._open_ended and float(t.detach() if isinstance(t, Tensor) else t) > self.t1:
            return None
        j, time = locate(smoother.knots, t, "the bridge")
        if j + 1 == len(smoother.knots):
            # A step that starts at a waypoint must not feel the pull towards it.
            if self._open_ended or smoother.ahead[-1].hard:
                return None
            j -= 1
        return feedback(smoother, j, at_time(kernel, t, time), y)

    def _stops(self) -> Sequence[float]:
        return sorted({*self._knots, *self.system.breakpoints})

    def _pins(self) -> Sequence[float]:
        observations = self._observations(self._kernel())
        return [time for time, seen in zip(self._knots, observations) if seen.hard]

    def _approach(self, y: Tensor, start: float, end: float, generator: Generator | None) -> Tensor:
        whole = self._smoother()
        kernel = whole.kernel
        j = int(interval_of(whole.times, whole.kernel.time(start))) + 1
        here = Observation(None, None, self._frame().to_modes(y.double(), start))
        rest = Smoother(kernel, [start, whole.knots[j]], [here, whole.ahead[j]])
        states = rest.draw(rest.batch, generator)
        z = fill(kernel, rest.times, states, kernel.time([end]), generator)[0]
        return self._states(kernel, z, kernel.time(end)).to(y)

    def sample(
        self, ts: Times, sample_shape: Sequence[int] = (), *, generator: Generator | None = None
    ) -> Tensor:
        """Draw exact, reparameterised joint paths `(len(ts), *sample_shape, *batch, n)`.

        They land on pins exactly.
        """
        smoother = self._smoother()
        times = self._times(smoother, _checks.grid(ts, increasing=False), batched=False)
        smoother = smoother.until(times)
        if isinstance(sample_shape, int):
            sample_shape = (sample_shape,)
        shape = (*sample_shape, *smoother.batch)
        states = [state.to(*self._form()) for state in smoother.draw(shape, generator)]
        paths = fill(smoother.kernel, smoother.times, states, times, generator)
        times = times.reshape(-1, *[1] * len(shape))
        return self._layout.shaped(self._states(smoother.kernel, paths, times))

    def log_prob(self, ts: Times, xs: Tensor) -> Tensor:
        """Return the joint log-density `(*batch,)` of the states `xs` at the increasing `ts`.

        A time at which the whole state is pinned adds nothing, unless `xs` misses the pin, which
        gives `-inf`.
        """
        smoother = self._smoother()
        xs = self.state_layout().take(xs, "xs", self.system.state_dim)[0]
        grid = _checks.grid(_derivatives.constant(ts, "ts"))
        times = _derivatives.listed(self._times(smoother, grid, batched=False))
        if xs.ndim < 2 or len(xs) != len(times):
            raise ValueError(
                f"xs must hold one state for each of the {len(times)} times; its shape is"
                f" {tuple(xs.shape)}."
            )
        batch = _checks.batch_shape(xs=xs.shape[1:-1], bridge=smoother.batch)
        # Bayes' rule: the evidence with the path added as further pins, less the evidence without
        # it.
        known = dict(zip(self._knots, self._observations(smoother.kernel)))
        result = -smoother.log_evidence.expand(batch)
        for time, x in zip(times, xs.double()):
            seen = known.get(time)
            if seen is not None and seen.matrix is None:
                on_pin = torch.isclose(x, seen.values, rtol=1e-4, atol=1e-5).all(-1)
                result = result.where(on_pin, -math.inf)
                continue
            if seen is not None and seen.matrix is not None:
                if seen.noise is None or seen.hard:
                    raise ValueError(
                        f"The state has no density at t = {time:g}, where part of it is pinned."
                    )
                likelihood = Gaussian(apply(seen.matrix, x), seen.noise, None, x.dtype)
                result = result + likelihood.log_prob(seen.values) + seen.missing * LOG_ROOT_2PI
            known[time] = Observation(None, None, x)
        knots = sorted(known)
        observed = modes.observed_modes(self._frame(), knots, [known[time] for time in knots])
        with_path = Smoother(smoother.kernel, knots, observed)
        return (result + with_path.log_evidence).to(xs.dtype)

    def control_energy(self) -> Tensor:
        r"""Return the expected $\int |u|^2 dt$, `(*batch,)`.

        This is twice the KL divergence from the reference, given the first state. It is infinite
        when anything after the first time is known exactly.
        """
        return self._smoother().energy().to(self._dtype())

    def reverse(self) -> "Conditioned":
        """Return the same law run backwards, in the time `t0 + t1 - t`.

        States keep their sign, velocities too.
        """
        mirror = self.t0 + self.t1
        knots = [self.t0, *(mirror - time for time in self._knots[-2:0:-1]), self.t1]
        evidence = _Evidence(self._observations, self._inputs, self._dtype, self._layout)
        forward = self.system if self._apart else self._working[0]
        return _Mirrored(self, modes.reversed_system(forward, mirror), knots, evidence)


class _Evidence(NamedTuple):
    """The functions through which a bridge reads what it is conditioned on, and its layout."""

    observations: Callable[[TransitionKernel], list[Observation]]
    inputs: Callable[[], list[Tensor]]
    dtype: Callable[[], torch.dtype]
    layout: Layout


class _Mirrored(Conditioned):
    """A conditioned system run backwards, which reads the observations of the `original`."""

    def __init__(
        self,
        forward: Conditioned,
        system: LinearSystem,
        knots: Sequence[float],
        evidence: _Evidence,
    ) -> None:
        super().__init__(system, knots, True, forward.sde_type, evidence.layout)
        self.original = forward
        self._evidence = evidence

    def state_layout(self) -> Layout:
        return self.original.state_layout()

    def _observations(self, kernel: TransitionKernel) -> list[Observation]:
        return self._evidence.observations(kernel)[::-1]

    def _inputs(self) -> list[Tensor]:
        return self._evidence.inputs()

    def _dtype(self) -> torch.dtype:
        return self._evidence.dtype()

    def reverse(self) -> Conditioned:
        return self.original
