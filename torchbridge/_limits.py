"""Sizes past which work is refused at once, before it can exhaust the memory."""

# Numbers in one array that is read, loaded or sampled: 8 GB in float64.
MOST_VALUES = 10**9
# Points in one snapshot for a Sinkhorn plan, whose cost grows with their square.
MOST_COUPLED = 500_000
MOST_SNAPSHOTS = 5_000
# Bytes of delimited text, which takes about ten times its size to parse.
MOST_TEXT = 2**30
SMALLER = "Use fewer rows or features."


def check_values(count: float, what: str, remedy: str) -> None:
    if count > MOST_VALUES:
        raise ValueError(f"{what} would hold {count:.3g} numbers, and the limit is {MOST_VALUES:.0e}. {remedy}")
