"""The loader of our own data modules, whose batches the model draws itself."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer

_EPOCH = 250


class Draws:
    """Is an epoch of batches.

    Each follows from the run's seed, the step and the rank, so there is no state to save.
    """

    def __init__(self, feed: LightningDataModule, training: bool) -> None:
        self.feed = feed
        self.training = training
        # The feed has none if it is inside a user's data module, or only its loader was given.
        self.trainer: Any = feed.trainer

    def __len__(self) -> int:
        return _EPOCH if self.training else 1

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        if trainer is None:
            raise ValueError("A model draws this loader's batches, so only a Trainer can read it.")
        if not self.training or not trainer.training:
            yield trainer.lightning_module.validation_batch(self.feed)
            return
        step = None
        part = 0
        for _ in range(_EPOCH):
            # With gradient accumulation, several batches belong to one step.
            part = part + 1 if step == trainer.global_step else 0
            step = trainer.global_step
            yield trainer.lightning_module.training_batch(part)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return


def _loaders(trainer: Trainer) -> list[object]:
    """Return those of the loop that is running."""
    combined = trainer._active_loop._combined_loader  # type: ignore[union-attr]  # noqa: SLF001
    return [] if combined is None else combined.flattened


def attach(trainer: Trainer) -> None:
    """Tell the running loop's loaders of ours which Trainer reads them."""
    for loader in _loaders(trainer):
        if isinstance(loader, Draws):
            loader.trainer = trainer


def feed_of_epoch(trainer: Trainer) -> object:
    """Return the data module of ours whose loader trains now, or None for a user's loader."""
    loader = trainer.train_dataloader
    return loader.feed if isinstance(loader, Draws) else None


def scored_feed(trainer: Trainer, index: int) -> object:
    """Return the data module behind the loader that is being scored."""
    loader = _loaders(trainer)[index]
    return loader.feed if isinstance(loader, Draws) else getattr(trainer, "datamodule", None)


def training_feed(trainer: Trainer) -> Any:
    """Return the data module of ours that trains, however it was given, or else the Trainer's."""
    run = getattr(trainer.lightning_module, "run", None)
    return getattr(run, "feed", None) or getattr(trainer, "datamodule", None)


def predict_in_order(trainer: Trainer) -> None:
    """Put the examples themselves in the place of a training loader of ours."""
    source = trainer.predict_loop._data_source  # noqa: SLF001
    loader = source.dataloader()
    if isinstance(loader, Draws):
        if not loader.training:
            raise ValueError(
                "The validation loader holds random draws. Give predict the data module, or a"
                " DataLoader."
            )
        source.instance = loader.feed.predict_dataloader()
