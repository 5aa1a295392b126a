"""Random streams that follow from one seed.

Every draw of a run is seeded by the run's seed, the step and the rank. So ranks see different data,
and a resumed run repeats the unbroken one bit for bit.
"""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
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

    @contextmanager
    def fork_all_rngs(self, *context: object) -> Iterator[None]:
        """Seed Python's and NumPy's global generators too, which a Dataset may augment with."""
        of_python = random.getstate()
        of_numpy = np.random.get_state(legacy=False)
        # All three are Mersenne twisters, so one seed would give them related streams.
        random.seed(self.of("python", *context))
        np.random.seed(self.of("numpy", *context) % 2**32)
        try:
            with self.fork_rng(*context):
                yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)
