"""Under a system in a basis, `DiffusionBridge` and `generate` agree with the dense system."""

import math

import pytest
import torch
import torchsde
from fields import FIELDS, heat
from gaussian_targets import Exact
from helpers import F64
from torch import nn
from training_helpers import same_weights, trainer

import torchbridge as tb


def seeded():
    return torch.Generator().manual_seed(0)


def white(rows, size):
    """Return rows whose mean is exactly 0, and whose covariance is exactly `I`."""
    z = torch.randn(rows // 2, size, dtype=F64)
    z = z @ torch.linalg.inv(torch.linalg.cholesky(z.T @ z / len(z))).T
    return torch.cat([z, -z])


def error(x, mean, covariance):
    """Return the worst error of a mean or a spread, in any direction, over that spread."""
    z = torch.linalg.solve(torch.linalg.cholesky(covariance), (x.flatten(1) - mean).T)
    spreads = torch.linalg.eigvalsh(z.cov()).sqrt()
    return max(float(z.mean(1).abs().max()), float((spreads - 1).abs().max()))


class Case:
    """Fits positions of `source + 1.5 + N(0, covariance)`, shaped like the system's own noise.

    The standardised ends are then standard normal, so `Exact()` is their exact network.
    """

    def __init__(self, system, dense, source=True, shape=None):
        torch.manual_seed(0)
        self.size = size = system.copies
        self.dense = dense
        shape = shape or system.basis.shape
        self.covariance = 0.7**2 * dense.transition(0.0, 1.0).covariance[:size, :size]
        target = 1.5 + white(400, size) @ torch.linalg.cholesky(self.covariance).T
        data = {"target": target}
        self.source = None
        self.mean = torch.full((size,), 1.5, dtype=F64)
        if source:
            data["source"] = torch.randn_like(target)
            data["target"] = target + data["source"]
            self.source = data["source"][0].reshape(shape)
            self.mean = self.mean + data["source"][0]
        self.data = {name: x.reshape(-1, *shape) for name, x in data.items()}
        self.model = tb.DiffusionBridge(system, Exact().double(), 2, seed=0).fit(self.data)

    def moments(self, t):
        """Return the mean and the covariance of the state, from the dense transitions alone."""
        before, after = self.dense.transition(0.0, t), self.dense.transition(t, 1.0)
        whole = self.dense.transition(0.0, 1.0)
        gain = before.covariance @ after.matrix.T @ whole.covariance.inverse()
        x0 = self.source.flatten()
        mean = before.matrix @ x0 + gain @ (self.mean - whole.matrix @ x0)
        return mean, before.covariance + gain @ (self.covariance - whole.covariance) @ gain.T

    def drift(self, t, x):
        """Return the dense drift towards the expected end."""
        before, after = self.dense.transition(0.0, t), self.dense.transition(t, 1.0)
        whole = self.dense.transition(0.0, 1.0)
        gain = before.covariance @ after.matrix.T @ whole.covariance.inverse()
        mean, covariance = self.moments(t)
        end = self.mean + (x - mean) @ covariance.inverse() @ gain @ self.covariance
        pull = (end - x @ after.matrix.T) @ after.covariance.inverse() @ after.matrix
        g = self.dense.g(t, x)[0]
        return self.dense.f(t, x) + pull @ g @ g.T


@pytest.mark.parametrize("source", [False, True])
@pytest.mark.parametrize("name", ["plate", "wind", "graph", "wave"])
def test_samples_densities_and_paths_have_the_targets_law(name, source):
    case = Case(*FIELDS[name](), source)
    drawn = case.model.generate(case.source, n=4000, generator=seeded())
    assert error(drawn, case.mean, case.covariance) < 0.08
    true = torch.distributions.MultivariateNormal(case.mean, case.covariance)
    found = case.model.log_density(drawn[:5], case.source, steps=6)
    assert torch.allclose(found, true.log_prob(drawn[:5].flatten(1)), atol=0.02)
    sde = case.model.sde(case.source)
    with torch.no_grad():
        paths = tb.sdeint(sde, sde.start(4000), [0.0, 1.0], dt=0.5, generator=seeded())
    assert error(paths[-1, :, : case.size], case.mean, case.covariance) < 0.08


@pytest.mark.parametrize("name", ["plate", "wind", "graph"])
def test_the_sde_is_that_of_the_dense_system(name):
    case = Case(*FIELDS[name]())
    sde = case.model.sde(case.source)
    x = torch.randn(3, case.size, dtype=F64)
    with torch.no_grad():
        for t in (0.2, 0.8):
            true = case.drift(t, x)
            assert (sde.f(t, x) - true).norm() < 1e-4 * true.norm()
            assert torch.allclose(sde.h(t, x), case.dense.f(t, x))
            assert torch.allclose(sde.g_prod(t, x, x), case.dense.g_prod(t, x, x))
        paths = tb.sdeint(sde, sde.start(4000), [0.0, 0.6, 1.0], dt=0.25, generator=seeded())
    assert torch.allclose(paths[0, 0], case.source.flatten())
    assert error(paths[1], *case.moments(0.6)) < 0.08


def test_torchsde_solves_the_sde():
    case = Case(*FIELDS["wind"]())
    sde = case.model.sde(case.source)
    with torch.no_grad():
        paths = torchsde.sdeint(sde, sde.start(3000), [0.0, 0.5], dt=0.02, method="srk")
    assert error(paths[-1], *case.moments(0.5)) < 0.1


def test_a_system_about_its_start_keeps_the_source_at_rest():
    basis = tb.bases.Cosine(4)
    data = {"source": torch.randn(50, 4, dtype=F64), "target": torch.randn(50, 4, dtype=F64)}
    system = tb.schedules.goub(4)
    plain, modal = (
        tb.DiffusionBridge(own, Exact().double(), 1, seed=0).fit(data).sde(data["source"][:3])
        for own in (system, system.in_basis(basis))
    )
    x = torch.randn(3, 4, dtype=F64)
    assert torch.allclose(modal.f(0.4, x), plain.f(0.4, x))


class Watching(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        self.seen = t, x
        return self.weight * x


def test_the_network_sees_pixels():
    images = torch.zeros(64, 1, 4, 6)
    images[:, 0, 1, 2] = torch.tensor([-1.0, 1.0]).repeat(32)
    network = Watching()
    tb.DiffusionBridge(tb.Heat(tb.bases.Cosine((4, 6)), 0.1), network, 1).fit({"target": images})
    t, x = network.seen
    assert (x[t > 0.8].flatten(1).abs().argmax(1) == 8).all()


@pytest.mark.parametrize("channels", [1, 2])
def test_images_train_distil_and_load_without_a_dense_matrix(channels, tmp_path, monkeypatch):
    monkeypatch.delattr("torchbridge.systems.in_basis.Dense")
    basis = tb.bases.Fourier((8, 6))
    system = tb.Heat(basis, velocity=[1.0, 0.5])
    if channels > 1:
        rates = basis.eigenvalues.expand(channels, 8, 6)
        system = tb.OrnsteinUhlenbeck(rates.shape, rates).in_basis(basis)
    images = torch.randn(16, channels, 8, 6)
    data = {"target": images, "source": images.roll(1, 2), "condition": torch.arange(16) % 2}
    model = tb.DiffusionBridge(system, {"width": 8, "depth": 1}, 2, 4, seed=0).fit(data)
    for own in (model, model.distil(data, steps=1)):
        own.save(tmp_path / "model.pt")
        drawn, again = (
            each.generate(images[:2], 1, evaluations=2, guidance=2.0, generator=seeded())
            for each in (own, tb.load(tmp_path / "model.pt"))
        )
        assert drawn.shape == (2, channels, 8, 6)
        assert torch.equal(drawn, again)
    with pytest.raises(ValueError, match="no other size"):
        model.generate(torch.randn(2, channels, 16, 12), 1)


@pytest.mark.parametrize("name", ["graph", "wind"])
def test_a_stopped_run_resumes_exactly(name, tmp_path):
    shape = FIELDS[name]()[0].basis.shape
    data = tb.PairsDataModule({"target": torch.randn(32, *shape)}, 0.25)
    whole, stopped, resumed = (
        tb.DiffusionBridge(FIELDS[name]()[0], steps=4, batch_size=8, seed=0) for _ in range(3)
    )
    trainer(tmp_path).fit(whole, data)
    run = trainer(tmp_path, max_steps=2)
    run.fit(stopped, data)
    run.save_checkpoint(tmp_path / "half.ckpt")
    trainer(tmp_path).fit(resumed, data, ckpt_path=tmp_path / "half.ckpt")
    assert same_weights(whole, resumed)
    assert torch.equal(*(each.generate(n=2, generator=seeded()) for each in (whole, resumed)))


def test_coefficients_that_vary_in_time_need_no_dense_matrix(monkeypatch):
    monkeypatch.delattr("torchbridge.systems.in_basis.Dense")
    system = tb.LinearSystem(lambda t: -t * torch.ones(1, 1, dtype=F64), [[1.0]], copies=4)
    model = tb.DiffusionBridge(system.in_basis(tb.bases.Cosine(4)), Exact(), 1)
    assert model.fit({"target": white(100, 4)}).generate(n=3).isfinite().all()


@pytest.mark.parametrize("shape", [(3, 4, 6), (1, 6, 4), (1, 8, 12), (2, 12)])
def test_other_shapes_are_refused(shape):
    model = tb.DiffusionBridge(tb.Heat(tb.bases.Cosine((4, 6))), steps=1)
    with pytest.raises(ValueError, match=r"in a basis of the shape \(4, 6\)"):
        model.fit({"target": torch.randn(8, *shape)})


def test_crops_and_periods_are_refused():
    model = tb.DiffusionBridge(tb.Heat(tb.bases.Cosine((4, 6))), steps=1, crop=2)
    with pytest.raises(ValueError, match="whole images"):
        model.fit({"target": torch.randn(8, 1, 4, 6)})
    angles = tb.Snapshots([0, 1], list(torch.rand(2, 20, 3)), periods={0: 2 * math.pi})
    with pytest.raises(ValueError, match="no periods"):
        tb.DiffusionBridge(tb.Heat(tb.bases.Cosine(3)), steps=1).fit(angles)


def test_only_unequal_features_get_a_warning(recwarn):
    system = heat("cosine", (8,))[0]
    smooth = system.basis.from_modes(torch.randn(200, 8) * 0.2 ** torch.arange(8))
    tb.DiffusionBridge(system, steps=1).fit({"target": smooth})
    assert not recwarn.list
    with pytest.warns(UserWarning, match="Rescale them"):
        tb.DiffusionBridge(system, steps=1).fit({"target": smooth * 0.2 ** torch.arange(8)})


@pytest.mark.parametrize("name", ["plate", "wind", "wave"])
def test_generate_follows_the_dense_probability_flow(name):
    system, dense = FIELDS[name]()
    x0 = torch.randn(5, system.state_dim, dtype=F64)
    mixing = torch.randn(system.state_dim, system.copies, dtype=F64) / system.state_dim

    def predict(t, x):
        return (x @ mixing).tanh() + t[:, None]

    # The two space their steps apart, so they meet only as the steps shrink.
    ours, theirs = (
        tb.generate(own, predict, x0, 150, "ode", t0=0.3, t1=1.2) for own in (system, dense)
    )
    assert (ours - theirs).abs().max() < 0.01


@pytest.mark.parametrize("method", ["bridge", "ode"])
def test_generate_gives_the_law_of_an_exact_predictor(method):
    torch.manual_seed(0)
    system, dense = FIELDS["wind"]()
    whole = dense.transition(0.0, 1.0)
    mean = torch.randn(12, dtype=F64)
    covariance = 0.6 * torch.eye(12, dtype=F64) + 0.1

    def predict(t, x):
        if not t[0]:
            return mean.reshape(4, 3).expand_as(x)
        before, after = dense.transition(0.0, t[0]), dense.transition(t[0], 1.0)
        gain = before.covariance @ after.matrix.T @ whole.covariance.inverse()
        start = before.matrix - gain @ whole.matrix
        bridge = before.covariance - gain @ whole.covariance @ gain.T
        total = start @ start.T + bridge + gain @ covariance @ gain.T
        end = mean + (x.flatten(1) - gain @ mean) @ total.inverse() @ gain @ covariance
        return end.reshape(x.shape)

    x0 = torch.randn(6000, 4, 3, dtype=F64)
    drawn = tb.generate(system, predict, x0, 60, method, generator=seeded())
    assert drawn.shape == x0.shape
    assert error(drawn, mean, covariance) < 0.08


def test_slow_modes_of_rough_data_are_not_drawn_far_too_wide():
    basis = tb.bases.Cosine(6)
    source = torch.randn(2000, 6)
    pairs = {"source": source, "target": source.roll(1, 1) + 0.4 * torch.randn(2000, 6)}
    model = tb.DiffusionBridge(tb.Heat(basis, 10.0), steps=600, batch_size=128, averaging=0.9)
    errors = model.fit(pairs).generate(source[:500]) - source[:500].roll(1, 1)
    assert basis.to_modes(errors).std(0).max() < 1


def test_unlike_copies_refuse_transposed_images():
    system = tb.LinearSystem(-torch.rand(1, 4, 8, 1, 1), [[1.0]])
    with pytest.raises(ValueError, match="does not fit the system"):
        tb.DiffusionBridge(system, steps=2).fit({"target": torch.randn(8, 1, 8, 4)})
