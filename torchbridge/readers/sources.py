"""Choose the reader that a file or an object needs."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchbridge.readers.anndata_files import from_anndata, is_zarr, read_anndata
from torchbridge.readers.delimited import read_text
from torchbridge.readers.numpy_files import from_arrays, read_arrays
from torchbridge.readers.parquet import read_parquet
from torchbridge.readers.table import Options, Table, from_frame
from torchbridge.readers.workbooks import read_workbook

_READERS: dict[str, Callable[[Path, Options], Table]] = {
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".h5ad": read_anndata,
}


def open_table(source: Any, options: Options, timed: bool) -> Table:
    if hasattr(source, "obsm"):
        return from_anndata(source, options)
    if hasattr(source, "iloc"):
        return from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"Cannot read a {type(source).__name__}: give a path, a DataFrame,"
            " an AnnData or a list of them."
        )
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir() and not is_zarr(path):
        raise ValueError(f"{path} is a folder; name the files in it, one for each snapshot.")
    try:
        if path.suffix.lower() in (".npz", ".npy"):
            return from_arrays(read_arrays(path), str(path), options, timed)
        if path.is_dir():
            return read_anndata(path, options)
        reader = _READERS.get(path.suffix.lower(), read_text)
        return reader(path, options)
    except (ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library reports a damaged file through its own types
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        raise ValueError(
            f"Cannot read {path}: it is damaged, or not what its ending says ({error})."
        ) from None
