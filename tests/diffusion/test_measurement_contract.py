"""Which operators, values and models a measurement takes, and what it refuses."""

import math

import pytest
import torch
from gaussian_targets import Problem, correlated
from torch import nn
from torch.nn import functional

import torchbridge as tb
from torchbridge.diffusion import request


@pytest.fixture(scope="module")
def vectors():
    torch.manual_seed(0)
    return Problem(tb.Brownian(4), (4,), correlated(4)).model


def ramps(count, height=24, width=24):
    """Return images that brighten downwards, with a step across."""
    generator = torch.Generator().manual_seed(count)
    slope, step, edge = torch.rand(3, count, 1, 1, 1, generator=generator)
    down = torch.linspace(0, 1, height)[:, None]
    return slope * down + step * (torch.linspace(0, 1, width) > edge)


@pytest.fixture(scope="module")
def images():
    network = tb.networks.UNet(width=12, depth=2)
    model = tb.DiffusionBridge(tb.Brownian(1), network, 200, 16, seed=0, crop=12)
    return model.fit({"target": ramps(200)})


def both(model, seen, **given):
    generator = torch.Generator().manual_seed(0)
    sample = model.generate(**given, evaluations=4, generator=generator, measurement=seen)
    return sample, model.estimate(**given, measurement=seen)


MASKS = torch.rand(3, 1, 14, 10, generator=torch.Generator().manual_seed(0)) < 0.4
PROJECTIONS = torch.randn(140, 30, generator=torch.Generator().manual_seed(0))
OPERATORS = {
    "a mask for each image": lambda x: MASKS * x,
    "complex": lambda x: MASKS * torch.fft.fft2(x),
    "down-sampling": lambda x: functional.avg_pool2d(x, 2),
    "projections": lambda x: x.flatten(1) @ PROJECTIONS,
    "sums": lambda x: torch.cat([x.sum(-1), x.sum(-2)], -1),
    "in place": lambda x: x.mul_(MASKS),
}


@pytest.mark.filterwarnings("ignore:Conditioning on the measurement")
@pytest.mark.parametrize("name", OPERATORS)
def test_images_of_any_size_meet_a_measurement(images, name):
    operator = OPERATORS[name]
    truth = ramps(3, 14, 10)
    value = operator(truth.clone())
    for result in both(images, tb.Measurement(operator, value, shape=(1, 14, 10))):
        assert result.shape == truth.shape
        assert (operator(result) - value).abs().max() < 1e-4 * value.abs().max()


def test_an_estimate_fills_in_better_than_the_least_norm(images):
    truth = ramps(3, 14, 10)
    seen = tb.Measurement(lambda x: MASKS * x, MASKS * truth)
    best = images.estimate(measurement=seen)
    plain = truth.where(MASKS, truth.mean())
    assert (best - truth).square().mean() < 0.5 * (plain - truth).square().mean()
    assert torch.equal(best, images.estimate(measurement=seen))


@pytest.mark.filterwarnings("ignore:Conditioning on the measurement")
def test_chunks_leave_the_operator_its_whole_batch(images, monkeypatch):
    seen = tb.Measurement(lambda x: MASKS * x, MASKS * ramps(3, 14, 10), 0.05)
    whole = both(images, seen)
    monkeypatch.setattr(request, "_MOST_VALUES", 280)
    torch.testing.assert_close(both(images, seen), whole, atol=5e-3, rtol=0)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_operators_scale_does_not_matter(vectors, scale):
    value = torch.tensor([[1.0, 4.0]])
    plain = tb.Measurement(lambda x: x[:, :2], value, 0.2)
    scaled = tb.Measurement(lambda x: scale * x[:, :2], scale * value, scale * 0.2)
    torch.testing.assert_close(both(vectors, scaled), both(vectors, plain), atol=1e-3, rtol=0)


def test_complex_noise_has_half_its_variance_in_each_part(vectors):
    value = torch.tensor([[1.0, 4.0]])
    real = tb.Measurement(lambda x: x[:, :2], value, 0.5)
    turned = tb.Measurement(lambda x: 1j * x[:, :2], 1j * value, 0.5 * math.sqrt(2))
    estimates = [vectors.estimate(measurement=seen) for seen in (real, turned)]
    torch.testing.assert_close(*estimates, atol=0.01, rtol=0)


def test_a_value_in_float64_is_met_in_float64(vectors):
    matrix = torch.tensor([[1.0, 2, 3, 4], [1, 2, 3, 4.001]], dtype=torch.float64)
    value = torch.full((1, 4), 2.0).double() @ matrix.T
    for result in both(vectors, tb.Measurement(lambda x: x @ matrix.T, value)):
        assert (result @ matrix.T - value).abs().max() < 1e-10


def test_inference_mode_changes_nothing(vectors):
    def results():
        mask = torch.tensor([1.0, 0, 1, 0])
        return both(vectors, tb.Measurement(lambda x: mask * x, 3 * mask))

    with torch.inference_mode():
        inside = results()
    torch.testing.assert_close(inside, results())


def test_guidance_acts_beside_a_measurement():
    torch.manual_seed(0)
    model = Problem(tb.Brownian(2), (2,), shift=0.5).model
    seen = tb.Measurement(lambda x: x[:, 0], torch.tensor(2.0))
    means = [
        model.generate(None, 1, 500, 6, guidance, measurement=seen).mean(0) for guidance in (1, 3)
    ]
    assert means[1][0] == pytest.approx(2, abs=1e-4)
    assert means[1][1] > means[0][1] + 0.5


def test_without_a_measurement_an_estimate_is_one_evaluation(vectors):
    torch.testing.assert_close(vectors.estimate(), vectors.generate(evaluations=1))


@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        (lambda x: x + 1, "linear, but it does not take 0 to 0"),
        (torch.abs, "linear, but it does not keep sums"),
        (lambda x: x.clamp(-100, 100), "linear, but it does not keep sums"),
        (torch.log, "linear, but it gives values that are not finite"),
        (lambda x: functional.dropout(x), "linear, but it is random"),
        (torch.detach, "differentiable"),
        (lambda x: torch.from_numpy(x.numpy()), "differentiable"),
        (lambda x: x + x.detach(), "not its adjoint"),
        (lambda x: x.roll(1, 0), "mixes the rows"),
        (lambda x: x[:, :2], "does not fit its value"),
        (lambda x: x @ torch.ones(5, 4), "does not fit targets"),
        (lambda x: (x, x), "one tensor"),
        (lambda x: x * torch.tensor([1, 1, 0, 1]), "No target can meet"),
    ],
)
def test_a_bad_operator_is_refused_by_name(vectors, operator, cause):
    with pytest.raises(ValueError, match=cause):
        vectors.estimate(measurement=tb.Measurement(operator, torch.ones(3, 4)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"operator": torch.eye(4)}, "must be a function"),
        ({"value": torch.full((3, 4), math.nan)}, "must be finite"),
        ({"value": torch.ones(2, 4)}, "rows do not agree"),
        ({"value": 1j * torch.ones(3, 4)}, "is complex"),
        ({"noise": -1.0}, "0 or more"),
        ({"noise": torch.ones(4)}, "one number"),
        ({"shape": (5,)}, "targets have the shape"),
    ],
)
def test_a_bad_measurement_is_refused_by_name(vectors, arguments, cause):
    arguments = {"operator": nn.Identity(), "value": torch.ones(3, 4)} | arguments
    with pytest.raises(ValueError, match=cause):
        vectors.generate(n=3, measurement=tb.Measurement(**arguments))


def test_a_solve_that_stops_short_says_so(images):
    frequencies = torch.fft.fftfreq(16).square()
    blur = (-40 * (frequencies + frequencies[:, None])).exp()
    rough = torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    seen = tb.Measurement(lambda x: torch.fft.ifft2(blur * torch.fft.fft2(x)).real, rough)
    with pytest.warns(tb.ConvergenceWarning, match="miss the measurement"):
        images.estimate(measurement=seen)


def test_students_and_periodic_columns_are_refused(images):
    seen = tb.Measurement(nn.Identity(), torch.ones(1, 2))
    with pytest.raises(ValueError, match="distilled model has no measurement"):
        images.distil().generate(measurement=seen)
    angles = tb.Snapshots([0, 1], list(torch.rand(2, 50, 2)), periods={0: 1.0})
    model = tb.DiffusionBridge(tb.Brownian(2), steps=1).fit(angles)
    with pytest.raises(ValueError, match="periodic columns"):
        model.generate(torch.rand(1, 2), measurement=seen)


def test_an_operator_of_any_size_does_not_take_its_value_for_the_target(images):
    x = ramps(1)
    sums = tb.Measurement(lambda x: x.sum(2), x.sum(2))
    assert images.generate(evaluations=2, measurement=sums).shape == x.shape
    with pytest.raises(ValueError, match="Give the Measurement shape="):
        images.estimate(measurement=tb.Measurement(lambda x: x[..., :8, :8], x[..., :8, :8]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_coarse_value_is_met_as_given(dtype):
    data = torch.randn(200, 3, generator=torch.Generator().manual_seed(0)) + 300
    model = tb.DiffusionBridge(tb.Brownian(3), steps=2, seed=0).fit({"target": data})
    value = torch.tensor([[302.0, 298.0]])
    drawn = model.generate(n=8, measurement=tb.Measurement(lambda x: x[:, :2], value.to(dtype)))
    assert (drawn[:, :2] - value).abs().max() < 0.01


@pytest.mark.filterwarnings("always::torchbridge.errors.ConvergenceWarning")
def test_a_few_noisy_pixels_are_not_dropped_in_silence(images, recwarn):
    mask = torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) < 0.02
    value = mask * ramps(1)
    best = images.estimate(measurement=tb.Measurement(lambda x: mask * x, value, 0.04))
    miss = (best - value)[..., mask].square().mean().sqrt() / 0.04
    assert miss < 5
    assert miss < 2 or any("miss the measurement" in str(said.message) for said in recwarn)


@pytest.mark.filterwarnings("ignore::torchbridge.errors.PrecisionWarning")
def test_a_column_in_small_units_is_met_beside_a_large_one():
    spreads = torch.tensor([1e3, 1e-4, 1.0])
    data = spreads * torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    model = tb.DiffusionBridge(tb.Brownian(3, sigma=spreads), steps=2, seed=0).fit({"target": data})
    drawn = model.generate(n=8, measurement=tb.Measurement(lambda x: x[:, :2], spreads[:2]))
    assert (drawn[:, :2] / spreads[:2] - 1).abs().max() < 1e-3
