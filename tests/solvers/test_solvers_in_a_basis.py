"""Each solver under a system in a basis, against the same solver under the dense system."""

import pytest
import torch
from fields import FIELDS
from helpers import F64
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge._random import seeded

TIMES = [0.5, 1.25, 2.0]
TOLERANCE = 1e-6
NAMES = ["plate", "wind", "graph", "wave"]


def snapshots(width, size=6, **named):
    generator = seeded(0)
    ramp = torch.linspace(-1, 1, width, dtype=F64)
    points = [
        k * ramp + 0.4 * torch.randn(size, width, dtype=F64, generator=generator) for k in range(3)
    ]
    return tb.Snapshots(TIMES, points, **named)


def both(solver, name, size=6, **named):
    system, dense = FIELDS[name]()
    data = snapshots(system.state_dim, size, **named)
    return solver(system).fit(data), solver(dense).fit(data), data


def sinkhorn(system):
    return tb.SinkhornBridge(system, tolerance=TOLERANCE)


def assert_close(found, wanted, tolerance=1e-8):
    torch.testing.assert_close(found.reshape(wanted.shape), wanted, atol=tolerance, rtol=tolerance)


def assert_same_moments(found, wanted, tolerance):
    found, wanted = found.flatten(2), wanted.flatten(2)
    assert_close(found.mean(1), wanted.mean(1), tolerance)
    for ours, theirs in zip(found, wanted):
        assert_close(ours.T.cov(), theirs.T.cov(), tolerance)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("solver", "size", "error"), [(sinkhorn, 6, 10 * TOLERANCE), (tb.GaussianBridge, 40, 1e-9)]
)
def test_densities_and_controls_are_those_of_the_dense_system(solver, size, error, name):
    ours, theirs, _ = both(solver, name, size)
    x = theirs.sample([0.9], 4, generator=seeded(1))[0]
    for t in (0.9, torch.tensor([0.7, 1.0, 1.5, 1.9], dtype=F64)):
        for method in ("log_density", "score", "control"):
            assert_close(getattr(ours, method)(t, x), getattr(theirs, method)(t, x), error)
    assert_close(ours.f(0.9, x), theirs.f(0.9, x), error)
    # The last control is taken just before the end, while the wind still moves the basis.
    assert_close(ours.f(2.0, x), theirs.f(2.0, x), 1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_plans_and_paths_are_those_of_the_dense_system(name):
    ours, theirs, data = both(sinkhorn, name)
    assert_close(ours.plan(0.5, 2.0), theirs.plan(0.5, 2.0), TOLERANCE)
    x = theirs.sample([0.9], 1, generator=seeded(1))[0].expand(8000, -1)
    for draw in (
        lambda model: model.sample([1.6, 0.8], 8000, generator=seeded(2)),
        lambda model: model.sample([1.4], 8000, rows=[data.names[1][2]], generator=seeded(2)),
        lambda model: model.push(x, [0.9, 1.1, 1.7], generator=seeded(2)),
        lambda model: model.pull(x, [0.9, 0.7], generator=seeded(2)),
    ):
        assert_same_moments(draw(ours), draw(theirs), 0.05)
    ends = ours.sample([2.0], 20, generator=seeded(3))[0].flatten(1)
    assert (ends[:, None] - data.points[2]).norm(dim=-1).amin(1).max() < 1e-12


def test_positions_alone_are_coupled_as_under_the_dense_system():
    system, dense = FIELDS["wave"]()
    data = tb.Snapshots(TIMES[:2], snapshots(6).points[:2])
    plans = [sinkhorn(own).fit(data).plan(0.5, 1.25) for own in (system, dense)]
    assert_close(*plans, TOLERANCE)


def test_fates_of_a_solver_without_plans_are_those_of_the_dense_system():
    labels = [list("aabbcc" * 5)] * 3
    ours, theirs, _ = both(tb.GaussianBridge, "wind", 30, labels=labels)
    assert abs(ours.fates(0.5, 2.0) - theirs.fates(0.5, 2.0)).to_numpy().max() < 1e-4


def test_a_forecast_starts_from_the_given_fields():
    ours, _, data = both(sinkhorn, "wind", 30)
    with pytest.warns(UserWarning, match="Forecast"):
        paths = ours.forecast([2.0, 2.5], x=data.points[2], generator=seeded(0))
    assert_close(paths[0], data.points[2])
    assert "carried by the system's velocity" in ours.report["forecast"]["chosen"]


class Recorder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        return self.gain * x


TRAINED = {
    "mixture": lambda system: tb.MixtureBridge(system, steps=20),
    "neural": lambda system: tb.NeuralBridge(system, steps=100, width=32, depth=2, backward=True),
}


@pytest.mark.parametrize("kind", TRAINED)
def test_a_trained_solver_follows_the_wind_and_is_stored(kind, tmp_path):
    system, dense = FIELDS["wind"]()
    data = snapshots(12, 300)
    model = TRAINED[kind](system).fit(data, generator=seeded(0))
    ts = [0.9, 1.25, 1.6]
    paths = model.sample(ts, 1000, generator=seeded(1))
    exact = tb.GaussianBridge(dense).fit(data)
    assert_close(paths.mean(1), exact.mean(torch.tensor(ts, dtype=F64)), 0.12)
    model.save(tmp_path / "model.pt")
    assert torch.equal(tb.load(tmp_path / "model.pt").sample(ts, 1000, generator=seeded(1)), paths)


def test_a_loader_s_pairs_reach_their_ends():
    system, _ = FIELDS["wind"]()
    x0, _, x1 = (x.float() for x in snapshots(12, 256).points)
    model = tb.NeuralBridge(system, steps=200, width=32, depth=2, lr=1e-2, coupling="paired")
    trainer = Trainer(max_steps=200, barebones=True)
    trainer.fit(model, DataLoader(TensorDataset(x0, x1), batch_size=128))
    ends = model.push(x0, [0.0, 1.0], generator=seeded(1))[1]
    assert_close(ends.mean(0), x1.mean(0), 0.15)


def test_a_user_s_network_is_given_fields():
    system, _ = FIELDS["plate"]()
    model = tb.NeuralBridge(system, network=Recorder(), steps=2).fit(snapshots(12, 30))
    drift = model.fields[0]
    modes = torch.eye(12)[:1]
    seen = []
    drift.average.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1]))
    drift.predict(torch.zeros(1), modes, None)
    assert_close(seen[0], torch.full((1, 3, 4), 12**-0.5), 1e-6)


def test_a_changed_velocity_is_noticed():
    ours, _, _ = both(sinkhorn, "wind")
    ours.system.velocity.mul_(2)
    with pytest.raises(ValueError, match="have changed"):
        ours.sample([1.0])


def test_part_of_a_field_is_refused():
    with pytest.raises(ValueError, match="whole fields"):
        tb.SinkhornBridge(FIELDS["plate"]()[0]).fit(snapshots(5))


def test_interpolate_takes_fields_too_large_for_a_dense_matrix():
    generator = seeded(0)
    data = tb.Snapshots([0, 1], [torch.randn(8, 96, 96, generator=generator) for _ in range(2)])
    model = tb.interpolate(data, system=tb.Heat(tb.bases.Cosine((96, 96))), method="sinkhorn")
    paths = model.sample([0.5, 1.0], 4, generator=generator)
    assert paths.shape == (2, 4, 96, 96)
    assert (paths[1, :, None] - data.points[1]).flatten(2).abs().amax(2).amin(1).max() < 1e-5


def test_a_plan_gives_no_gradient_to_the_velocity():
    velocity = torch.nn.Parameter(torch.ones(1))
    data = snapshots(5)
    model = tb.SinkhornBridge(tb.Heat(tb.bases.Fourier(5), velocity=velocity)).fit(data)
    assert not model.control(0.9, data.points[0]).requires_grad


def test_a_fit_is_refused_beside_another_basis():
    saved, other = (
        tb.GaussianBridge(tb.Heat(basis(5))) for basis in (tb.bases.Cosine, tb.bases.Fourier)
    )
    with pytest.raises(ValueError, match="has the basis Cosine"):
        other.load_state_dict(saved.fit(snapshots(5, 20)).state_dict())


def test_loading_leaves_a_shared_graph_alone():
    ring = torch.eye(5).roll(1, 0)
    basis = tb.bases.Graph(ring + ring.T)
    before = basis.vectors.clone()
    saved, _, _ = both(tb.GaussianBridge, "graph", 20)
    model = tb.GaussianBridge(tb.Heat(basis))
    model.load_state_dict(saved.state_dict())
    assert torch.equal(basis.vectors, before)
    assert_close(model.mean(0.9), saved.mean(0.9))
