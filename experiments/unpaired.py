"""`NeuralBridge` between two sets of images: Gaussian fields, and two classes of MNIST digits.

Needs the extra "digits".
"""

import time
from collections.abc import Callable

import torch
from common import arguments, spread, table
from judge import split
from torch import Tensor

import torchbridge as tb

SIDE, IMAGES, SAMPLES, SIGMA = 32, 4000, 1000, 0.5
BASIS = tb.bases.Cosine((SIDE, SIDE))
# The variance of each mode, at the start and at the end.
START = 8 / (1 + 16 * BASIS.eigenvalues)
END = 4 / (1 + BASIS.eigenvalues) ** 2
CROSS = ((SIGMA**4 + 4 * START * END).sqrt() - SIGMA**2) / 2


def draw(variances: Tensor, count: int) -> Tensor:
    return BASIS.from_modes(variances.sqrt() * torch.randn(count, 1, SIDE, SIDE)).float()


def errors(starts: Tensor, ends: Tensor) -> list[float]:
    """Return the mean over modes of the relative error of their 2 x 2 covariance, and the pooled.

    The starts' own sampling error is taken out, by regressing the ends on them.
    """
    x, y = (BASIS.to_modes(images.double())[:, 0] for images in (starts, ends))
    gain = (x * y).mean(0) / x.square().mean(0)
    variance = gain**2 * START + (y - gain * x).square().mean(0)
    missed = 2 * (gain * START - CROSS) ** 2 + (variance - END) ** 2
    size = START**2 + 2 * CROSS**2 + END**2
    return [float((missed / size).sqrt().mean()), float((missed.sum() / size.sum()).sqrt())]


def fields(rounds: int | None, seed: int) -> list[float]:
    """Without `rounds`, score exact samples."""
    torch.manual_seed(seed)
    data = tb.Snapshots([0, 1], [draw(START, IMAGES), draw(END, IMAGES)])
    starts = draw(START, SAMPLES)
    if rounds is None:
        expected = BASIS.from_modes(CROSS / START * BASIS.to_modes(starts))
        return [*errors(starts, expected + draw(END - CROSS**2 / START, SAMPLES)), 0]
    began = time.process_time()
    system = tb.Brownian(1, sigma=SIGMA)
    model = tb.NeuralBridge(system, rounds=rounds, steps=options.steps, seed=seed).fit(data)
    took = time.process_time() - began
    return [*errors(starts, model.push(starts, [0, 1])[1]), took / 60]


def digits(first: int, second: int, seed: int) -> list[float]:
    judge, classes, held_classes = split(options.tuning)
    data = {"source": judge.train[classes == first], "target": judge.train[classes == second]}
    began = time.process_time()
    system = tb.Brownian(1, sigma=options.sigma)
    model = tb.NeuralBridge(system, steps=options.steps, seed=seed).fit(data)
    took = time.process_time() - began
    starts = judge.test[held_classes == first].repeat(4, 1, 1, 1)
    ends = model.push(starts, [0, 1])[1].clamp(-1, 1)
    options.out.mkdir(parents=True, exist_ok=True)
    sheet = tb.plot.images(torch.cat([starts[:20], ends[:20]]), 20)
    sheet.savefig(options.out / f"unpaired-{first}-{second}-{seed}.png", dpi=75)
    named = [judge.classifier(x).argmax(1) for x in (ends, judge.test[held_classes == second])]
    return [*(float((x == second).float().mean()) for x in named), judge.novelty(ends), took / 60]


def row(name: str, run: Callable[..., list[float]], *given: int | None) -> list[str]:
    results = [run(*given, seed) for seed in range(options.seeds)]
    return [name, *map(spread, zip(*results))]


parser = arguments(__doc__, seeds=3)
parser.add_argument("--only", choices=("fields", "digits"))
parser.add_argument("--steps", type=int, help="in place of the default")
parser.add_argument("--rounds", type=int, nargs="+", default=(0, 2), help="for the fields")
parser.add_argument("--classes", type=int, nargs=2, default=(3, 8), help="for the digits")
parser.add_argument("--sigma", type=float, default=1.0, help="for the digits")
parser.add_argument("--tuning", action="store_true", help="score training digits set aside")
options = parser.parse_args()
if options.only != "digits":
    names = {None: "exact samples"} | {rounds: f"{rounds} rounds" for rounds in options.rounds}
    rows = (row(name, fields, rounds) for rounds, name in names.items())
    table(["fields", "mean error of a mode", "pooled error", "minutes"], rows)
if options.only != "fields":
    name = " to ".join(map(str, options.classes))
    header = ["digits", "arrive", "real targets", "novelty", "minutes"]
    table(header, [row(name, digits, *options.classes)])
