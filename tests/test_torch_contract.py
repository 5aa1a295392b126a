"""Derivatives in every mode, vmap and the compiler, dtypes and devices, and SDEs of one's own."""

import warnings

import pytest
import torch
import torchsde
from helpers import F64, SYSTEMS, close, randn, tensor
from stand_in_device import StandIn
from torch.autograd import forward_ad
from torch.func import jacfwd, jacrev, vmap

import torchbridge as tb

pytestmark = pytest.mark.usefixtures("few_sweeps")
X0, X1 = tensor([0.3, -0.2]), tensor([1.0, 0.5])
KINDS = {
    "chain": lambda p: tb.Langevin(1, sigma=p),
    "friction": lambda p: tb.Langevin(1, friction=p - 0.7),
    "dense": lambda p: tb.LinearSystem(tensor([[0.2, 1.0], [-1.0, -0.5]]) * p, [[0.6], [1.0]]),
    "varying": lambda p: tb.LinearSystem(
        [[0.0, 1.0], [-1.0, 0.0]], lambda t: tensor([[0.0], [1.0]]) * (p + t)
    ),
}


def seeded():
    return torch.Generator().manual_seed(0)


QUANTITIES = {
    "mean": lambda s, t, x: tb.Bridge(s, x, X1).mean(t),
    "covariance": lambda s, t, x: tb.Bridge(s, x, X1, terminal_cost=3.0).covariance(t),
    "drift": lambda s, t, x: tb.Bridge(s, X0, X1).f(t, x[None]),
    "paths": lambda s, t, x: tb.Bridge(s, x, X1).sample(
        torch.stack([t, t + 0.2]), generator=seeded()
    ),
    "targets": lambda s, t, x: tb.matching_targets(s, x, X1, t, generator=seeded()).control,
}


def forward_mode(function, at):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(
            function(forward_ad.make_dual(at, torch.ones_like(at)))
        ).tangent
    return 0 if tangent is None else tangent


MODES = {
    "backward": torch.autograd.functional.jacobian,
    "forward": forward_mode,
    "jacrev": lambda function, at: jacrev(function)(at),
    "jacfwd": lambda function, at: jacfwd(function, randomness="same")(at),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_a_derivative_is_right_or_refused_with_caches_warm(kind, quantity):
    at, build, call = tensor(0.7), KINDS[kind], QUANTITIES[quantity]
    warm = build(at)

    def in_a_parameter(p):
        if kind == "varying":
            return call(build(p), tensor(0.4), X0)
        name, value = next(
            (n, x)
            for n, x in build(p).named_buffers()
            if n == {"chain": "sigma", "dense": "A"}.get(kind, kind)
        )
        kept, warm._buffers[name] = warm._buffers[name], value
        try:
            return call(warm, tensor(0.4), X0)
        finally:
            warm._buffers[name] = kept

    for function in (
        in_a_parameter,
        lambda t: call(warm, t / 2, X0),
        lambda a: call(warm, tensor(0.4), a * X0),
    ):
        expected = (function(at + 1e-5) - function(at - 1e-5)) / 2e-5
        for name, mode in MODES.items():
            function(at)
            try:
                found = mode(function, at)
            except (RuntimeError, NotImplementedError, ValueError):
                assert kind == "varying" and name.startswith("jac"), name
            else:
                close(found + 0 * expected, expected, 1e-5)


def test_times_that_are_read_as_plain_numbers_refuse_a_derivative():
    t, system = tensor(1.0).requires_grad_(), tb.Langevin(1)
    model = tb.NeuralBridge(system, None, "independent", steps=1, width=4).fit(
        tb.Snapshots([0, 2], list(randn(2, 9, 2)))
    )
    calls = [
        lambda: tb.Bridge(system, X0, X1, t1=t),
        lambda: tb.Bridge(system, X0, X1).mean(t).sum().backward(),
        lambda: tb.WaypointBridge(system, torch.stack([0 * t, t]), torch.stack([X0, X1])),
        lambda: tb.sdeint(system, X0, torch.stack([0 * t, t])),
        lambda: model.sample(t[None], 2),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="no derivative"):
            call()


NAMED = ["brownian", "ornstein_uhlenbeck", "double_integrator", "langevin", "chain"]


@pytest.mark.parametrize("name", NAMED)
def test_unchecked_targets_are_the_checked_ones_and_wait_for_nothing(name):
    system, t = SYSTEMS[name](), tensor([0, 1e-6, 0.3, 0.9, 1 - 1e-4])
    x0, x1 = randn(2, 5, system.state_dim)
    for end in (x1, x1[:, : system.copies]):
        checked, unchecked = (
            tb.matching_targets(system, x0, end, t, generator=seeded(), check=c)
            for c in (True, False)
        )
        close(unchecked.x, checked.x, 1e-8)
        close(unchecked.control, checked.control, 1e-6)
    # A meta tensor has no values, so any look at one would raise.
    system, x = system.to("meta"), x0.to("meta")
    target = tb.matching_targets(system, x[:, : system.copies], x, check=False)
    assert target.x.shape == system.f(0.3, x).shape == system.g(0.3, x).shape[:2] == x.shape


@pytest.mark.parametrize("name", NAMED[1:4:2] + NAMED[:1])
def test_vmap_and_the_compiler(name):
    system, t = SYSTEMS[name](), tensor([0.1, 0.5, 0.9])
    x0, x1 = randn(2, 3, system.state_dim)

    def everything(t, x0, x1):
        return (
            tb.matching_targets(system, x0, x1, t),
            tb.matching_targets(system, x0, x1).t,
            system.f(t, x0),
            system.g(t, x0),
        )

    torch.compiler.reset()
    for run in (
        vmap(everything, randomness="different"),
        torch.compile(everything, fullgraph=True, backend="eager"),
    ):
        target, drawn, f, g = run(t, x0, x1)
        close(target.control, tb.Bridge(system, x0, x1).control(t, target.x), 1e-7)
        close(f, tb.LinearSystem.f(system, 0.0, x0))
        close(g, tb.LinearSystem.g(system, 0.0, x0))
        assert len(drawn.unique()) == 3


SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=30, sweeps=1),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 2, "full", steps=3),
    "neural": lambda system: tb.NeuralBridge(system, steps=3, width=8, resolution=4, batch_size=8),
}


def snapshots():
    return tb.Snapshots([0, 1, 2], [100 + torch.randn(30, 1) + k for k in range(3)])


@pytest.mark.parametrize("name", SOLVERS)
def test_a_state_dict_is_the_whole_model_and_a_cast_spoils_nothing(name):
    model, again = (
        SOLVERS[name](tb.Langevin(1, sigma=0.3)).fit(snapshots()),
        SOLVERS[name](tb.Langevin(1)),
    )
    again.load_state_dict(model.state_dict())
    expected = model.sample([0.5], 20, generator=seeded())
    assert torch.equal(again.sample([0.5], 20, generator=seeded()), expected)
    found = again.half().sample([0.5], 20, generator=seeded())
    assert found.dtype == torch.float16 and (found - expected).abs().max() < 0.07
    close(again.double().sample([0.5], 20, generator=seeded()), expected, 1e-4)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_moves_to_a_stand_in_device(kind):
    models = [build(tb.Langevin(1)).fit(snapshots()) for build in SOLVERS.values()]
    schedule, (x0, x1) = (
        tb.LinearSystem(lambda t: [[-1 - t]], lambda t: [[1.0]], copies=2),
        torch.randn(2, 8, 2),
    )
    with StandIn(kind) as device, torch.no_grad():
        x = (100 + x0).to(device)
        for system in (tb.Langevin(1, friction=0.5), schedule):
            bridge = tb.Bridge(system, x0, x1, terminal_cost=3.0).to(device)
            results = [
                bridge.sample([0.5]),
                bridge.mean(0.5),
                bridge.control(0.5, x),
                bridge.f(0.5, x),
            ]
            results += [
                tb.matching_targets(system, x, x).x,
                tb.generate(system, lambda t, y: y, x, 2),
            ]
            assert {result.device.type for result in results} == {kind}
        for model in models:
            model.to(device)
            assert (
                model.push(x, [0.0, 0.5]).device.type == model.control(0.5, x).device.type == kind
            )
            assert model.sample([0.5], 3).isfinite().all()
        assert next(models[-1].fields[0].network.parameters()).device.type == kind
        assert (
            tb.GaussianBridge(tb.Langevin(1).to(device))
            .fit(snapshots())
            .sample([0.5], 3)
            .isfinite()
            .all()
        )


class Quiet(tb.Bridge):
    def g(self, t, y):
        return 0 * t * super().g(t, y)


def test_an_overridden_diffusion_is_used_and_a_renamed_one_is_refused():
    ends, y = (tb.Brownian(1), torch.zeros(1), torch.ones(1)), torch.zeros(20, 1)
    for method in ("euler", "heun", "reversible_heun", "srk"):
        close(tb.sdeint(Quiet(*ends), y, [0, 0.5], 0.05, method)[-1], y + 0.5, 1e-5)
    close(torchsde.sdeint(Quiet(*ends), y, [0, 0.5], dt=0.05)[-1], y + 0.5, 1e-5)
    bridge = tb.Bridge(*ends)
    bridge.none = lambda t, y: torch.zeros(len(y), 1, 1)
    with pytest.raises(ValueError, match="renamed diffusion"):
        torchsde.sdeint(bridge, y, [0, 0.5], dt=0.05, names={"diffusion": "none"})


def test_ones_own_sde_gets_times_that_tell_its_steps_apart():
    class Ramp:
        noise_type, sde_type = "diagonal", "stratonovich"

        def f(self, t, y):
            return (t - 1.7e9).to(y).expand_as(y)

        def g(self, t, y):
            return 0 * y

    close(tb.sdeint(Ramp(), torch.zeros(1, 1), [1.7e9, 1.7e9 + 60], 0.5)[-1], [[1800]], 1e-5)


def wrapped(sde):
    return type(
        "Wrapper",
        (),
        {"noise_type": "additive", "sde_type": "ito", "f": sde.f, "g": sde.g, "h": sde.h},
    )()


def test_every_known_miss_of_a_pin_warns():
    deep, plain = (
        tb.Bridge(tb.IntegratorChain(1, k), torch.zeros(k), torch.ones(k), 5.0, 6.0) for k in (4, 2)
    )
    for message, sde, settings in (
        ("do not converge", wrapped(deep), {}),
        ("reversible_heun is unstable", plain, {"method": "reversible_heun"}),
        ("logqp is infinite", plain, {"logqp": True}),
    ):
        x0 = torch.zeros(2, 2 if sde is plain else 4)
        with pytest.warns(tb.PrecisionWarning, match=message):
            tb.sdeint(sde, x0, [5.0, 6.0], 0.1, **settings)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            tb.sdeint(sde, x0, [5.0, 5.5], 0.1, **settings)


@pytest.mark.parametrize("own", [False, True])
def test_logqp_with_noise_of_deficient_rank(own):
    system = tb.LinearSystem([[0, 1.0], [-1, 0]], [[0.1, 0.2, 0.3], [0.7, 1.4, 2.1]])
    bridge = tb.Bridge(system, torch.zeros(2), torch.ones(2), terminal_cost=5.0)
    cost = tb.sdeint(
        wrapped(bridge) if own else bridge, torch.zeros(1500, 2), [0, 1.0], 0.02, logqp=True
    )[1]
    assert float(cost.mean()) == pytest.approx(float(bridge.control_energy()) / 2, rel=0.08)
    with pytest.warns(tb.PrecisionWarning, match="deficient rank"):
        torchsde.sdeint(bridge, torch.zeros(2, 2), [0, 1.0], dt=0.5, logqp=True)


@pytest.mark.parametrize(("dim", "far"), [(1, 1e7), (1, 1e12), (40, 1e7)])
def test_exact_distances_beside_a_far_outlier(dim, far):
    x, y = randn(2, 200, 1)
    x[0] = y[0] = far
    gaps, direction = x.sort(0).values - y.sort(0).values, torch.ones(dim, dtype=F64) / dim**0.5
    assert tb.metrics.w2(x * direction, y * direction) == pytest.approx(
        float(gaps.square().mean().sqrt()), rel=1e-5
    )
    assert tb.metrics.w1(x * direction, y * direction) == pytest.approx(
        float(gaps.abs().mean()), rel=1e-5
    )
