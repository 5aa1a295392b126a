"""Laws that hold for any mix of solver, groups, weights, growth, positions, shapes and thinning."""

import io
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import torchbridge as tb

pytestmark = pytest.mark.usefixtures("few_sweeps")
SOLVERS = {
    "sinkhorn": lambda system, growth: tb.SinkhornBridge(
        system, paths=150, sweeps=1, growth=growth
    ),
    "gaussian": lambda system, _: tb.GaussianBridge(system),
    "mixture": lambda system, _: tb.MixtureBridge(system, 1, "full", steps=3, seed=0),
    "neural": lambda system, _: tb.NeuralBridge(
        system, steps=2, width=8, batch_size=16, resolution=3, lr=1e-6, seed=0
    ),
}
# Groups lie this far apart in the first feature, so a point tells its own group.
APART = 100
TIMES = [0.0, 1.0, 3.0]
WHEN = [(0, 1, 2), (0, 1), (1, 2), (0, 2), (0,), (1,), (2,)]


class Mix(NamedTuple):
    solver: str
    groups: list[tuple[int, ...]]
    weighted: bool
    growth: bool
    positions: bool
    shaped: bool
    thinned: bool
    seed: int


MIXES = st.builds(
    Mix,
    st.just(""),
    st.lists(st.sampled_from(WHEN), min_size=1, max_size=3),
    *[st.booleans()] * 5,
    st.integers(0, 99),
)


def seeded():
    return torch.Generator().manual_seed(0)


def snapshots(mix):
    rng, clouds, groups = np.random.default_rng(mix.seed), [], []
    for k in range(3):
        codes = np.repeat(
            *zip(*[(g, rng.integers(12, 40)) for g, when in enumerate(mix.groups) if k in when])
        )
        x = torch.tensor(
            0.5 * rng.normal(size=(len(codes), 2)) + np.stack([APART * codes, k + 0 * codes], 1)
        )
        clouds.append(x.reshape(-1, 1, 2) if mix.shaped else x)
        groups.append(codes)
    weights = [rng.uniform(0.2, 1, len(x)) for x in clouds] if mix.weighted else None
    return tb.Snapshots(
        TIMES, clouds, weights, groups=groups if len(mix.groups) > 1 else None, labels=groups
    )


def shares(x, weights=None):
    codes = (x.flatten(1)[:, 0] / APART).round().long()
    return codes.bincount(weights, 3).double() / (len(x) if weights is None else 1)


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=10, phases=[Phase.generate])
@given(MIXES)
def test_laws_of_any_mix(solver, mix):
    assume({k for when in mix.groups for k in when} == {0, 1, 2} and max(map(len, mix.groups)) > 1)
    data, shape = snapshots(mix), (1, 2) if mix.shaped else 2
    system = tb.Langevin(shape, sigma=1.0) if mix.positions else tb.Brownian(shape)
    model = SOLVERS[solver](system, mix.growth)
    if mix.thinned and solver == "sinkhorn":
        model = tb.interpolate(data, system=system, max_points=30, growth=mix.growth, seed=0)
    else:
        model.fit(
            data.subsample(30, generator=seeded()) if mix.thinned else data, generator=seeded()
        )

    # Each snapshot is met, whichever other times are asked for.
    together = model.sample(TIMES[::-1], 600, generator=seeded()).flip(0)
    for k, (time, x, weights) in enumerate(zip(TIMES, data.points, data.weights)):
        # A network is hardly trained here, so only where its paths start is exact.
        for drawn in [
            model.sample([time], 600)[0],
            *[together[k]] * (solver != "neural" or k == 0),
        ]:
            assert drawn.shape[1:] == x.shape[1:]
            assert (shares(drawn) - shares(x, weights)).abs().max() < 0.004
            assert abs(drawn.flatten(1)[:, 1].mean() - weights @ x.flatten(1)[:, 1]) < 0.35
            if solver == "sinkhorn":
                assert torch.cdist(drawn.flatten(1), x.flatten(1)).min(1).values.max() < 1e-4
    if solver != "neural" and any(when[0] == 0 and when[-1] > 0 for when in mix.groups):
        alone, among = model.sample([0.4], 600)[0], model.sample([0.0, 0.4, 3.0], 600)[1]
        assert (shares(alone) - shares(among)).abs().max() < 0.004
        assert abs(alone.flatten(1)[:, 1].mean() - among.flatten(1)[:, 1].mean()) < 0.25

    # No row is lost: each has a fate, in its own group, if that group is there at the end.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The group")
        fates = model.fates(0, 3)
    rows = (
        data if solver == "sinkhorn" or not mix.thinned else data.subsample(30, generator=seeded())
    )
    assert list(fates.index) == list(rows.names[0])
    for row, code in zip(fates.to_dict("records"), rows.labels[0]):
        assert (
            row[code] == pytest.approx(1)
            if 2 in mix.groups[code]
            else np.isnan(list(row.values())).all()
        )

    # Neither a refused call nor saving changes anything.
    for refused in (
        lambda: model.fit(tb.Snapshots([0, 1], list(torch.randn(2, 5, 7)))),
        lambda: model.sample([5.0]),
        lambda: model.load_state_dict({**model.state_dict(), "stray": torch.ones(1)}),
    ):
        with pytest.raises((ValueError, RuntimeError), match="features|range|outside|stray"):
            refused()
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    buffer.seek(0)
    again = SOLVERS[solver](system, mix.growth)
    again.load_state_dict(torch.load(buffer))
    for same in (model, again):
        assert torch.equal(same.sample(TIMES[::-1], 600, generator=seeded()).flip(0), together)
