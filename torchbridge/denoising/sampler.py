"""The one sampler: steps towards a predictor's guess of the end, which are exact when the guess is."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges import free_ends
from torchbridge.linalg.pinning import Pinned

# From one time and flat states to the expected end.
Predict = Callable[[Tensor, Tensor], Tensor]


class Move(NamedTuple):
    """A step: the `law` of the next state, given this one and the end.

    The end is guessed afresh at the time `t`, carried on by `lead` times its last change, and given noise with the
    standard deviation `doubt`. Without a `t`, the last step's end serves again.
    """

    t: Tensor | None
    law: Pinned
    lead: Tensor | float = 0.0
    noisy: bool = True
    doubt: Tensor | None = None


def walk(predict: Predict, x: Tensor, moves: Iterable[Move], generator: Generator | None) -> Iterator[Tensor]:
    """The states after each move."""
    earlier, end = None, x
    for t, law, lead, noisy, doubt in moves:
        if t is not None:
            guess = predict(t, x)
            end, earlier = guess if earlier is None else guess + _beside(lead, guess) * (guess - earlier), guess
            if doubt is not None:
                end = end + doubt.to(end) * _random.normal(end.shape, end, generator)
        x = free_ends.realise(law, x, end, _random.normal(x.shape, x, generator)) if noisy else law.mean(x, end)
        yield x


def _beside(lead: Tensor | float, guess: Tensor) -> Tensor | float:
    return lead.to(guess.device) if isinstance(lead, Tensor) else lead


def last(states: Iterable[Tensor]) -> Tensor:
    """Where a walk ends, without keeping the states on the way."""
    for x in states:  # noqa: B007
        pass
    return x


def leads(unknown: Tensor) -> Tensor:
    """A `Move.lead` for each step, from the share of the end's variance that is `unknown` as it begins.

    Half aims at the middle of the step, which is accurate to second order. Less is used where a component is being
    revealed quickly, or the steps would overshoot; and none in the last step, which lands on the guess.
    """
    during, none = unknown[1:] + unknown[:-1], 0 * unknown[:1]
    return torch.cat([none, (during[1:] / during[:-1]) ** 0.25 / 2, none])[: len(unknown)]


def spacing(count: int, gaussian: float | None, like: Tensor) -> Tensor:
    """`count + 1` levels from 0 to 1: even, unless it is known how `gaussian` the last errors are.

    Narrow smooth modes take their shape at the very end, and an image its layout at the very start. Steps are shorter
    there.
    """
    even = torch.linspace(0, 1, count + 1, dtype=like.dtype, device=like.device)
    return even if gaussian is None else torch.lerp(even**1.4, 1 - even.flip(0) ** 1.5, gaussian)
