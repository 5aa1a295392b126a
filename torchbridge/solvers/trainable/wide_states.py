"""How many rows are held at once when states are as wide as images.

A count of rows that costs nothing for a table takes gigabytes for images, so past `WIDEST_BY_ROWS`
values in a state the counts are bounded in values. Narrower states keep their counts, and with them
their random streams.
"""

WIDEST_BY_ROWS = 1024
# The most values in rows that stand for the data.
SAMPLE_VALUES = 2**22
# The most values in a block that is worked on with several temporaries of its size.
BLOCK_VALUES = 2**20


def _within(rows: int, width: int, values: int, least: int) -> int:
    if width <= WIDEST_BY_ROWS:
        return rows
    return min(rows, max(least, values // width))


def sample_rows(rows: int, width: int, least: int = 1) -> int:
    """Return how many of `rows` states to keep. The bound gives way to `least`."""
    return _within(rows, width, SAMPLE_VALUES, least)


def block_rows(rows: int, width: int) -> int:
    """Return how many of `rows` states to work on at once."""
    return max(1, _within(rows, width, BLOCK_VALUES, 1))
