"""Missing values, arrays of settings and late times, against conditioning one large Gaussian."""

import math

import pytest
import torch
from helpers import F64, SYSTEMS, close, joint_law, randn, relative, tensor
from torch.distributions import MultivariateNormal

import torchbridge as tb

TIMES = [0.0, 0.3, 0.5, 1.0, 1.4, 1.6, 2.0, 2.3, 3.0]
SEEN = [0, 2, 3, 5, 6]
KNOTS = [TIMES[j] for j in SEEN]


def flat_prior_law(system, values, C, covariance):
    """The law at TIMES and the evidence for one track, by generalised least squares."""
    n = system.state_dim
    mean, prior = joint_law(system, TIMES, torch.zeros(n, dtype=F64), torch.zeros(n, n, dtype=F64))
    response = torch.cat([system.transition(0.0, t).matrix for t in TIMES])
    kept = ~values.isnan().flatten()
    H = torch.kron(torch.eye(len(TIMES), dtype=F64)[SEEN], C.contiguous())[kept]
    S = H @ prior @ H.T + torch.block_diag(*[covariance] * len(SEEN))[kept][:, kept]
    X = H @ response
    saddle = torch.cat([torch.cat([S, X], 1), torch.cat([X.T, torch.zeros(n, n, dtype=F64)], 1)])
    cross = torch.cat([H @ prior, response.T])
    residual = torch.cat([values.flatten()[kept] - H @ mean, torch.zeros(n, dtype=F64)])
    weights = torch.linalg.solve(saddle, residual)
    constant = (len(S) - n) * math.log(2 * math.pi)
    evidence = -(residual @ weights + saddle.slogdet()[1] + constant) / 2
    return mean + cross.T @ weights, prior - cross.T @ torch.linalg.solve(saddle, cross), evidence


def gappy(p):
    """Three tracks: one lacks its ends, one single values, and one nothing."""
    values = randn(5, 3, p)
    values[[0, 4], 0] = math.nan
    values[0, 1, 0] = values[2, 1, -1] = values[4, 1, 0] = math.nan
    return values


def noises(kind, p):
    root = randn(p, p) / 3
    return {
        "exact": (None, 0 * root),
        "diagonal": (root[0].abs() + 0.1, torch.diag((root[0].abs() + 0.1) ** 2)),
        "full": (root @ root.T + 0.01 * torch.eye(p),) * 2,
    }[kind]


@pytest.mark.parametrize("kind", ["exact", "diagonal", "full"])
@pytest.mark.parametrize(("name", "p"), [("ornstein_uhlenbeck", 2), ("langevin", 2), ("dense", 4)])
def test_tracks_with_different_gaps(name, p, kind):
    system = SYSTEMS[name]()
    n = system.state_dim
    C = torch.eye(n, dtype=F64)[:p]
    values = gappy(p)
    noise, covariance = noises(kind, p)
    bridge = tb.WaypointBridge(system, KNOTS, values, None if p == n else C, noise)
    ts = tensor(TIMES)[:, None]
    means = bridge.mean(ts)
    joint = bridge.covariance(ts[:, None], ts)
    variances = bridge.marginal(ts).variance
    paths = bridge.sample(TIMES, (4000,))
    free = [1, 4, 7, 8] if kind == "exact" else [0, 1, 3, 6, 8]
    density = bridge.log_prob(ts[free, 0], paths[free, 0])
    for b in range(3):
        mean, expected, evidence = flat_prior_law(system, values[:, b], C, covariance)
        close(means[:, b].flatten(), mean, 1e-8)
        close(joint[:, :, b].transpose(1, 2).reshape(expected.shape), expected, 1e-8)
        close(variances[:, b].flatten(), expected.diagonal(), 1e-8)
        close(bridge.log_evidence()[b], evidence, 1e-8)
        assert relative(torch.cat(list(paths[:, :, b]), -1).T.cov(), expected) < 0.1
        kept = torch.arange(len(mean)).view(-1, n)[free].flatten()
        part = expected[kept][:, kept]
        law = MultivariateNormal(mean[kept], (part + part.T) / 2)
        close(density[b], law.log_prob(paths[free, 0, b].flatten()), 1e-6)
    close(bridge.reverse().mean(2 - ts[:7]), means[:7], 1e-8)
    if kind == "exact":
        known = ~values.isnan()
        close(paths[SEEN, 0, :, :p][known], values[known], 1e-14)

    # The mean moves with the drift at the mean, which the gain changes linearly.
    for t in (0.3, 1.8, 2.3):
        x = bridge.mean(t)
        close(bridge.f(t, x), (bridge.mean(t + 1e-5) - bridge.mean(t - 1e-5)) / 2e-5, 1e-6)
        close(bridge.control(t, x) - bridge.control(t, x + 1), bridge.gain(t).sum(-1), 1e-8)
    assert not bridge.control(2.3, x).any()


@pytest.mark.parametrize("kind", ["exact", "diagonal", "full"])
def test_gradients_pass_the_gaps(kind):
    friction = tensor([0.7, 1.5]).requires_grad_()
    values = gappy(2).requires_grad_()
    noise, covariance = noises(kind, 2)
    scale = tensor(1.0).requires_grad_()
    noise = None if noise is None else noise * scale**noise.ndim
    system = tb.Langevin(2, friction=friction)
    bridge = tb.WaypointBridge(system, KNOTS, values, [[1, 0]], noise)
    ts = tensor(TIMES)[:, None]
    ours = bridge.log_evidence().sum() + bridge.mean(ts).sum() + bridge.marginal(ts).variance.sum()
    C = torch.eye(4, dtype=F64)[:2]
    laws = [flat_prior_law(system, values[:, b], C, covariance * scale**2) for b in range(3)]
    theirs = sum(mean.sum() + joint.trace() + evidence for mean, joint, evidence in laws)
    inputs = [friction, values] if noise is None else [friction, values, scale]
    expected = torch.autograd.grad(theirs, inputs)
    for actual, wanted in zip(torch.autograd.grad(ours, inputs, retain_graph=True), expected):
        close(actual, wanted, 1e-6)
    assert all(x.isfinite().all() for x in torch.autograd.grad(bridge.sample(TIMES).sum(), inputs))


def test_energy_is_infinite_only_for_tracks_that_are_pinned():
    values = tensor([[[0.0], [0.0]], [[1.0], [math.nan]]])
    assert tb.WaypointBridge(tb.Brownian(1), [0, 1], values).control_energy().tolist() == [
        math.inf,
        0,
    ]


def test_gaps_keep_copies_apart_and_the_sweep_cached():
    values = randn(3, 50_000)
    values[1, ::2] = math.nan
    bridge = tb.WaypointBridge(tb.Brownian(50_000), [0, 1, 2], values)
    close(bridge.mean(1.0), values[1].where(~values[1].isnan(), (values[0] + values[2]) / 2))
    assert bridge._smoother() is bridge._smoother()


def test_the_sde_runs_on_past_a_sharp_last_waypoint():
    values = tensor([[0.0], [math.nan], [1.0]])
    bridge = tb.WaypointBridge(tb.Brownian(1), [0, 0.5, 1], values, noise=1e-3)
    end = tb.sdeint(bridge, torch.zeros(4000, 1, dtype=F64), [0.0, 2.0], 0.01)[-1]
    close(end.mean(), 1.0, 0.04)
    close(end.var(), 1.0, 0.05)


def test_forecasts_from_pins_have_a_derivative_in_time():
    bridge = tb.WaypointBridge(tb.OrnsteinUhlenbeck(1, 2.0), [0, 1], tensor([[0.0], [3.0]]))
    t = tensor(1.5).requires_grad_()
    close(torch.autograd.grad(bridge.mean(t).sum(), t)[0], -6 / math.e)


def test_arrays_with_an_entry_for_each_time_are_lists():
    system = tb.Langevin(2)
    values, observe, roots = randn(5, 2), randn(5, 2, 4), randn(5, 2, 2)
    for noise in (roots[:, 0, 0].abs(), roots[:, 0].abs(), roots @ roots.mT):
        listed = tb.WaypointBridge(system, KNOTS, values, list(observe), list(noise))
        stacked = tb.WaypointBridge(system, KNOTS, values, observe.numpy(), noise.numpy())
        close(stacked.log_evidence(), listed.log_evidence())


def test_an_ambiguous_noise_is_shared_with_a_warning():
    values, noise = randn(2, 2), tensor([0.1, 0.5])
    with pytest.warns(UserWarning, match=r"list\(noise\)"):
        bridge = tb.WaypointBridge(tb.Brownian(2), [0, 1], values, noise=noise)
    shared = tb.WaypointBridge(tb.Brownian(2), [0, 1], values, noise=[noise] * 2)
    close(bridge.mean(0.2), shared.mean(0.2))


def test_what_stays_refused():
    system = tb.Langevin(1)
    for values, cause in (
        ([[0], [math.nan], [math.nan]], "do not determine the first state"),
        ([[math.nan]] * 3, "do not determine the first state"),
        ([[0], [1], [math.inf]], "infinity"),
    ):
        with pytest.raises(ValueError, match=cause):
            tb.WaypointBridge(system, [0, 1, 2], values, [[1, 0]])
    bridge = tb.WaypointBridge(system, [0, 1, 2], [[0], [1], [0]], [[1, 0]])
    for call in (lambda: bridge.mean(-0.1), lambda: bridge.reverse().mean(2.1)):
        with pytest.raises(ValueError, match="outside the range"):
            call()


def test_the_evidence_of_exact_readings_is_a_density_in_their_own_units():
    readings = torch.tensor([[0.0, 0.0], [3.0, 1.0], [8.0, -2.0]], dtype=torch.float64)
    bridge = tb.WaypointBridge(tb.Brownian(2), [0, 1, 2], readings, observe=[[10.0]])
    steps = torch.distributions.Normal(0.0, 10.0).log_prob(readings.diff(dim=0))
    assert float(bridge.log_evidence()) == pytest.approx(float(steps.sum()))
