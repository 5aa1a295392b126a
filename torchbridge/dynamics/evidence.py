"""The one rule by which hidden snapshots are weighed, for references and for forecasts.

A candidate whose distance to a hidden snapshot is 5% lower is taken to be `e` times as likely.
"""

import math
from collections.abc import Sequence

import torch

_SHARPNESS = 20.0
# A richer model replaces a simpler one only at these log-odds, 20 to 1.
_CONVINCING = 3.0


def log_odds(scores: Sequence[float], against: Sequence[float]) -> float:
    return _SHARPNESS * sum(
        math.log(max(theirs, 1e-12) / max(ours, 1e-12)) for ours, theirs in zip(scores, against)
    )


def wins(scores: Sequence[float], against: Sequence[float]) -> bool:
    return log_odds(scores, against) > _CONVINCING


def lags(first_scores: Sequence[float], against: Sequence[float]) -> bool:
    """Return whether a candidate was tried on most hidden snapshots and clearly won on none.

    One bad loss does not end it: a drift that misses the hardest snapshot may still win by far on
    the others.
    """
    gains = (log_odds([ours], [theirs]) for ours, theirs in zip(first_scores, against))
    return 2 * len(first_scores) > len(against) and max(gains) < 1


def blend(none: Sequence[float], half: Sequence[float], whole: Sequence[float]) -> float:
    """Return the posterior mean of a share from 0 to 1, under a flat prior.

    The arguments are the scores at the shares 0, 1/2 and 1.
    """
    middle = log_odds(half, none)
    end = log_odds(whole, none)
    shares = torch.linspace(0, 1, 101, dtype=torch.float64)
    odds = shares * (4 * middle - end) + shares**2 * (2 * end - 4 * middle)
    return float(odds.softmax(0) @ shares)
