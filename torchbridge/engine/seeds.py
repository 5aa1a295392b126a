"""Random streams that follow from one seed.

Every draw of a run is seeded by the run's seed, the step and the rank. So ranks see different data,
and a resumed run repeats the unbroken one bit for bit.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Generator


class Seeds(NamedTuple):
    """Gives each context, such as a step and a rank, a stream of its own."""

    seed: int

    def of(self, *context: object) -> int:
        digest = hashlib.blake2b(repr((self.seed, context)).encode(), digest_size=7)
        return int.from_bytes(digest.digest(), "little")

    def generator(self, *context: object) -> Generator:
        return Generator().manual_seed(self.of(*context))

    @contextmanager
    def fork_rng(self, *context: object) -> Iterator[None]:
        """Seed the global generator for a while, so that a user's dropout repeats too."""
        state = torch.default_generator.get_state()
        torch.default_generator.manual_seed(self.of(*context))
        try:
            yield
        finally:
            torch.default_generator.set_state(state)
