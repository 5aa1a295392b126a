"""Completing the lower halves of MNIST digits, given as images. Needs the extra "digits"."""

import time

import torch
from common import arguments, table
from judge import split

import torchbridge as tb

parser = arguments(__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--steps", type=int)
parser.add_argument(
    "--tuning", action="store_true", help="split the 4,000 training images again, and use no other"
)
options = parser.parse_args()
judge, _, classes = split(options.tuning)
upper = (torch.arange(28) < 14)[:, None]

start = time.perf_counter()
model = tb.DiffusionBridge(tb.Brownian((1, 28, 28)), steps=options.steps, seed=options.seed)
model.fit({"source": judge.train * upper, "target": judge.train})
took, x = time.perf_counter() - start, judge.test
a, b = (model.generate(x * upper) for _ in range(2))
lengths = [(p - q).flatten(1).norm(dim=1).mean() for p, q in ((a, x), (b, x), (a, b))]
change = (a - x)[..., :14, :].square().mean().sqrt()
right = (
    (judge.classifier(torch.cat([a, b]).clamp(-1, 1)).argmax(1) == classes.repeat(2)).float().mean()
)
cells = [
    f"{(lengths[0] + lengths[1] - lengths[2]) / 2:.2f}",
    f"{change:.3f}",
    f"{right:.1%}",
    f"{took:.0f} s",
]
table(["energy", "change of the given half", "true class", "fit"], [cells])
options.out.mkdir(parents=True, exist_ok=True)
model.save(options.out / "half-digits.pt")
tb.plot.images(torch.cat([(x * upper)[:20], a[:20], b[:20], x[:20]]).clamp(-1, 1), 20).savefig(
    options.out / "half-digits.png", dpi=75
)
