"""The Gaussian bridge of independent copies or modes, beside the full one of the dense system."""

import numpy as np
import pytest
import torch
from fields import FIELDS, heat
from helpers import F64, close, randn, tensor, within
from torch import nn
from torch.autograd import gradcheck

import torchbridge as tb
from torchbridge.systems.in_basis import in_modes

TIMES = [0.4, 1.0, 2.1]


def springs():
    stiffness = tensor([0.0, 1.0, 2.5])
    zero, one = torch.zeros(3, 3, dtype=F64), torch.eye(3, dtype=F64)
    A = torch.cat([torch.cat([zero, one], 1), torch.cat([-stiffness.diag(), -0.3 * one], 1)])
    return tb.Langevin(3, 0.3, stiffness), tb.LinearSystem(A, torch.cat([zero, one]))


def brownian():
    one = torch.eye(4, dtype=F64)
    return tb.Brownian(4, 0.7), tb.LinearSystem(0 * one, 0.7 * one)


PAIRS = FIELDS | {"springs": springs, "brownian": brownian}


def diagonal(system):
    return tb.GaussianBridge(system, covariance="diagonal")


def seed():
    return torch.Generator().manual_seed(0)


def cloud(system, size):
    """Return points whose sample covariance leaves the modes exactly independent."""
    copies = system.copies
    raw = randn(40, size * copies)
    white = torch.linalg.qr(raw - raw.mean(0)).Q.unflatten(1, (size, copies)) * 39**0.5
    roots = randn(size, size, copies) / 4 + torch.eye(size)[..., None]
    frame = in_modes(system)[1]
    if frame.velocity is not None:
        roots = roots[..., :1] / (1 + system.basis.eigenvalues.flatten())
    modes = torch.einsum("ijc,njc->nic", roots, white).flatten(1)
    return frame.from_modes(modes, 0.0) + randn(size * copies)


def check_same(model, exact, t=(0.4, 0.7, 1.6, 2.1), tolerance=1e-9):
    t = tensor(t)
    x = randn(len(t), exact.system.state_dim)
    close(model.mean(t), exact.mean(t), tolerance)
    close(model.covariance(t[:, None], t), exact.covariance(t[:, None], t), tolerance)
    close(model.control_energy(), exact.control_energy(), tolerance)
    close(model.control_slope(0, t[1:2]), exact.control_slope(0, t[1:2]), tolerance)
    for name in ("log_density", "score"):
        close(getattr(model, name)(t, x), getattr(exact, name)(t, x), tolerance)
    close(model.control(t[:-1], x[:-1]), exact.control(t[:-1], x[:-1]), tolerance)
    close(model.f(t[1], x), exact.f(t[1], x), tolerance)
    ours, theirs = model.marginal(t), exact.marginal(t)
    close(ours.variance, theirs.variance, tolerance)
    close(ours.log_prob(x), theirs.log_prob(x), tolerance)
    close(ours.score(x), theirs.score(x), tolerance)


def check_draws(draws, mean, covariance):
    """Compare whitened moments, which have a standard error of 0.01 or so."""
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), (draws - mean).T, upper=False
    )
    within(white.mean(1), 0 * mean, 0.05)
    within(white.cov(), torch.eye(len(mean)), 0.06)


def test_brownian_modes_have_the_closed_form_cross_covariance():
    a, b, s = tensor([1.0, 0.0, 3.0, 1e-6]), tensor([2.0, 0.5, 0.0, 40.0]), 0.7
    model = tb.GaussianBridge.from_moments(
        tb.Brownian(4, s), randn(4), a, randn(4), b, covariance="diagonal"
    )
    cross = ((s**4 + 4 * a * b).sqrt() - s**2) / 2
    close(model.covariance(0.0, 1.0), cross.diag())
    close(model.marginal(0.5).variance, (a + b + 2 * cross + s**2) / 4)
    assert model.control_energy().isinf()


@pytest.mark.parametrize("form", ["diagonal", "full"])
@pytest.mark.parametrize("name", PAIRS)
def test_a_fit_is_that_of_the_dense_system(name, form, tmp_path):
    system, dense = PAIRS[name]()
    data = tb.Snapshots(TIMES, [cloud(system, system.state_dim // system.copies) for _ in TIMES])
    tb.GaussianBridge(system, covariance=form).fit(data).save(tmp_path / "model.pt")
    check_same(tb.load(tmp_path / "model.pt"), tb.GaussianBridge(dense).fit(data))


@pytest.mark.parametrize("form", ["diagonal", "full"])
@pytest.mark.parametrize("name", ["wind", "wave", "springs"])
def test_given_moments_are_those_of_the_states(name, form):
    system, dense = PAIRS[name]()
    first, last = (cloud(system, system.state_dim // system.copies) for _ in range(2))
    given = (first.mean(0), first.T.cov(), last.mean(0), last.T.cov(), 0.4, 2.1)
    if name == "springs":
        apart = torch.eye(3).repeat(2, 2)
        given = (given[0], given[1] * apart, given[2], given[3] * apart, 0.4, 2.1)
    model = tb.GaussianBridge.from_moments(system, *given, covariance=form)
    check_same(model, tb.GaussianBridge.from_moments(dense, *given))


@pytest.mark.parametrize("name", ["springs", "wave", "wind"])
@pytest.mark.parametrize("noise", [False, True])
def test_positions_alone_and_noise(name, noise):
    system, dense = PAIRS[name]()
    clouds = [cloud(system, 1) for _ in TIMES]
    data = tb.Snapshots.from_noise(clouds[0]) if noise else tb.Snapshots(TIMES, clouds)
    times = (0.0, 0.3, 0.6, 1.0) if noise else (0.4, 0.7, 1.6, 2.1)
    check_same(diagonal(system).fit(data), tb.GaussianBridge(dense).fit(data), times, 1e-7)


@pytest.mark.parametrize("name", ["springs", "wind"])
def test_paths_have_the_joint_law(name):
    system, dense = PAIRS[name]()
    n, count = system.state_dim, 12_000
    data = tb.Snapshots(TIMES, [cloud(system, 1) for _ in TIMES])
    model, exact = diagonal(system).fit(data), tb.GaussianBridge(dense).fit(data)
    t = tensor([0.7, 1.6])
    mean = exact.mean(t).flatten()
    joint = exact.covariance(t[:, None], t).transpose(1, 2).reshape(2 * n, 2 * n)
    generator = seed()
    early, late = (model.marginal(s).rsample((count,), generator=generator) for s in t)
    positions = early[:, : system.copies]
    for paths in (
        model.sample(t, count, state=True, generator=generator),
        model.push(early, t, generator=generator),
        model.push(positions, t, generator=generator),
        model.pull(late, t.flip(0), generator=generator).flip(0),
    ):
        check_draws(paths.transpose(0, 1).flatten(1), mean, joint)


def test_each_group_keeps_the_weighted_covariance_of_each_copy():
    points, weights = list(randn(2, 30, 4) @ randn(4, 4)), list(randn(2, 30).abs())
    groups = torch.arange(30) % 2
    data = tb.Snapshots([0, 1], points, weights=weights, groups=[groups] * 2)
    model = diagonal(tb.Langevin(2)).fit(data).for_group(1)
    expected = np.cov(points[1][1::2].numpy().T, aweights=weights[1][1::2].numpy())
    close(model.covariance(1.0), tensor(expected) * torch.eye(2).repeat(2, 2))


def test_a_fit_under_a_velocity_does_not_depend_on_where_time_starts():
    system, clouds = FIELDS["wind"]()[0], list(randn(2, 5, 12))
    first, second = (diagonal(system).fit(tb.Snapshots([t, t + 1], clouds)) for t in (0.0, 3.25))
    close(first.mean(0.5), second.mean(3.75))
    close(first.covariance(0.25, 0.5), second.covariance(3.5, 3.75))
    close(first.covariance(1.0).trace(), clouds[1].var(0).sum())


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_a_fit_follows_a_system_that_is_learned(form):
    velocity, diffusivity = nn.Parameter(tensor([0.2])), nn.Parameter(tensor(0.7))
    system = tb.Heat(tb.bases.Fourier(5), diffusivity, 0.2, velocity, 0.8)
    data = tb.Snapshots(TIMES, [cloud(system, 1).detach() for _ in TIMES])
    model = tb.GaussianBridge(system, covariance=form).fit(data)
    model.control_energy().backward()
    with torch.no_grad():
        model.control_energy()
        velocity += 0.7

    def energy(speed, spread):
        dense = heat("fourier", (5,), spread, velocity=[speed])[1]
        return tb.GaussianBridge(dense).fit(data).control_energy()

    with torch.no_grad():
        close(model.control_energy(), energy(0.9, 0.7), 1e-9)
    slopes = torch.autograd.grad(model.control_energy(), [velocity, diffusivity])
    close(slopes[0][0], (energy(0.9 + 1e-5, 0.7) - energy(0.9 - 1e-5, 0.7)) / 2e-5, 1e-6)
    close(slopes[1], (energy(0.9, 0.7 + 1e-5) - energy(0.9, 0.7 - 1e-5)) / 2e-5, 1e-6)


@pytest.mark.parametrize("name", ["line", "springs"])
def test_gradients_reach_the_variances(name):
    system = PAIRS[name]()[0]
    x = randn(system.state_dim)

    def results(mean, variances):
        model = tb.GaussianBridge.from_moments(
            system, x, variances, mean, 2 * variances, covariance="diagonal"
        )
        return model.control_energy(), model.marginal(0.3).log_prob(x)

    inputs = (randn(len(x)).requires_grad_(), (1 + x.square()).requires_grad_())
    assert gradcheck(results, inputs, fast_mode=True)


def test_a_mode_that_never_varies_is_pinned():
    clouds = [x - x.mean(1, keepdim=True) + k for k, x in enumerate(randn(2, 20, 5))]
    model = diagonal(FIELDS["line"]()[0]).fit(tb.Snapshots([0, 1], clouds))
    assert model.control_energy().isinf()
    paths = model.sample([0.0, 0.5, 1.0], 10)
    close(paths[2].mean(1), torch.ones(10))
    close(model.pull(paths[2], [1.0, 0.0])[1].mean(1), torch.zeros(10))
    assert model.control(0.0, paths[0]).isfinite().all()
    with pytest.raises(ValueError, match="singular"):
        model.log_density(1.0, paths[2])


def test_images_need_no_matrix():
    system = tb.Heat(tb.bases.Fourier((256, 256)), velocity=[1.0, 2.0])
    data = tb.Snapshots([0, 1], list(torch.randn(2, 3, 256, 256)))
    with pytest.raises(ValueError, match='covariance="diagonal"'):
        tb.GaussianBridge(system).fit(data)
    model = diagonal(system).fit(data)
    x = model.sample([0.5], 2)[0]
    assert model.pull(x, [0.5, 0.2]).shape == (2, 2, 256, 256)
    assert model.control(0.5, x).isfinite().all()
    close(model.log_density(0.5, x), model.marginal(0.5).log_prob(x.flatten(1)), 1e-5)
    assert model.marginal(0.5).variance.shape == (256**2,)
    with pytest.raises(ValueError, match=r"marginal\(t\).variance"):
        model.covariance(0.5)


def test_what_a_diagonal_cannot_hold_is_refused():
    def build(system, covariance):
        mean = torch.zeros(system.state_dim)
        given = (mean, covariance) * 2
        return tb.GaussianBridge.from_moments(system, *given, covariance="diagonal")

    uneven = torch.arange(1.0, 13)
    with pytest.raises(ValueError, match="cov0 couples"):
        build(tb.Brownian(2), [[1.0, 1e-9], [1e-9, 1.0]])
    with pytest.raises(ValueError, match="cov0 couples"):
        build(FIELDS["plate"]()[0], uneven.diag())
    with pytest.raises(ValueError, match="k and -k"):
        build(FIELDS["wind"]()[0], uneven)
    with pytest.raises(ValueError, match="cov0 must be positive"):
        build(tb.Brownian(2), [1.0, -1.0])
    with pytest.raises(ValueError, match="cov0 must hold variances"):
        build(tb.Brownian(2), uneven)
    with pytest.raises(ValueError, match="covariance must be one of"):
        tb.GaussianBridge(tb.Brownian(2), covariance="diag")
    with pytest.raises(ValueError, match="do not fill"):
        diagonal(tb.Langevin(2)).fit(tb.Snapshots([0, 1], list(randn(2, 9, 3))))
    state = build(tb.Brownian(2), [1.0, 2.0]).state_dict()
    with pytest.raises(ValueError, match="covariance='diagonal'"):
        tb.GaussianBridge(tb.Brownian(2)).load_state_dict(state)
