"""With the exact network, any mix of system, source, condition and shape gives the right law."""

import tempfile
from pathlib import Path

import torch
from fields import heat, wave
from gaussian_targets import Problem, correlated
from helpers import varying
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchbridge as tb

# Each system comes with the shapes of target that it takes.
SYSTEMS = {
    "brownian": (lambda: tb.Brownian(4, 0.5), [(4,), (2, 2), (1, 2, 2)]),
    "positions": (lambda: tb.Langevin(1, friction=0.5), [(1,), (1, 1, 3)]),
    "third order": (lambda: tb.IntegratorChain(2, 3), [(2,)]),
    "full states": (lambda: tb.Langevin(2), [(4,)]),
    "rates": (lambda: tb.OrnsteinUhlenbeck(3, torch.tensor([0.1, 5.0, 200.0])), [(3,)]),
    "varying": (lambda: varying().tabulated(), [(2,)]),
    "published": (lambda: tb.schedules.goub(2), [(2,)]),
    "graph": (lambda: heat("graph", None)[0], [(5,)]),
    "wind": (lambda: heat("fourier", (1, 3), velocity=[0.0, 1.3])[0], [(3,), (1, 3), (1, 1, 3)]),
    "wave": (lambda: wave((2,))[0], [(2,), (4,)]),
}


@st.composite
def mixes(draw):
    name = draw(st.sampled_from(sorted(SYSTEMS)))
    return {
        "name": name,
        "shape": draw(st.sampled_from(SYSTEMS[name][1])),
        "source": draw(st.booleans()),
        "guidance": draw(st.sampled_from([None, 1.0, 2.0])),
        "dtype": draw(st.sampled_from([torch.float32, torch.float64])),
        "scale": draw(st.sampled_from([0.3, 1.0, 10.0])),
        "noise": draw(st.sampled_from([0.0, 0.5, 1.0])),
    }


def seeded():
    return torch.Generator().manual_seed(0)


def mix_of(*values):
    return dict(zip(("name", "shape", "source", "guidance", "dtype", "scale", "noise"), values))


@example(mix_of("wind", (1, 1, 3), True, 2.0, torch.float32, 1.0, 1.0))
@example(mix_of("graph", (5,), False, 1.0, torch.float64, 0.3, 0.0))
@example(mix_of("wave", (2,), True, None, torch.float32, 10.0, 0.5))
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(mixes())
def test_the_law_is_right_and_survives_saving(mix):
    torch.manual_seed(0)
    shape, guidance = mix["shape"], mix["guidance"]
    condition = None if guidance is None else 1
    problem = Problem(
        SYSTEMS[mix["name"]][0](),
        shape,
        correlated(torch.Size(shape).numel(), 0.5),
        mix["scale"],
        mix["source"],
        None if condition is None else 0.4,
        mix["dtype"],
    )
    with tempfile.TemporaryDirectory() as folder:
        problem.model.save(Path(folder) / "model.pt")
        loaded = tb.load(Path(folder) / "model.pt", network=problem.network())

    asked = (problem.source, condition, 4000, 40, guidance or 1.0, mix["noise"])
    drawn = loaded.generate(*asked, seeded())
    assert drawn.shape == (4000, *shape)
    assert drawn.dtype == mix["dtype"]
    assert torch.equal(drawn, problem.model.generate(*asked, seeded()))
    # All classes share one covariance, so guidance only multiplies the mean.
    mean = (guidance or 0.0) * problem.means[1]
    assert problem.error(drawn, mean) < 0.08
    assert problem.density_error(loaded, condition) < 0.03

    sde = loaded.sde(problem.source, condition, guidance=guidance or 1.0)
    with torch.no_grad():
        paths = tb.sdeint(sde, sde.start(4000), [0.0, 1.0], dt=0.1)
    assert problem.error(paths[-1], mean) < 0.1
