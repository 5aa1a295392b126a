"""A plan meets the snapshots' weights, or says that it does not."""

import pytest
import torch

import torchbridge as tb
from torchbridge.coupling import balancing

pytestmark = pytest.mark.filterwarnings("error::torchbridge.errors.ConvergenceWarning")


def subsampled_clusters(growth):
    torch.manual_seed(0)
    centres = torch.randn(4, 3) * 8
    data = tb.Snapshots(
        [0, 1], [centres[torch.arange(200) % 4] + torch.randn(200, 3) / 2 for _ in range(2)]
    )
    return tb.interpolate(data, system=tb.Brownian(3, 0.7), growth=growth, max_points=60)


@pytest.mark.parametrize("growth", [False, True])
def test_far_clusters_meet_the_weights_and_keep_their_own_mass(growth):
    plan, cluster = subsampled_clusters(growth).plan(0, 1), torch.arange(200) % 4
    assert (plan.sum(0) - 1 / 200).abs().sum() < 2e-3
    assert growth or (plan.sum(1) - 1 / 200).abs().sum() < 1e-9
    assert plan[cluster[:, None] == cluster].sum() > 0.99


def test_mass_crosses_entries_that_have_underflowed():
    rows, columns = torch.tensor([[0.7, 0.3], [0.4, 0.6]], dtype=torch.float64)
    plan = balancing.balanced(torch.eye(2).double() / 2, rows, columns, free_rows=False)
    torch.testing.assert_close(plan, plan.new_tensor([[0.4, 0.3], [0, 0.3]]), atol=1e-3, rtol=0)


def test_a_miss_is_told(monkeypatch):
    monkeypatch.setattr(balancing, "balanced", lambda plan, *_, **__: plan / plan.sum())
    with pytest.warns(tb.ConvergenceWarning, match="misses a snapshot's weights"):
        subsampled_clusters(False).plan(0, 1)
