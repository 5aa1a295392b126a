"""Give every fourth radar frame and predict the others, beside optical flow and a cross-fade."""

import time
from itertools import pairwise

import numpy as np
import torch
from common import arguments, table
from scipy import ndimage
from skimage.registration import optical_flow_ilk

import torchbridge as tb


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(x))))


def blended(given: np.ndarray, stride: int, warp: bool) -> np.ndarray:
    """Cross-fade each pair of frames, after warping both along their optical flow if asked."""
    cells = np.indices(given.shape[1:])
    between = []
    for a, b in pairwise(given):
        flow = optical_flow_ilk(a, b, radius=24) if warp else np.zeros(cells.shape)
        for s in np.arange(1, stride) / stride:
            forward = ndimage.map_coordinates(a, cells - s * flow, order=1, mode="nearest")
            backward = ndimage.map_coordinates(b, cells + (1 - s) * flow, order=1, mode="nearest")
            between.append((1 - s) * forward + s * backward)
    return np.stack(between)


parser = arguments(__doc__, "file")
parser.add_argument("--stride", type=int, default=4)
options = parser.parse_args()
rows = []
for name, frames in np.load(options.file).items():
    given = frames[:: options.stride].astype(float)
    times = options.stride * np.arange(len(given))
    hidden = np.setdiff1d(np.arange(times[-1]), times)
    truth = frames[hidden]
    start = time.process_time()
    bridge = tb.fill_frames(given, times)
    mean = bridge.mean(hidden).numpy()
    seconds = time.process_time() - start
    sample = bridge.sample(hidden, generator=torch.Generator().manual_seed(0)).numpy()
    fade = rms(blended(given, options.stride, warp=False) - truth)
    flow = rms(blended(given, options.stride, warp=True) - truth)
    error = rms(mean - truth)
    figures = (error / fade, flow / fade, rms(sample - mean) / error)
    rows.append([name, *(f"{x:.3f}" for x in figures), f"{seconds:.1f}", bridge.report["model"]])
table(["day", "fill_frames", "optical flow", "spread / error", "seconds", "model"], rows)
