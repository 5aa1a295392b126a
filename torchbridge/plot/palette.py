"""Choose the colours and escape the text that the pictures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from torchbridge.data.snapshots import Snapshots

OTHER = "other"
# Orange and purple are left out, since they mark what is interpolated and forecast.
_COLOURS = [colormaps["tab20"](i) for i in (0, 4, 18, 16, 12, 10, 6, 1, 5, 19, 17, 11)]
_GREY = (0.7, 0.7, 0.7, 1.0)


def label_colours(data: Snapshots) -> tuple[np.ndarray, Sequence[str], Sequence[Any]]:
    """Return each label's index in a legend, and the legend's names and colours.

    The commonest labels come first, and rare ones share one entry.
    """
    codes: list[Any] = [tags.labels for tags in data.tags]
    count = len(data.schema.labels)
    shares = sum(np.bincount(own, mass.cpu(), count) for own, mass in zip(codes, data.weights))
    shown = np.argsort(-shares, kind="stable")[: len(_COLOURS)]
    places = np.full(count, len(shown))
    places[shown] = np.arange(len(shown))
    names = [literal(str(data.schema.labels[code])) for code in shown]
    if count > len(shown):
        names.append(OTHER)
    return places, names, [*_COLOURS[: len(shown)], _GREY]


def literal(text: str) -> str:
    """Escape a name so that it is drawn as text, never as mathtext."""
    return text.replace("$", r"\$")
