"""Whether a model that was trained on given pairs takes each source to its own target.

The network sees the state and not the source, so where the pairs' bridges cross it mixes them up. A
target may also be random given its source, so a model's end cannot be compared with that target
alone. It is compared with the targets of the *neighbouring* sources. The true targets agree with
those as far as they depend on the source at all, and the share of that agreement that the model's
ends reach is the share of the pairing that is kept.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.neural.first_pairs import group_rows
from torchbridge.solvers.neural.network_law import drifts_of, network_laws

# Pairs that are simulated in an interval: fewer if they are wide, since each takes many calls of
# the network.
_MOST_PAIRS = 512
_MOST_VALUES = 2**19
_LEAST_PAIRS = 16
_MOST_INTERVALS = _MOST_GROUPS = 8
_NEIGHBOURS = 3
_SHUFFLES = 200
# With fewer pairs than this, most of them are one another's neighbours.
_FEWEST_TO_JUDGE = 8
# A difference counts from this many standard errors.
_CLEAR = 4.0
_KEPT = 0.8
_LOST = "The given pairing is lost"


class Agreement(NamedTuple):
    """Says how well the `targets` and the model's `ends` each agree with the neighbours' targets.

    `shuffled` holds the sums for shuffled pairs.
    """

    targets: Tensor
    ends: Tensor
    shuffled: Tensor


def _standardised(x: Tensor, like: Tensor) -> Tensor:
    """Features that hardly vary are not blown up to the size of the others."""
    spread = like.std(0)
    return (x - like.mean(0)) / spread.clamp_min(0.1 * spread.mean()).clamp_min(1e-150)


def _products(x: Tensor, y: Tensor) -> Tensor:
    """Return inner products of different rows, centred so that unrelated rows give 0 on average."""
    products = (x @ y.mT).fill_diagonal_(0)
    n = len(x)
    mean = products.sum() / (n * (n - 1))
    products = (products - mean).fill_diagonal_(0)
    rows = products.sum(1)
    columns = products.sum(0)
    of_row = ((n - 1) * rows + columns) / (n * (n - 2))
    of_column = ((n - 1) * columns + rows) / (n * (n - 2))
    return products - of_row[:, None] - of_column


@without_autocast()
def agreement(sources: Tensor, targets: Tensor, ends: Tensor, generator: Generator) -> Agreement:
    sources = _standardised(sources, sources)
    ends = _standardised(ends, targets)
    targets = _standardised(targets, targets)
    distances = torch.cdist(sources, sources).fill_diagonal_(torch.inf)
    near = distances.topk(_NEIGHBOURS, largest=False).indices
    given = _products(targets, targets)
    reached = _products(ends, targets)
    orders = _random.uniform((_SHUFFLES, len(near)), near.device, generator).argsort(1)
    shuffled = given[orders[..., None], orders[:, near]].mean(2).sum(1)
    return Agreement(given.gather(1, near).mean(1), reached.gather(1, near).mean(1), shuffled)


def lost_share(groups: list[Agreement]) -> float:
    """Return the lost share of the pairing, or 0 unless both it and its loss are clear."""
    given = torch.cat([part.targets for part in groups])
    chance = torch.stack([part.shuffled for part in groups]).sum(0)
    short = given - torch.cat([part.ends for part in groups])
    dependent = given.sum() > _CLEAR * chance.std()
    clear = short.mean() > _CLEAR * short.std() / len(short) ** 0.5
    return float(short.sum() / given.sum()) if dependent and clear else 0.0


def _agreements(fit: Fit, states: Snapshots, j: int, generator: Generator) -> list[Agreement]:
    """Return those of the largest groups in interval `j`, for paths that start as in `push`."""
    groups = sorted(group_rows(states, j), key=lambda group: -group.share)[:_MOST_GROUPS]
    budget = min(_MOST_PAIRS, _MOST_VALUES // fit.dim) // max(1, len(groups))
    laws = network_laws(fit)
    found = []
    for code, _, members in groups:
        first, last = (torch.arange(len(x))[mine] for x, mine in zip(states.points[j:], members))
        order = _random.permutation(min(len(first), len(last)), first.device, generator)
        rows = order[: max(_LEAST_PAIRS, budget)]
        if len(rows) < _FEWEST_TO_JUDGE:
            continue
        law = laws[code or 0]
        times = law.timeline.kernel.time(list(fit.outline.times[j : j + 2]))
        x0 = states.points[j][first[rows], : fit.dim].to(times)
        x1 = states.points[j + 1][last[rows], : fit.dim].to(times)
        starts = law.completed(x0, times[0], generator)
        ends = law.onward(starts, times[0], times[1:], generator)[0]
        found.append(agreement(x0, x1, ends[:, : fit.dim], generator))
    return found


@torch.no_grad()
def note_of_loss(fit: Fit, states: Snapshots, generator: Generator) -> str | None:
    """Return a note if the model loses the pairing of `states`, whose rows line up as paths."""
    order = _random.permutation(len(states) - 1, torch.device("cpu"), generator)
    modes = {module: module.training for module in drifts_of(fit).modules()}
    losses = {}
    for j in order[:_MOST_INTERVALS].tolist():
        found = _agreements(fit, states, j, generator)
        if found:
            losses[j] = lost_share(found)
    for module, training in modes.items():
        module.training = training
    worst = max(losses, key=lambda j: losses[j], default=None)
    if worst is None or 1 - losses[worst] >= _KEPT:
        return None
    first, last = map(fit.outline.schema.clock.show, fit.outline.times[worst : worst + 2])
    kept = max(0.0, 1 - losses[worst])
    return (
        f"{_LOST}: from time {first} to {last} the model keeps {kept:.0%} of how the targets depend"
        " on their sources. Its network never sees the source, so it mixes up pairs whose paths"
        " cross. Use tb.DiffusionBridge, which is given the source. Where paths do not cross, less"
        " noise or more steps may do."
    )


def tell(report: Report, note: str | None, aloud: bool) -> None:
    """Put the note in the report, in place of that of an earlier run."""
    others = [other for other in report.get("notes", []) if not other.startswith(_LOST)]
    if note is not None or "notes" in report:
        report["notes"] = others if note is None else [*others, note]
    if note is not None and aloud:
        warnings.warn(note, stacklevel=2)
