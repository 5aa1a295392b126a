"""The way in: from a stack of frames to the bridge through them."""

from typing import Any

import numpy as np

from torchbridge.data.dimensions import is_data_array
from torchbridge.frames.bridge import FrameBridge
from torchbridge.frames.choice import choose
from torchbridge.frames.labelled import LabelledBridge
from torchbridge.frames.stack import as_stack


def fill_frames(frames: Any, times: Any = None) -> FrameBridge | LabelledBridge:
    """Learn how a field moves, spreads and changes from its frames, and fill in between them.

    The field is Gaussian. One velocity carries all of it, over a fixed background if the frames
    show one, and its edges are not periodic. Where that predicts the given frames no better than
    a cross-fade, the mean is a cross-fade. The spread is the same in quiet and busy places, and
    values can leave the data's range. Conditioning is iterative: on all but small grids it stops at
    3% of a conditional standard deviation, or after 200 steps.

    Args:
        frames: A tensor, array or list of frames `(T, *grid)`, with one to three grid axes. NaN
            and masked values are missing, and are filled too. An xarray `DataArray` brings its own
            times, which may be dates, and then `mean` and `sample` give DataArrays.
        times: The frames' increasing times `(T,)`, by default 0, 1, 2 and so on.

    Examples:
        >>> import torch, torchbridge as tb
        >>> x = torch.arange(64.0)
        >>> pulses = [torch.exp(-((x - centre) ** 2) / 18) for centre in (20, 30, 40)]
        >>> bridge = tb.fill_frames(pulses)
        >>> round(bridge.report["velocity"][0]), int(bridge.mean(0.5).argmax())
        (10, 25)
        >>> bridge.sample([0.25, 1.5]).shape
        torch.Size([2, 64])
    """
    if is_data_array(frames):
        return LabelledBridge(frames, times, _bridge)
    return _bridge(frames, times)


def _bridge(frames: Any, times: Any) -> FrameBridge:
    stack = as_stack(frames, times)
    values = stack.values()
    filled = ~np.isnan(values).reshape(len(values), -1).all(1)
    account, held_out = choose(values[filled], stack.ticks(stack.times)[filled])
    return FrameBridge(stack, account, held_out)
