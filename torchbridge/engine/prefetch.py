"""Reading a Dataset's next batch while the step runs, with the same result as reading it in line.

The first batches are read in line, and show how the Dataset behaves. A slow one that leaves the
global generators alone is then read by a thread. One that uses them needs its own, so it is read
by a forked process, provided that reading does not change it. Whatever fails in the background is
read again in line, where an error reaches the step that needs the batch.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torchbridge.engine import workers
from torchbridge.engine.objective import BatchIndex
from torchbridge.engine.seeds import Seeds
from torchbridge.engine.watching import GeneratorWatch, attributes_of

# So many batches are watched, and then so many in a row have to be slow.
_WATCHED = 2
_TIMED = 3
# A worker costs more than it saves on a batch that takes fewer seconds than this.
_SLOW = 0.005


class Order(NamedTuple):
    """Holds all that a batch depends on."""

    size: int
    batch: BatchIndex
    seeds: Seeds


class Prefetcher:
    """Reads between `start` and `finish` only, so that nothing else meets it in the Dataset."""

    def __init__(self, draw: Callable[[int, BatchIndex, Seeds], Any], dataset: object) -> None:
        self.draw = draw
        self.dataset = dataset
        self.worker: workers.Worker | None = None
        self.given_up = False
        self.uses_generators = False
        self.reads = 0
        self.slow_reads = 0
        self.seconds = 0.0
        self.pending: Order | None = None
        self.ready: dict[Order, Any] = {}
        # The Dataset's attributes after the last read, to see whether anything has changed them.
        self.attributes: object = None
        self.changes = False

    def take(self, order: Order) -> Any:
        self.finish()
        ready, self.ready = self.ready, {}
        if self.worker is not None and attributes_of(self.dataset) != self.attributes:
            # A callback has changed the Dataset, which a batch or a process from before has missed.
            self.close()
        elif order in ready:
            return ready[order]
        if self.given_up or self.worker is not None:
            return self._seeded(order)
        return self._on_trial(order)

    def start(self, order: Order) -> None:
        """Begin to read a batch, if that is safe and worth it."""
        self.finish()
        if self.given_up or self.slow_reads < _TIMED:
            return
        try:
            self.worker = self.worker or self._new_worker()
            self.worker.submit(order)
            self.pending = order
        except Exception:
            self._give_up()

    def finish(self) -> None:
        """Wait for the batch that is being read."""
        order, self.pending = self.pending, None
        if order is None or self.worker is None:
            return
        try:
            self.ready = {order: self.worker.result()}
        except Exception:
            self._give_up()
        if not self.uses_generators:
            self.attributes = attributes_of(self.dataset)

    def close(self) -> None:
        worker, self.worker = self.worker, None
        self.pending = None
        self.slow_reads = 0
        if worker is not None:
            with suppress(OSError):
                worker.close()

    def _give_up(self) -> None:
        self.given_up = True
        self.close()

    def _new_worker(self) -> workers.Worker:
        self.attributes = attributes_of(self.dataset)
        if not self.uses_generators:
            return workers.ThreadWorker(self._unseeded)
        if self.changes:
            raise RuntimeError("What a process changes in its copy of the Dataset would be lost.")
        return workers.ForkedWorker(self._seeded, patience=10 + 20 * self.seconds)

    def _seeded(self, order: Order, watch: GeneratorWatch | None = None) -> Any:
        index = order.batch
        with order.seeds.fork_all_rngs("dataset", index.step, index.part, index.rank):
            if watch is None:
                return self.draw(*order)
            with watch.watching():
                return self.draw(*order)

    def _unseeded(self, order: Order) -> Any:
        """The global generators are the step's now, so a rare example that wants them must wait."""
        watch = GeneratorWatch(shared=True)
        with watch.watching():
            batch = self.draw(*order)
        if watch.used:
            raise RuntimeError("The Dataset used a global generator.")
        return batch

    def _on_trial(self, order: Order) -> Any:
        self.reads += 1
        if self.reads <= _WATCHED:
            watch = GeneratorWatch(shared=False)
            batch = self._seeded(order, watch)
            self.uses_generators |= watch.used
            return batch
        is_last_trial = self.slow_reads == _TIMED - 1
        before = attributes_of(self.dataset) if is_last_trial else None
        began = time.perf_counter()
        batch = self._seeded(order)
        self.seconds = time.perf_counter() - began
        self.slow_reads = self.slow_reads + 1 if self.seconds >= _SLOW else 0
        if is_last_trial:
            self.changes |= attributes_of(self.dataset) != before
        return batch
