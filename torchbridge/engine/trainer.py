"""What the engine reads from a Lightning `Trainer`, and what it refuses there."""

from collections.abc import Iterable
from typing import Any, TypeVar

import torch.distributed
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging

C = TypeVar("C", bound=Callback)


def callbacks_of(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]


def find(trainer: Trainer, kind: type[C]) -> C | None:
    return next((other for other in callbacks_of(trainer) if isinstance(other, kind)), None)


def attach(trainer: Trainer, *ours: Callback) -> None:
    """Put these after all other callbacks, in place of those of an earlier run."""
    kinds = tuple(map(type, ours))
    callbacks = callbacks_of(trainer)
    callbacks[:] = [*(other for other in callbacks if not isinstance(other, kinds)), *ours]


def gather(value: Any) -> list[Any]:
    """Give the first rank the values of all the others."""
    is_first = torch.distributed.get_rank() == 0
    values = [None] * torch.distributed.get_world_size() if is_first else None
    torch.distributed.gather_object(value, values)
    return (values or [])[1:]


def stop_at(trainer: Trainer, steps: int, last: int) -> None:
    """End a run that has no `max_steps` once it has had the model's `last` step."""
    if trainer.max_steps < 0 and steps >= last:
        trainer.should_stop = True


def training_loader(trainer: Trainer) -> Iterable[object]:
    """Return the loader during `setup`.

    `trainer.train_dataloader` is not set yet, and asking for it early would skip restoring a
    loader's state.
    """
    return trainer.fit_loop._data_source.dataloader()  # noqa: SLF001


def check_options(trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"precision={trainer.precision!r} would round the system and the snapshots; use"
            f" {trainer.precision.replace('true', 'mixed')!r}."
        )
    for callback in callbacks_of(trainer):
        if isinstance(callback, StochasticWeightAveraging | WeightAveraging):
            raise ValueError(
                f"{type(callback).__name__} copies a model before the run has built its weights, so"
                " it cannot average them. The networks keep a moving average of their own, which"
                " `averaging` sets."
            )


def lift_default_limit(trainer: Trainer) -> None:
    """Lightning makes 1,000 epochs of no limit, and a small loader reaches them far too soon."""
    if trainer.max_epochs == 1000 and trainer.max_steps < 0:
        trainer.fit_loop.max_epochs = -1


def check_epoch_had_batches(trainer: Trainer) -> None:
    if not trainer.fit_loop.epoch_loop.batch_progress.current.ready and not trainer.should_stop:
        raise ValueError(
            f"The loader gave no batch after {trainer.global_step} steps. Its dataset can be read"
            " only once, and is read for the units before training begins; give one that starts"
            " again each time it is iterated."
        )
