"""The config and the logs that `torchbridge fit` writes: true to the run, and never cut short."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger

from torchbridge import _files

# The data, a checkpoint or one of Lightning's finders may settle these.
_SETTLED_LATE = ("steps", "batch_size", "lr", "crop")


class ResolvedConfig(SaveConfigCallback):
    """Writes `config.yaml` once the run has settled its settings."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Every rank has to ask for the folder, since Lightning broadcasts it.
        self._folder = Path(trainer.log_dir or trainer.default_root_dir)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        config = self.config.clone()
        for name in _SETTLED_LATE:
            key = f"model.init_args.{name}"
            if key in config and name in pl_module.hparams:
                config[key] = pl_module.hparams[name]
        self._folder.mkdir(parents=True, exist_ok=True)
        with _files.atomic(self._folder / self.config_filename) as stream:
            stream.write(self.parser.dump(config, skip_none=False).encode())


class WholeLogs(CSVLogger):
    """Puts its files back as they were if a write fails. Lightning's writes them in place."""

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        paths = [Path(self.log_dir, name) for name in ("hparams.yaml", "metrics.csv")]
        earlier = {path: path.read_bytes() for path in paths if path.exists()}
        try:
            yield
        except OSError as error:
            for path in paths:
                path.unlink(missing_ok=True)
            for path, contents in earlier.items():
                with _files.atomic(path) as stream:
                    stream.write(contents)
            raise _files.named(error, self.log_dir) from None

    def log_hyperparams(self, params: Any = None) -> None:
        with self._undone_on_failure():
            super().log_hyperparams(params)

    def save(self) -> None:
        with self._undone_on_failure():
            super().save()
