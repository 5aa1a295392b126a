import gc
import os
import signal
from collections.abc import Iterator

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
gc.set_threshold(50_000)
# A shell's background job starts deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish() -> None:
    """What has been imported lives on, so the collector need not go through it again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded() -> None:
    import torch  # Not at the top, where it would hold up the process that only starts the workers.

    torch.manual_seed(0)


@pytest.fixture(scope="module")
def few_sweeps() -> Iterator[None]:
    """Couple small snapshots of positions only as often as large ones.

    This is for tests that are about something else.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchbridge.coupling.recouple.default_sweeps", lambda sizes, paths: 3)
        yield


@pytest.fixture
def rough_pictures(monkeypatch: pytest.MonkeyPatch) -> None:
    """Draw interpolations from a tenth of the usual samples, in tests that do not look at them."""
    monkeypatch.setattr("torchbridge.plot.densities._MOST_VALUES", 400)
