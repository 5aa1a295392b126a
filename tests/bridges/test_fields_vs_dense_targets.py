"""Matching targets and conversions of systems in a basis, against the same operators made dense."""

import itertools

import pytest
import torch
from fields import FIELDS
from helpers import close, randn, tensor

import torchbridge as tb
from torchbridge.bridges.conversions import KINDS

SPAN = {"t0": 0.5, "t1": 1.75}
TIMES = tensor([0.6, 1.1, 1.7])


def seeded(system, *arguments, **settings):
    generator = torch.Generator().manual_seed(0)
    return tb.matching_targets(system, *arguments, generator=generator, **SPAN, **settings)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("name", FIELDS)
def test_targets_are_those_of_the_dense_bridge(name, check):
    system, dense = FIELDS[name]()
    x0, x1 = randn(2, 3, *system.state_shape)
    target = seeded(system, x0, x1, TIMES, check=check)
    assert target.x.shape == target.noise.shape == x0.shape
    assert target.control.shape == (3, *system.basis.shape)
    for row, t in enumerate(TIMES):
        bridge = tb.Bridge(dense, x0[row].flatten(), x1[row].flatten(), **SPAN)
        x, control, noise = (v[row].flatten() for v in (target.x, target.control, target.noise))
        close(control, bridge.control(t, x), 1e-9)
        # The factor is the symmetric root among pixels, and triangular among components.
        size = system.noise_dim
        values, vectors = torch.linalg.eigh(bridge.covariance(t)[:size, :size])
        wander = x - bridge.mean(t)
        close(wander[:size], vectors * values.sqrt() @ vectors.T @ noise[:size], 1e-9)
        close(wander @ torch.linalg.solve(bridge.covariance(t), wander), noise @ noise, 1e-8)


@pytest.mark.parametrize("check", [True, False])
def test_positions_alone(check):
    system, dense = FIELDS["wave"]()
    x0, x1 = randn(2, 2, 3)
    target = seeded(system, x0.expand(4000, 2, 3), x1, 1.1, check=check)
    x = target.x.flatten(1)
    law = dense.transition(1.1, SPAN["t1"])
    miss = x1.flatten() - x @ law.matrix[:6].T
    expected = miss @ law.covariance[:6, :6].inverse() @ law.matrix[:6, 6:]
    close(target.control.flatten(1), expected, 1e-9)
    # The first velocities are standard normal, and know nothing of the end.
    early, whole = (dense.transition(SPAN["t0"], t) for t in (1.1, SPAN["t1"]))
    gain = early.covariance @ law.matrix[:6].T @ whole.covariance[:6, :6].inverse()
    start = early.matrix - gain @ whole.matrix[:6]
    covariance = early.covariance - gain @ law.matrix[:6] @ early.covariance
    whitener = torch.linalg.cholesky(covariance + start[:, 6:] @ start[:, 6:].T).inverse()
    white = (x - start[:, :6] @ x0.flatten() - gain @ x1.flatten()) @ whitener.T
    close(white.T @ white / len(white), torch.eye(12), 0.08)


@pytest.mark.parametrize("name", ["plate", "wind"])
def test_targets_can_be_mapped_and_compiled(name):
    system, dense = FIELDS[name]()
    x0, x1 = randn(2, 3, system.state_dim)

    def draw(x0, x1, t):
        target = tb.matching_targets(system, x0, x1, t, **SPAN)
        return target.x, target.control

    compiled = torch.compile(draw, backend="eager", fullgraph=True)
    for function in (torch.vmap(draw, randomness="different"), compiled):
        x, control = function(x0, x1, TIMES)
        close(control, tb.convert(dense, x1, TIMES, x, **SPAN), 1e-9)


def test_a_general_system_in_a_basis_is_always_checked():
    system = tb.LinearSystem(-1.0, 1.0, copies=4).in_basis(tb.bases.Cosine(4))
    with pytest.raises(ValueError, match="check=False is for the named systems"):
        tb.matching_targets(system, *randn(2, 4), check=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_narrow_dtypes_are_kept_and_do_not_overflow(dtype):
    system = tb.Heat(tb.bases.Fourier((32, 32)), velocity=[1.0, 2.0])
    bright = torch.full((32, 32), 4000.0, dtype=dtype)
    target = seeded(system, bright, bright, TIMES)
    assert {part.dtype for part in target} == {dtype}
    close(target.x, torch.full((3, 32, 32), 4000.0), 1e-3)


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize("name", FIELDS)
def test_conversions_are_those_of_the_dense_system(name, start):
    system, dense = FIELDS[name]()
    x0, x1, x = randn(3, 3, system.state_dim)
    settings = SPAN | {"x0": x0 if start else None}
    values = {kind: tb.convert(dense, x1, TIMES, x, "end", kind, **settings) for kind in KINDS}
    # With inertia, a control or a velocity does not determine a whole end.
    sources = ("end", "score") if name == "wave" else KINDS
    for source, to in itertools.product(sources, KINDS):
        close(
            tb.convert(system, values[source], TIMES, x, source, to, **settings), values[to], 1e-8
        )


def test_a_large_batch_that_is_drawn_in_parts_keeps_each_pairs_time():
    system = tb.Heat(tb.bases.Fourier((256, 256)), velocity=[1.5, -2.0])
    x0, x1 = randn(2, 2, 3, 256, 256)
    target = seeded(system, x0, x1[0], TIMES)
    close(target.control, tb.convert(system, x1[0], TIMES, target.x, **SPAN), 1e-9)
    close(seeded(system, x0, x1, tensor([0.5, 0.5, 1.0])).x[:, :2], x0[:, :2])
