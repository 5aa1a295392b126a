"""Choose the reader for a file or a folder of frames."""

from pathlib import Path

from torchbridge.cli.stacks import arrays, folders, netcdf, tiffs
from torchbridge.cli.stacks.stack import StoredFrames, check_size, spelled

_WITH_VARIABLES = {
    ".npz": arrays.read_npz,
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), netcdf.read_netcdf),
}
_WITH_ONE_STACK = {".npy": arrays.read_npy, ".tif": tiffs.read_tiff, ".tiff": tiffs.read_tiff}


def _read(path: Path, variable: str | None) -> StoredFrames:
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if not path.is_dir() and suffix in _WITH_VARIABLES:
        return _WITH_VARIABLES[suffix](path, variable)
    if variable is not None:
        raise ValueError(f"--variable is for NPZ and NetCDF files, and {path} is neither.")
    if path.is_dir():
        return folders.read_folder(path)
    if suffix not in _WITH_ONE_STACK:
        raise ValueError(
            f"Cannot read frames from {path}. Give a folder of images, or a .tif, .npy, .npz or"
            " .nc file."
        )
    return _WITH_ONE_STACK[suffix](path)


def read(path: Path, variable: str | None) -> StoredFrames:
    stack = _read(path, variable)
    shape = stack.levels.shape
    if len(shape) < 2 or shape[0] < 2:
        raise ValueError(
            f"At least two frames are needed, but {path} has the shape {spelled(shape) or '()'},"
            " with time first."
        )
    check_size(shape, path)
    single = [axis for axis, size in enumerate(shape) if size == 1]
    channel_axes = tuple(sorted({*stack.channel_axes, *single}))
    if not 1 <= len(shape) - 1 - len(channel_axes) <= 3 or 0 in shape:
        raise ValueError(
            f"The frames of {path} are {spelled(shape[1:])}, but a frame has to have one to three"
            " axes of space."
        )
    return stack._replace(channel_axes=channel_axes)
