"""What `fill_frames` learns from generated fields, and what it predicts of hidden frames."""

import json

import numpy as np
import pytest
import torch
from moving_fields import blob, field, rms
from scipy import ndimage

import torchbridge as tb

GRID = (40, 53)
TIMES = np.arange(11) / 2
STILL = field(TIMES[:1], GRID, (0, 0), seed=3)
NOISE = np.random.default_rng(0).normal(size=(11, *GRID))
MOVING = field(TIMES, GRID, (3.3, -7.6), damping=0.05, diffusivity=0.3)


def seeded():
    return torch.Generator().manual_seed(0)


def scores(frames, times=TIMES):
    """Give alternate frames. Return the bridge, its error over a cross-fade's, and its spread."""
    bridge = tb.fill_frames(frames[::2], times[::2])
    mean = bridge.mean(times[1::2]).numpy()
    share = (times[1::2] - times[:-1:2]) / np.diff(times[::2])
    fade = (frames[:-1:2].T * (1 - share) + frames[2::2].T * share).T
    error = rms(mean - frames[1::2])
    spread = rms(bridge.sample(times[1::2], generator=seeded()).numpy() - mean)
    return bridge, error / rms(fade - frames[1::2]), spread / error


@pytest.mark.parametrize(
    ("times", "grid", "velocity", "slope"),
    [
        (TIMES, GRID, (3.3, -7.6), 3),
        (TIMES[:3], GRID, (14.3, -19.6), 3),
        (np.array([0, 0.2, 0.5, 1, 2.3, 2.5, 3, 3.9, 4.2]), GRID, (5.2, 2.5), 3),
        (TIMES, (300,), (13.3,), 2),
        (TIMES[:7], (12, 20, 17), (2.3, -3.2, 0.5), 4),
    ],
)
def test_it_learns_the_motion_and_the_spread(times, grid, velocity, slope):
    bridge, error, spread = scores(field(times, grid, velocity, 0.05, 0.3, slope), times)
    assert bridge.report["velocity"] == pytest.approx(velocity, abs=0.2)
    assert bridge.report["diffusivity"] == pytest.approx(0.3, rel=0.4)
    assert error < 0.65
    assert spread == pytest.approx(1, abs=0.15)
    json.dumps(bridge.report, allow_nan=False)


def test_it_follows_a_velocity_that_changes():
    places = np.cumsum([0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5])
    bridge, error, _ = scores(field(places, GRID, (0.3, 1), diffusivity=0.02))
    assert np.array(bridge.report["velocities"])[:, 1] == pytest.approx([2, 4, 6, 8, 10], abs=0.1)
    assert error < 0.4


def test_what_leaves_one_side_does_not_enter_the_other():
    times = np.arange(17) / 2
    frames = blob(times, (80,), (50,), (12.5,)) + blob(times, (80,), (5,), (12.5,))
    bridge = tb.fill_frames(frames[::2])
    assert np.abs(bridge.mean(times).numpy() - frames).max() < 0.02


def test_a_very_long_gap_needs_no_more_padding_than_a_few_fields():
    frames = np.concatenate([MOVING[::2], STILL])
    bridge = tb.fill_frames(frames, [0, 1, 2, 3, 4, 5, 1e5])
    assert bridge.report["velocities"][0] == pytest.approx((3.3, -7.6), abs=0.2)
    assert max(bridge.report["padding"]) < 4 * max(GRID)
    assert rms(bridge.mean(0.5).numpy() - MOVING[1]) < 0.45


@pytest.mark.parametrize(
    ("over", "most"),
    [
        (0.2 * NOISE, 0.9),
        (2 * blob(TIMES, GRID, (8, 8), (5, 7.5)) + 0.02 * NOISE, 0.3),
        (MOVING / 3, 0.65),
    ],
)
def test_a_fixed_background_neither_moves_nor_counts_as_noise(over, most):
    bridge, error, spread = scores(STILL + over)
    assert bridge.report["model"] == "transport over a background"
    assert error < most
    # Noise that is new in every frame is partly taken to persist, which narrows the spread.
    assert 0.6 < spread < 1.2


@pytest.mark.parametrize("count", [2, 5])
def test_a_fade_stays_a_fade(count):
    frames = STILL + np.arange(count)[:, None, None] * MOVING[:1]
    mean = tb.fill_frames(frames).mean(0.25)
    np.testing.assert_allclose(mean, 0.75 * frames[0] + 0.25 * frames[1], atol=1e-12)


def test_missing_cells_are_filled_and_observed_ones_are_kept():
    truth = (100 + MOVING[::2]).astype(np.float32)
    missing = np.random.default_rng(1).random(truth.shape) < 0.2
    missing[:, 15:25, 20:30] = True
    missing[2] = True
    bridge = tb.fill_frames(np.ma.masked_array(np.where(missing, np.inf, truth), missing))
    mean = bridge.mean(np.arange(6)).numpy()
    sample = bridge.sample(np.arange(6), generator=seeded()).numpy()
    assert mean.dtype == sample.dtype == np.float32
    assert (mean == truth)[~missing].all()
    assert (sample == truth)[~missing].all()
    assert bridge.report["missing"] == missing.mean()
    error = rms((mean - truth)[missing])
    assert error < 0.5
    assert rms((sample - mean)[missing]) == pytest.approx(error, rel=0.2)


def test_empty_frames_at_the_ends_are_forecast():
    frames = MOVING[:6].copy()
    frames[[0, -1]] = np.nan
    mean = tb.fill_frames(frames).mean([0, 5]).numpy()
    assert rms(mean - MOVING[[0, 5]]) < 0.7 * rms(MOVING[[1, 4]] - MOVING[[0, 5]])


@pytest.mark.parametrize(("unit", "offset", "tick"), [(1e-9, 0, 3600), (1e9, 1e14, 1e-6)])
def test_units_change_nothing(unit, offset, tick):
    frames = MOVING[:8:2, :, :45]
    plain = tb.fill_frames(frames)
    scaled = tb.fill_frames(offset + unit * frames, tick * (1000 + np.arange(4)))
    ours = scaled.sample([tick * 1001.5], generator=seeded())
    theirs = plain.sample([1.5], generator=seeded())
    torch.testing.assert_close((ours - offset) / unit, theirs, atol=1e-3, rtol=0)
    for name in ("velocity", "diffusivity"):
        assert np.multiply(scaled.report[name], tick) == pytest.approx(plain.report[name], rel=1e-3)


@pytest.mark.parametrize("grid", [(1,), (2,), (1, 7), (3, 1, 2), (8, 9)])
def test_constant_and_tiny_frames(grid):
    bridge = tb.fill_frames(np.full((3, *grid), 7, np.uint8))
    torch.testing.assert_close(bridge.sample([0.5]), torch.full((1, *grid), 7.0).double())
    frames = torch.randn(4, *grid, generator=seeded())
    frames[1].view(-1)[0] = torch.nan
    assert tb.fill_frames(list(frames)).sample([1, 0.5]).isfinite().all()


def test_samples_are_joint_in_time_and_in_the_order_asked():
    bridge = tb.fill_frames(MOVING[:4:2])
    a, b, c, again = bridge.sample([0.5, 0.1, 0.5001, 0.5], generator=seeded())
    assert torch.equal(a, again)
    assert rms(a - c) < 0.05 * rms(a - bridge.mean(0.5))
    assert rms(b - bridge.mean(0.1)) < rms(a - bridge.mean(0.5))


ONES = np.ones((3, 4, 5))


@pytest.mark.parametrize(
    ("frames", "times", "message"),
    [
        ([ONES[0], ONES[0, 1:]], None, r"frame 1 is \(3, 5\)"),
        (ONES, [0, 2, 1], "strictly increasing"),
        (ONES, [0, 1, 1], "strictly increasing"),
        (ONES, [0, 1], "3 frames but 2 times"),
        (ONES, [0, 1, np.nan], "times contains NaN"),
        (ONES[:1], None, "At least two frames"),
        ([], None, "At least two frames"),
        (np.ones(5), None, "one to three grid axes"),
        (ONES[..., None, None], None, "one to three grid axes"),
        (ONES * np.inf, None, "infinity"),
        (ONES * np.nan, None, "all NaN"),
        (ONES * 1j, None, "complex"),
        (torch.ones(3, 4, requires_grad=True), None, "detach"),
        (np.broadcast_to(0.0, (100, 10**4, 10**4)), None, "Crop or coarsen"),
    ],
)
def test_bad_frames_and_times_are_refused(frames, times, message):
    with pytest.raises(ValueError, match=message):
        tb.fill_frames(frames, times)


def test_times_outside_the_frames_are_refused():
    bridge = tb.fill_frames(ONES)
    with pytest.raises(ValueError, match="outside the range of the frames"):
        bridge.mean(2.5)
    with pytest.raises(ValueError, match="outside the range of the frames"):
        bridge.sample([1, -1])


def texture(shift=0.0):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2, mode="wrap")
    moved = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(field / field.std()), (0, shift)))
    return moved.real[:24, :32]


@pytest.mark.parametrize("count", [3, 5, 6])
def test_a_standing_wave_is_cross_faded_through_zero(count):
    wave = np.linspace(1, -1, count)[:, None, None] * np.sin(0.4 * np.arange(40))
    frames = wave + 0.02 * np.random.default_rng(0).normal(size=(count, 32, 40))
    mean = tb.fill_frames(frames).mean(np.arange(count - 1) + 0.5)
    assert np.allclose(mean, (frames[1:] + frames[:-1]) / 2)


@pytest.mark.parametrize("places", [[0, 5, 0], [0, 4, -1, 5, 1]])
def test_a_swaying_field_is_carried_there_and_back(places):
    bridge = tb.fill_frames([texture(place) for place in places])
    assert np.std(bridge.mean(1.5).numpy() - texture((places[1] + places[2]) / 2)) < 0.02


def test_far_spots_that_light_up_in_turn_do_not_move():
    y, x = np.mgrid[:24, :24]
    first, second = (np.exp(-((x - a) ** 2 + (y - b) ** 2) / 12) for a, b in ((6, 8), (17, 15)))
    frames = [first * (1 + swing) + second * (1 - swing) for swing in np.cos(2.25 * np.arange(7))]
    assert not np.any(tb.fill_frames(frames).report["velocities"])


def test_frames_of_alternate_halves_have_a_spread_near_their_error():
    whole = texture() + 0.1 * np.random.default_rng(1).normal(size=(6, 24, 32))
    frames = whole.copy()
    frames[::2, :, :16] = frames[1::2, :, 16:] = np.nan
    bridge = tb.fill_frames(frames)
    mean = bridge.mean(np.arange(6.0)).numpy()
    sample = bridge.sample(np.arange(6.0), generator=torch.Generator().manual_seed(0)).numpy()
    assert 0.5 < np.std(sample - mean) / np.std((mean - whole) * np.isnan(frames)) < 1.5
    with pytest.raises(ValueError, match="different cells"):
        tb.fill_frames(frames[:2])


@pytest.mark.parametrize(("share", "noted"), [(0.1, False), (0.7, True)])
def test_sparse_frames_get_a_note(share, noted):
    frames = np.array([texture(), texture(2)])
    frames[np.random.default_rng(0).random(frames.shape) < share] = np.nan
    assert any("scattered" in note for note in tb.fill_frames(frames).report["notes"]) == noted


def test_no_motion_is_made_up_between_two_bursts_of_still_frames():
    generator = np.random.default_rng(3)
    noises = [generator.normal(size=(72, 72)) for _ in range(2)]
    smooth = [ndimage.gaussian_filter(x, width, mode="wrap") for x, width in zip(noises, (2, 3))]
    first, last = ((x / x.std())[:24, :24] for x in smooth)
    times = 0.1 * np.arange(9) + 2 * (np.arange(9) > 3)
    frames = [first + (last - first) / (1 + np.exp(-3 * (t - 1.6))) for t in times]
    assert tb.fill_frames(frames, times).report["model"] == "cross-fade"


def test_spots_that_blink_in_place_do_not_sink_to_their_average():
    generator = np.random.default_rng(2)
    y, x = np.mgrid[:32, :32]
    places = generator.uniform(4, 28, (8, 2))
    spots = np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in places])
    phases = np.outer(np.arange(15), generator.uniform(0.6, 1.2, 8)) + generator.uniform(0, 6, 8)
    frames = np.tensordot(1 + np.cos(phases), spots, 1)
    assert scores(frames, np.arange(15.0))[1] < 1.2
