"""Read Parquet files."""

from pathlib import Path

from torchbridge import _extras, _limits
from torchbridge.readers.table import Options, Table, from_frame


def read_parquet(path: Path, options: Options) -> Table:
    with _extras.require("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        _limits.check_values(
            file.metadata.num_rows * file.metadata.num_columns, str(path), _limits.SMALLER
        )
        return from_frame(file.read().to_pandas(integer_object_nulls=True), str(path))
