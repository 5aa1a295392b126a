"""Means and samples against a dense Gaussian conditioning under `bridge.system`."""

import numpy as np
import pytest
import torch
from moving_fields import field

import torchbridge as tb
from torchbridge.frames.chain import Chain
from torchbridge.frames.law import Decay, FieldLaw, Spectrum, track_of
from torchbridge.frames.posterior import Posterior

TIMES = np.array([0.0, 1.0, 2.5, 3.0])
ASKED = np.array([0.0, 0.4, 0.7, 1.0, 2.8])
VELOCITY = np.array([0.4, -0.7])
KNOTS = np.array([0.5, 3.0])
LAW = FieldLaw(
    track_of(TIMES, np.tile(VELOCITY, (3, 1))),
    Decay(damping=0.1, diffusivity=0.2),
    noise=Spectrum(KNOTS, np.array([1.0, 0.1])),
    start=Spectrum(KNOTS, np.array([5.0, 0.2])),
)


def holed_frames():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(4, 4, 5))
    frames[rng.random(frames.shape) < 0.3] = np.nan
    frames[:, 1, 2] = np.nan
    frames[3] = np.nan
    return frames


def dense(frames, shape):
    """Return the mean and covariance of the grid's cells at the asked times."""
    cells = np.indices(shape).reshape(2, -1).T
    k = 2 * np.pi * ((cells / shape + 0.5) % 1 - 0.5)
    waves = np.exp(1j * cells[(cells < frames.shape[1:]).all(1)] @ k.T) / np.sqrt(len(k))
    size = np.linalg.norm(k, axis=1)
    rate = np.where(size > 0, 0.1 + 0.2 * size**2, 1e-30)

    def block(s, t):
        early = min(s, t)
        variance = LAW.start.at(size, 0) * np.exp(-2 * rate * early)
        variance -= LAW.noise.at(size, 0) * np.expm1(-2 * rate * early) / (2 * rate)
        carry = np.exp(-rate * abs(s - t) - 1j * k @ VELOCITY * (s - t))
        return (waves * variance * carry @ waves.conj().T).real

    every = np.concatenate([TIMES, ASKED])
    joint = np.block([[block(s, t) for t in every] for s in every])
    seen = np.flatnonzero(~np.isnan(frames))
    asked = np.arange(frames.size, len(joint))
    cross = joint[np.ix_(asked, seen)]
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], cross.T).T
    return gain @ frames.ravel()[seen], joint[np.ix_(asked, asked)] - gain @ cross.T


def test_the_mean_is_that_of_a_dense_conditioning():
    frames = holed_frames()
    posterior = Posterior(LAW, frames, TIMES)
    mean, _ = dense(frames, posterior.shape)
    np.testing.assert_allclose(posterior.at(ASKED).ravel(), mean, atol=1e-9)


def test_samples_have_the_dense_covariance_across_cells_and_times():
    frames = holed_frames()
    posterior = Posterior(LAW, frames, TIMES, rough=True)
    mean, covariance = dense(frames, posterior.shape)
    generator = torch.Generator().manual_seed(0)
    draws = np.stack([posterior.at(ASKED, generator).ravel() for _ in range(300)])
    variances, directions = np.linalg.eigh(covariance)
    free = variances > 1e-9
    white = (draws - mean) @ directions[:, free] / np.sqrt(variances[free])
    assert np.mean(white**2) == pytest.approx(1, abs=0.04)
    assert np.abs(white.T @ white / len(white) - np.eye(free.sum())).max() < 0.33
    assert np.abs((draws - mean) @ directions[:, ~free]).max() < 1e-6


def test_runs_of_frames_agree_with_one_long_run(monkeypatch):
    times = np.arange(12.0)
    frames = field(times, (40,), (6.0,), damping=0.1, diffusivity=0.2, slope=2)
    frames[:, 15:22] = np.nan
    law = FieldLaw(track_of(times, np.full((11, 1), 6.0)), LAW.decay, LAW.noise, LAW.start)
    short = Posterior(law, frames, times)
    monkeypatch.setattr("torchbridge.frames.posterior.GAPS_WITH_HOLES", 11)
    whole = Posterior(law, np.pad(frames, [(0, 0), (0, 100)], constant_values=np.nan), times)
    assert len(short.runs) > 3
    assert len(whole.runs) == 1
    asked = np.arange(0, 11, 0.5)
    difference = short.at(asked) - whole.at(asked)[:, :40]
    assert difference.square().mean().sqrt() < 0.02
    torch.testing.assert_close(short.at(asked[-3:]), short.at(asked)[-3:])


def test_the_system_has_the_bridges_mean_and_variance():
    times = np.array([10.0, 12.0, 16.0, 18.0])
    frames = 50 + 7 * field(times, (24, 29), (1.2, -1.6), damping=0.02, diffusivity=0.1)
    bridge = tb.fill_frames(frames, times)
    assert bridge.report["model"] == "transport"
    posterior = bridge._posterior
    stack = bridge._stack
    ends = stack.scale * torch.randn(2, *posterior.shape, dtype=torch.float64)
    pinned = tb.Bridge(bridge.system, ends[0], ends[1], 12.0, 16.0)
    chain = Chain(posterior.law, posterior.times, posterior.shape)
    z0, z1 = chain.modes(ends)
    mean, variance = chain.between(1.0, z0, 3.0, z1, 1.5)
    torch.testing.assert_close(pinned.mean(13.0), chain.fields(mean), atol=1e-9, rtol=0)
    generator = torch.Generator().manual_seed(0)
    theirs = torch.stack([pinned.sample([13.0], generator=generator)[0] for _ in range(10)])
    white = chain.modes(theirs - chain.fields(mean)).abs().square() / variance / stack.scale**2
    assert float(white.mean()) == pytest.approx(1, abs=0.05)
