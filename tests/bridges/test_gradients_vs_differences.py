import pytest
import torch
import torchsde
from helpers import F64, close, randn, tensor
from torch import nn
from torch.autograd import gradcheck

import torchbridge as tb

PAIRS = {
    "zero A, identity B": (torch.zeros(2, 2), torch.eye(2)),
    "repeated eigenvalues": (-torch.eye(2), torch.eye(2)),
    "double integrator": ([[0, 1], [0, 0]], [[0], [1]]),
    "unstable": ([[0.5, 1], [60, 0]], [[0.3], [1]]),
}
KINDS = {
    "pinned": lambda system, x0, x1: tb.Bridge(system, x0, x1),
    "reversed": lambda system, x0, x1: tb.Bridge(system, x0, x1).reverse(),
    "soft": lambda system, x0, x1: tb.Bridge(system, x0, x1, terminal_cost=[2.0, 0.0]),
    "partial": lambda system, x0, x1: tb.Bridge(system, x0, x1[:1], observe=[[1.0, 0.0]]),
    "waypoints": lambda system, x0, x1: tb.WaypointBridge(
        system, [0, 0.4, 1], [x0, x1[:1], x1], [None, [[1, 0]], None], [0.2, None, 0.3]
    ),
}


def check(function, *inputs):
    """One random direction moves every input at once, so more inputs cost no more."""
    inputs = list(map(tensor, inputs))

    def flat(values):
        torch.manual_seed(0)
        parts = (
            part.view_as(x) for part, x in zip(values.split([x.numel() for x in inputs]), inputs)
        )
        return torch.cat([result.flatten() for result in function(*parts)])

    values = torch.cat([x.flatten() for x in inputs]).requires_grad_()
    assert gradcheck(flat, values, atol=1e-6, rtol=1e-5, fast_mode=True, check_undefined_grad=False)


def every_call(bridge):
    x = torch.full((1, 2), 0.3, dtype=F64)
    yield from (
        bridge.mean(tensor([0, 0.3, 1])),
        bridge.covariance(0.3, 0.8),
        bridge.covariance(1.0),
        bridge.gain(0.2),
    )
    yield from (
        bridge.control(0.6, x),
        bridge.f(0.6, x),
        bridge.g(0.6, x),
        bridge.sample([0.0, 0.3, 0.7, 1.0]),
    )
    yield from (
        bridge.marginal(0.5).rsample(),
        bridge.marginal(0.5).log_prob(x),
        bridge.score(0.5, x),
    )
    yield bridge.log_prob([0.2, 0.7], x.expand(2, 2))
    if (energy := bridge.control_energy()).isfinite():
        yield energy
    if isinstance(bridge, tb.WaypointBridge):
        yield bridge.log_evidence()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pair", PAIRS)
def test_bridge_calls(kind, pair):
    check(
        lambda A, B, a, x0, x1: every_call(KINDS[kind](tb.LinearSystem(A, B, a), x0, x1)),
        *PAIRS[pair],
        *randn(3, 2),
    )


@pytest.mark.parametrize("pair", PAIRS)
def test_system_calls_and_matching_targets(pair):
    def calls(A, B, x0, x1):
        system = tb.LinearSystem(A, B)
        step = system.transition(0.0, tensor([0.0, 0.7]))
        yield from (
            step.matrix,
            step.covariance,
            system.sample(x0, [0, 0.4, 1]),
            system.log_prob([0, 0.5], torch.stack([x0, x1])),
        )
        yield from tb.matching_targets(system, x0, x1, tensor([0.0, 0.2, 0.8]))[1:3]
        yield tb.sdeint(tb.Bridge(system, x0, x1), x0, [0.0, 0.5], 0.25)

    check(calls, *PAIRS[pair], *randn(2, 2))


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda *p: tb.Langevin(1, *p), [0.0, 0.0, 1.0, 1.0]),
        (lambda *p: tb.OrnsteinUhlenbeck(2, *p), [0.0, [1.0, 2.0], 0.5]),
        (lambda *p: tb.IntegratorChain(1, 2, *p), [0.7]),
        (lambda *p: tb.Brownian(2, *p), [[1.0, 1.0]]),
        (
            lambda A, b: tb.LinearSystem(lambda t: A * (1 + t), lambda t: b * t.cos()),
            PAIRS["double integrator"],
        ),
    ],
)
@pytest.mark.parametrize("kind", ["pinned", "soft"])
def test_parameters_of_named_and_varying_systems(build, values, kind):
    x0, x1 = randn(2, 2)
    check(lambda *p: every_call(KINDS[kind](build(*p), x0, x1)), *values)


def test_observation_arguments():
    system, (x0, x1), values = tb.Langevin(1), randn(2, 2), randn(5, 1)
    check(lambda F: every_call(tb.Bridge(system, x0, x1, terminal_cost=F)), torch.eye(2))
    for noise in ([], [0.3]):
        check(
            lambda C, *noise: every_call(
                tb.WaypointBridge(system, [0, 0.1, 0.4, 0.9, 1], values, C, *noise)
            ),
            [[1, 0]],
            *noise,
        )


def test_a_direction_that_is_never_observed_or_reached():
    values = [randn(2), *randn(4, 1)]

    def evidence(friction):
        observe, noise = [None, *[[[0, 1]]] * 4], [None, *[0.3] * 4]
        return [
            tb.WaypointBridge(
                tb.Langevin(1, friction), range(5), values, observe, noise
            ).log_evidence()
        ]

    check(evidence, 0.5)
    check(
        lambda A, B: [tb.LinearSystem(A, B).transition(0.0, 1.0).covariance],
        torch.zeros(2, 2),
        [[0], [1]],
    )


def test_nothing_is_stale_after_an_update_or_inference_mode():
    friction, x1 = nn.Parameter(tensor(0.5)), nn.Parameter(tensor([1.0, 0.0]))
    bridge = tb.Bridge(tb.Langevin(1, friction), [0.0, 0.0], x1, terminal_cost=5.0)
    optimiser = torch.optim.SGD(bridge.parameters(), 0.5)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            bridge.mean(0.5)
        optimiser.zero_grad()
        bridge.mean(0.5).sum().backward()
        optimiser.step()
        with mode():
            friction.data += 0.1
            fresh = tb.Bridge(
                tb.Langevin(1, float(friction)), [0.0, 0.0], x1.tolist(), terminal_cost=5.0
            )
            close(bridge.mean(0.5), fresh.mean(0.5))
            close(bridge.f(0.5, x1[None]), fresh.f(0.5, x1[None]))


def test_known_parameters_are_recovered_from_tracks():
    times = torch.linspace(0, 4, 11, dtype=F64)
    tracks = tb.Langevin(1, friction=0.8, sigma=1.5).sample(randn(2000, 2), times)[
        ..., :1
    ] + 0.1 * randn(11, 2000, 1)
    logs = torch.zeros(3, dtype=F64, requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        friction, sigma, noise = logs.exp()
        evidence = [
            tb.WaypointBridge(
                tb.Langevin(1, friction, sigma=sigma), times[:k], tracks[:k], [[1, 0]], noise
            ).log_evidence()
            for k in (11, 2)
        ]
        value = (evidence[1] - evidence[0]).mean()
        value.backward()
        return value

    optimiser.step(loss)
    torch.testing.assert_close(logs.detach().exp(), tensor([0.8, 1.5, 0.1]), rtol=0.1, atol=0)


def test_the_adjoint_works_on_a_soft_pin_and_is_refused_on_a_hard_one():
    system = tb.Langevin(1, friction=nn.Parameter(tensor(0.5)), sde_type="stratonovich")
    x0, x1 = torch.zeros(8, 2, dtype=F64), nn.Parameter(tensor([1.0, 0.0]))
    soft, gradients = tb.Bridge(system, x0, x1, terminal_cost=5.0), []
    for solve in (torchsde.sdeint, torchsde.sdeint_adjoint):
        source = torchsde.BrownianInterval(0.0, 1.0, (8, 1), F64, entropy=0)
        loss = solve(soft, x0, [0.0, 1.0], bm=source, dt=1 / 32)[-1].square().mean()
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(loss, [x1, system.friction])])
        )
    close(*gradients, 5e-3)
    with pytest.raises(ValueError, match="hard pin.*terminal_cost"):
        torchsde.sdeint_adjoint(tb.Bridge(system, x0, x1), x0, [0.0, 1.0], dt=0.1)
    with pytest.raises(ValueError, match="no gradient to x1"):
        torchsde.sdeint_adjoint(
            tb.Bridge(system, x0, 2 * x1, terminal_cost=5.0), x0, [0.0, 1.0], dt=0.1
        )
