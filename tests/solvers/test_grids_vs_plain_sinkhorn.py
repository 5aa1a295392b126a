"""Densities on grids, against Sinkhorn on logarithms in NumPy and against Gaussian closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchbridge as tb
from torchbridge.coupling.separable_kernel import SeparableKernel

pytestmark = pytest.mark.filterwarnings("error::torchbridge.ConvergenceWarning")


def line(n, low=0.0, high=1.0, power=1.0):
    return low + (high - low) * np.linspace(0, 1, n) ** power


def nodes(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def volumes(axes):
    return nodes([np.gradient(axis) for axis in axes]).prod(-1)


def gaussian(axes, mean, deviation):
    z = (nodes(axes) - mean) / deviation
    return (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / deviation).prod(-1)


def distance(found, expected, axes):
    return (np.abs(np.asarray(found) - expected) * volumes(axes)).sum()


def snapshots(grids, densities, **more):
    points = [nodes(axes).reshape(-1, len(axes)) for axes in grids]
    weights = [(p * volumes(axes)).ravel() for axes, p in zip(grids, densities)]
    return tb.Snapshots(range(len(grids)), points, weights, **more)


def summed(log_kernels, values):
    for k, kernel in enumerate(log_kernels):
        lines = np.moveaxis(values, k, -1)[..., None, :]
        values = np.moveaxis(logsumexp(lines + kernel, -1), -1, k)
    return values


def plain(grids, densities, t, query, sigma, rate=0.0, mean=0.0):
    """Return the density at `t` under independent Ornstein-Uhlenbeck axes."""
    by_axis = np.broadcast_arrays(sigma, rate, mean, np.zeros(len(query)))[:3]

    def kernels(starts, ends, span):
        found = []
        for x, y, s, r, m in zip(starts, ends, *by_axis):
            variance = s**2 * (-np.expm1(-2 * r * span) / (2 * r) if r else span)
            miss = y - m - np.exp(-r * span) * (x[:, None] - m)
            found.append(-(miss**2 / variance + np.log(2 * np.pi * variance)) / 2)
        return found

    p, q = (
        own * volumes(axes) / (own * volumes(axes)).sum() for axes, own in zip(grids, densities)
    )
    whole = kernels(*grids, 1)
    g = np.zeros_like(q)
    with np.errstate(divide="ignore"):
        while True:
            f = np.log(p) - summed(whole, g)
            columns = summed([kernel.T for kernel in whole], f)
            if np.abs(np.exp(g + columns) - q).sum() < 1e-5:
                break
            g = np.log(q) - columns
        before = summed([kernel.T for kernel in kernels(grids[0], query, t)], f)
        return np.exp(before + summed(kernels(query, grids[1], 1 - t), g))


def shapes(first, second):
    """Return a ring with a hole of zeros, and two boxes with a gap between them."""
    radius = np.linalg.norm(nodes(first) - 0.5, axis=-1)
    x = nodes(second)[..., 0]
    boxes = (np.abs(np.abs(x - 0.5) - 0.3) < 0.17) * (1 + nodes(second)[..., -1])
    return [np.maximum(0, 1 - ((radius - 0.3) / 0.2) ** 2), boxes]


def gaussian_bridge(axes, t, sigma, start, end):
    (m0, s0), (m1, s1) = start, end
    cross = (np.sqrt(sigma**4 + 4 * s0**2 * s1**2) - sigma**2) / 2
    variance = (1 - t) ** 2 * s0**2 + t**2 * s1**2 + t * (1 - t) * (2 * cross + sigma**2)
    return gaussian(axes, (1 - t) * np.array(m0) + t * np.array(m1), np.sqrt(variance))


SIGMA, RATE, MEAN = np.array([0.3, 0.2]), np.array([1.5, 0.4]), np.array([0.2, 0.9])
UNEVEN = [[line(44, power=1.3), line(40)], [line(48, -0.1), line(42, 0.2, 1.1, 0.9)]]


def reverting():
    return tb.OrnsteinUhlenbeck(2, rate=RATE, sigma=SIGMA, mean=MEAN)


@pytest.fixture(scope="module")
def fitted():
    return tb.SinkhornBridge(reverting(), tolerance=1e-6).fit(snapshots(UNEVEN, shapes(*UNEVEN)))


@pytest.mark.parametrize("spread", [1.0, 30.0, 3000.0])
def test_sums_keep_every_tail(spread):
    random = np.random.default_rng(0)
    a, b = ([spread * np.sort(random.random(n)) for n in own] for own in ((9, 14, 5), (12, 7, 6)))
    values = 2000 * random.standard_normal((12, 7, 6))
    values[random.random(values.shape) < 0.5] = values[3] = values[:, 2] = -np.inf
    kernel = SeparableKernel(*([torch.tensor(axis) for axis in own] for own in (a, b)))
    expected = summed([-((x[:, None] - y) ** 2) / 2 for x, y in zip(a, b)], values)
    np.testing.assert_allclose(kernel.log_sums(torch.tensor(values)), expected, 1e-12, 1e-9)


def test_unlike_uneven_grids_with_zeros_under_a_system_that_differs_by_axis(fitted):
    query = [line(31, -0.2, 1.2), line(57, -0.1, 1.3, 1.2)]
    expected = plain(UNEVEN, shapes(*UNEVEN), 0.3, query, SIGMA, RATE, MEAN)
    assert distance(fitted.density([0.3], query)[0], expected, query) < 1e-4
    assert distance(fitted.log_density(0.3, nodes(query)).exp(), expected, query) < 1e-4
    matrices = tb.LinearSystem(np.diag(-RATE), np.diag(SIGMA), offset=RATE * MEAN)
    model = tb.SinkhornBridge(matrices).fit(snapshots(UNEVEN, shapes(*UNEVEN)))
    assert distance(model.density([0.3], query)[0], expected, query) < 2e-3


@pytest.mark.parametrize("sizes", [(90,), (14, 13, 12)])
def test_one_axis_and_three(sizes):
    axes = [line(n) for n in sizes]
    densities = shapes(axes, axes)
    system = tb.Brownian(len(sizes), 0.25)
    model = tb.SinkhornBridge(system).fit(snapshots([axes] * 2, densities))
    expected = plain([axes] * 2, densities, 0.5, axes, 0.25)
    assert distance(model.density([0.5], axes)[0], expected, axes) < 2e-3


def test_light_tails_at_small_noise_through_three_snapshots():
    axes = [line(128)] * 2
    ends = [((0.25, 0.3), 0.02), ((0.7, 0.6), 0.05), ((0.4, 0.75), 0.03)]
    data = tb.Snapshots.from_grid([0, 1, 2], axes, np.stack([gaussian(axes, *x) for x in ends]))
    found = tb.SinkhornBridge(tb.Brownian(2, 0.01)).fit(data).density([0.5, 1.5], axes)
    for j in range(2):
        assert distance(found[j], gaussian_bridge(axes, 0.5, 0.01, *ends[j : j + 2]), axes) < 3e-3


def test_on_and_near_a_snapshot_the_mass_is_kept():
    axes = [line(64)] * 2
    ends = [((0.35, 0.4), 0.07), ((0.65, 0.55), 0.08)]
    data = snapshots([axes] * 2, [gaussian(axes, *x) for x in ends])
    times = [0, 1e-9, 1e-3, 0.02, 0.98, 1 - 1e-4, 1]
    found = tb.SinkhornBridge(tb.Brownian(2, 0.05)).fit(data).density(times, axes)
    for t, values in zip(times, found.numpy()):
        assert (values * volumes(axes)).sum() == pytest.approx(1, abs=2e-3)
        assert distance(values, gaussian_bridge(axes, t, 0.05, *ends), axes) < 0.01


def test_a_snapshot_keeps_its_empty_cells_on_any_grid(fitted):
    axes = UNEVEN[1]
    boxes = shapes(*UNEVEN)[1]
    boxes /= (boxes * volumes(axes)).sum()
    assert distance(fitted.density([1], axes)[0], boxes, axes) < 1e-12
    finer = [line(301, -0.3, 1.3)] * 2
    values = fitted.density([1], finer)[0].numpy()
    assert (values * volumes(finer)).sum() == pytest.approx(1)
    assert values.max() <= boxes.max() + 1e-9
    assert not values[np.abs(finer[0] - 0.5) < 0.1].any()


@pytest.mark.parametrize("sizes", [(72, 70), (17, 18, 19)])
def test_paths_have_the_plan_s_joint_law(sizes):
    axes = [line(n) for n in sizes]
    first = gaussian(axes, 0.4, 0.12) * np.exp(9 * np.prod(nodes(axes)[..., :2] - 0.4, -1))
    second = gaussian(axes, 0.55, 0.2) * np.exp(-15 * np.prod(nodes(axes)[..., -2:] - 0.5, -1))
    data = snapshots([axes] * 2, [first, second])
    model = tb.SinkhornBridge(tb.Brownian(len(sizes), 0.2)).fit(data)
    start, end = model.sample([0, 1], 40_000, generator=torch.Generator().manual_seed(0))
    x = data.points[0]
    mass = data.weights[1]
    torch.testing.assert_close(end.mT @ end / len(end), x.mT * mass @ x, atol=4e-3, rtol=0)
    moves = 0.2 * model.control(0.0, start)
    torch.testing.assert_close(
        *(torch.cat([start, own], 1).mT.cov()[: len(sizes)] for own in (end - start, moves)),
        atol=5e-4,
        rtol=0,
    )


def test_groups_and_saved_models(fitted, tmp_path):
    query = UNEVEN[0]
    fitted.save(tmp_path / "model.pt")
    assert torch.equal(
        *(m.density([0, 0.4], query) for m in (fitted, tb.load(tmp_path / "model.pt")))
    )
    one = snapshots(UNEVEN, shapes(*UNEVEN))
    both = tb.Snapshots(
        [0, 1],
        [torch.cat([x, x + 0.013]) for x in one.points],
        [torch.cat([3 * mass, mass]) for mass in one.weights],
        groups=[["a"] * len(x) + ["b"] * len(x) for x in one.points],
    )
    model = tb.SinkhornBridge(reverting(), tolerance=1e-6).fit(both)
    a, b = (model.for_group(name).density([0, 0.4], query) for name in "ab")
    torch.testing.assert_close(a, fitted.density([0, 0.4], query), atol=1e-4, rtol=0)
    torch.testing.assert_close(model.density([0, 0.4], query), 0.75 * a + 0.25 * b)


@pytest.mark.parametrize("in_basis", [False, True])
def test_coupled_axes_are_not_taken_for_a_product(in_basis):
    axes = [line(34)] * 2
    data = snapshots([axes] * 2, [gaussian(axes, 0.4, 0.08), gaussian(axes, 0.6, 0.08)])
    system = tb.LinearSystem(np.array([[0, 1.0], [-1, 0]]), 0.3 * np.eye(2))
    if in_basis:
        system = tb.Brownian(2, [0.4, 0.2]).in_basis(tb.bases.Cosine((2,)))
    model = tb.SinkhornBridge(system).fit(data)
    found = model.density([0.5], axes, generator=torch.Generator().manual_seed(0))[0]
    expected = tb.GaussianBridge(system).fit(data).log_density(0.5, nodes(axes)).exp()
    # Under a basis the density may be a histogram.
    assert distance(found, expected.numpy(), axes) < (0.04 if in_basis else 0.01)
    assert distance(found, gaussian_bridge(axes, 0.5, 0.3, (0.4, 0.08), (0.6, 0.08)), axes) > 0.1


def test_interpolate_keeps_a_whole_grid():
    axes = [line(110)] * 2
    ends = [((0.35, 0.4), 0.07), ((0.65, 0.55), 0.08)]
    data = snapshots([axes] * 2, [gaussian(axes, *x) for x in ends])
    found = tb.interpolate(data, system=tb.Brownian(2, 0.1)).density([0.5], axes)[0]
    assert distance(found, gaussian_bridge(axes, 0.5, 0.1, *ends), axes) < 2e-3


def test_a_narrow_bridge_does_not_alias_on_a_grid_of_another_size():
    axes = [torch.linspace(-3, 3, side, dtype=torch.float64) for side in (48, 40)]
    nodes = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    means = torch.tensor([[-1.0, 0.5], [1.0, -0.5]], dtype=torch.float64)
    values = (-(nodes - means[:, None, None]).square().sum(-1) / 0.4).exp()
    system = tb.Brownian(2, 0.05)
    model = tb.SinkhornBridge(system).fit(tb.Snapshots.from_grid([0, 1], axes, values))
    covariance = 0.2 * torch.eye(2, dtype=torch.float64)
    exact = tb.GaussianBridge.from_moments(system, means[0], covariance, means[1], covariance)
    ts = torch.linspace(0.05, 0.95, 10)
    asked = [torch.linspace(-3, 3, 64)] * 2
    errors = (model.density(ts, asked) - exact.density(ts, asked)).abs().sum((1, 2)) * (6 / 63) ** 2
    assert errors.max() < 0.15
