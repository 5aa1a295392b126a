"""`DiffusionBridge` with an exact network, under systems that make its numerics hard."""

import pytest
import torch
import torchsde
from gaussian_targets import Exact, Problem, correlated

import torchbridge as tb
from torchbridge.diffusion.distilling import Distilling


def dense_system():
    A = [[0.5, 1, 0], [-1, 0, 1], [0.3, -0.7, -0.4]]
    return tb.LinearSystem(A, [[0.0], [0.2], [1.0]])


FULL_STATES = {
    "langevin": (lambda: tb.Langevin(1), 2),
    "fourth order": (lambda: tb.IntegratorChain(1, 4), 4),
    "rates": (lambda: tb.OrnsteinUhlenbeck(5, torch.logspace(0, 4, 5)), 5),
    "dense": (dense_system, 3),
}


@pytest.mark.parametrize("name", FULL_STATES)
def test_standard_normal_ends_are_right_in_any_number_of_evaluations(name):
    build, size = FULL_STATES[name]
    problem = Problem(build(), (size,), steps=1)
    for evaluations, noise in ((3, 1.0), (20, 1.0), (20, 0.4), (20, 0.0)):
        drawn = problem.model.generate(n=8000, evaluations=evaluations, noise=noise)
        assert problem.error(drawn) < 0.05
    assert problem.density_error(problem.model) < 1e-3


@pytest.mark.parametrize(
    ("name", "source"),
    [("langevin", True), ("fourth order", False), ("rates", False), ("dense", True)],
)
def test_correlated_ends_are_right(name, source):
    build, size = FULL_STATES[name]
    problem = Problem(build(), (size,), correlated(size), source=source)
    for noise in (0.0, 1.0):
        drawn = problem.model.generate(problem.source, n=4096, evaluations=50, noise=noise)
        assert problem.error(drawn) < 0.06
    assert problem.density_error(problem.model) < 0.04
    sde = problem.model.sde(problem.source)
    with torch.no_grad():
        assert problem.error(tb.sdeint(sde, sde.start(4000), [0, 0.5, 1], dt=0.5)[-1]) < 0.07


def test_the_teachers_flow_ends_in_the_right_law():
    problem = Problem(tb.IntegratorChain(1, 3), (3,), correlated(3))
    student = problem.model.distil()
    given = student.predictor.conditioning_of(
        Distilling(student).checked({"target": torch.zeros(8000, 3)})
    )
    states = Distilling(student)._trajectories(given, 0.0).states
    assert problem.error(given.in_data_units(states[:, -1])) < 0.05


def test_too_few_evaluations_and_levels_that_skip_a_value_get_warnings():
    problem = Problem(tb.IntegratorChain(1, 4), (4,), correlated(4, 0.9))
    with pytest.warns(tb.PrecisionWarning, match="pass evaluations="):
        problem.model.generate(n=100, evaluations=8)
    narrow = Problem(tb.Langevin(1), (2,), scale=1e-4, steps=1).model
    with pytest.warns(tb.PrecisionWarning, match="between two of the levels"):
        narrow.generate(n=2)
    with pytest.warns(tb.PrecisionWarning, match="between two of the levels"):
        narrow.log_density(torch.zeros(1, 2))


@pytest.mark.parametrize(("order", "scale"), [(1, 0.01), (1, 100.0), (3, 13.0), (4, 1.0)])
def test_the_sde_from_a_source_follows_the_bridges_or_warns(order, scale):
    system = tb.IntegratorChain(1, order)
    problem = Problem(system, (1,), scale=scale, source=True, steps=1)
    sde = problem.model.sde(problem.source)
    start = sde.start(6000)
    with torch.no_grad():
        paths = tb.sdeint(sde, start, [0.0, 0.5, 1.0], dt=0.02)
    assert problem.error(paths[-1]) < 0.05

    ends = problem.source + problem.centre + problem.unit * torch.randn(6000, 1)
    observe = torch.eye(order, dtype=torch.float64)[:1]
    middle = tb.Bridge(system, start.double(), ends, observe=observe).sample([0.5])[0]
    assert ((paths[1].mean(0) - middle.mean(0)) / middle.std(0)).abs().max() < 0.07
    assert (paths[1].std(0) / middle.std(0) - 1).abs().max() < 0.05

    with torch.no_grad(), pytest.warns(tb.PrecisionWarning, match="tb.sdeint takes exact steps"):
        torchsde.sdeint(sde, start[:2], [0.0, 1.0], dt=0.05)


def test_exact_steps_keep_the_sdes_dependence_on_its_start():
    problem = Problem(tb.IntegratorChain(1, 3), (1,), steps=1)
    sde = problem.model.sde()
    start = sde.start(6000)
    with torch.no_grad():
        exact = tb.sdeint(sde, start, [0.0, 0.3], dt=0.005)[-1]
        solved = torchsde.sdeint(sde, start, [0.0, 0.3], dt=0.005)[-1]
    joint = [torch.cat([start, x], 1).T.corrcoef() for x in (exact, solved)]
    assert (joint[0] - joint[1]).abs().max() < 0.05


def test_torchsde_solves_the_sde_of_a_large_image():
    images = torch.randn(4, 3, 8, 8)
    model = tb.DiffusionBridge(tb.Langevin(1), Exact(), steps=1)
    sde = model.fit({"source": images, "target": -images}).sde(torch.zeros(1, 3, 256, 256))
    with torch.no_grad():
        paths = torchsde.sdeint(sde, sde.start(), [0.0, 1.0], dt=0.5, method="srk")
    assert paths.shape == (2, 1, 2 * 3 * 256 * 256)
