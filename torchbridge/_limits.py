"""Sizes past which work is refused at once, before it can exhaust the memory."""

import os
from contextlib import suppress

# Numbers in one array that is read, loaded or sampled: 8 GB in float64.
MOST_VALUES = 10**9
# Points in one snapshot for a Sinkhorn plan, whose cost grows with their square.
MOST_COUPLED = 500_000
MOST_SNAPSHOTS = 5_000
# Bytes of delimited text, which takes about ten times its size to parse.
MOST_TEXT = 2**30
# Pixels in one image file: 8192 x 4096, or 0.5 GB as RGBA in float32.
MOST_PIXELS = 2**25
SMALLER = "Use fewer rows or features."


def most_values() -> float:
    """Return the most numbers that one array may hold in this process.

    That is less than `MOST_VALUES` if the process is held to less memory than twice that takes,
    beside 2 GiB of its own.
    """
    memory = float("inf")
    with suppress(ImportError, ValueError, AttributeError):
        import resource

        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        memory = memory if cap == resource.RLIM_INFINITY else min(memory, cap)
    return min(MOST_VALUES, max(10**7, (memory - 2**31) / 16))


def check_values(count: float, what: str, remedy: str) -> None:
    if count <= 10**7:
        return
    limit = most_values()
    if count > limit:
        raise ValueError(
            f"{what} would hold {count:.3g} numbers, and the limit here is {limit:.2g}. {remedy}"
        )
