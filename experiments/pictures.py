"""The manual's pictures of restored photographs, from the models that the experiments saved.

Needs the extra "bench", for scikit-image's photographs.
"""

from collections.abc import Sequence
from pathlib import Path

import torch
from common import arguments
from PIL import Image
from skimage import data
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

import torchbridge as tb

SIDE = 192
NOISE = 25 / 255


def write(name: str, rows: Sequence[Sequence[Tensor]]) -> None:
    sheet = torch.cat([torch.cat([x[0, 0] for x in row], 1) for row in rows]).clamp(0, 1)
    Image.fromarray((255 * sheet).round().byte().numpy()).save(options.out / name)


def filtered(response: Tensor, noise: float) -> tb.Measurement:
    def operator(x: Tensor) -> Tensor:
        return ifft2(response * fft2(x)).real

    return tb.Measurement(operator, operator(clean) + noise * torch.randn_like(clean), noise)


def measured(path: Path) -> None:
    streak = torch.eye(SIDE) * (fftfreq(SIDE, 1 / SIDE).abs() < 5)
    mask = torch.rand_like(clean) < 0.2
    pixels = tb.Measurement(lambda x: mask * x, mask * clean)
    # Low frequencies are likelier, and a real image's come in opposite pairs.
    radius = torch.hypot(fftfreq(SIDE), fftfreq(SIDE)[:, None])
    kept = torch.rand(SIDE, SIDE) < (-radius / 0.15).exp()
    kept |= kept.flip(0, 1).roll((1, 1), (0, 1))
    seen = [filtered(fft2(streak / streak.sum()), 0.01), pixels, filtered(kept.float(), 0.0)]
    model = tb.load(path)
    write("measured.png", [[x.value for x in seen], [model.estimate(measurement=x) for x in seen]])


def unpaired(path: Path) -> None:
    model = tb.load(path)
    noisy = 2 * (clean + NOISE * torch.randn_like(clean)) - 1
    with torch.no_grad():
        expected = noisy + model.system.sigma * model.control(0.0, noisy)
    row = [(x + 1) / 2 for x in (noisy, expected, model.push(noisy, [0, 1])[-1])]
    write("unpaired.png", [[*row, clean]])


parser = arguments(__doc__)
parser.add_argument("--prior", type=Path, help="from measurements.py")
parser.add_argument("--unpaired", type=Path, help="from unpaired_photographs.py")
options = parser.parse_args()
torch.manual_seed(0)
camera = torch.from_numpy(data.camera())[None, None] / 255
clean = torch.nn.functional.avg_pool2d(camera, 2)[..., 20 : 20 + SIDE, 30 : 30 + SIDE]
if options.prior:
    measured(options.prior)
if options.unpaired:
    unpaired(options.unpaired)
