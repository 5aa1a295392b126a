"""Tabulated systems against the general solver for coefficients that are functions."""

import pytest
import torch
from helpers import close, piecewise, randn, tensor

import torchbridge as tb


def as_functions(table):
    def coefficient(values):
        return lambda t: values[torch.bucketize(t, tensor(table.breakpoints), right=True)]

    return tb.LinearSystem(
        *map(coefficient, (table.A, table.B, table.offset)),
        table.copies,
        breakpoints=table.breakpoints,
    )


def test_transitions_within_across_and_beyond_the_cells():
    s, t = tensor([-1, 0.2, 0.15, 0.35, 0.1, 0.4]), tensor([0.1, 0.3, 0.35, 0.35, 2.0, 0.85])
    ours, theirs = (system.transition(s, t) for system in (piecewise(), as_functions(piecewise())))
    for name in ("matrix", "shift", "covariance"):
        close(getattr(ours, name), getattr(theirs, name), 1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"observe": [[1.0, 1.0, 0.0, 0.0]]}], ids=["pinned", "copies mixed"]
)
def test_bridges_and_their_reversals(settings):
    x0, x1, t = randn(4), randn(1 if settings else 4), tensor([0.1, 0.5, 0.9])
    ours, theirs = (
        tb.Bridge(system, x0, x1, **settings)
        for system in (piecewise(2), as_functions(piecewise(2)))
    )
    for a, b in ((ours, theirs), (ours.reverse(), theirs.reverse())):
        close(a.mean(t), b.mean(t), 1e-8)
        close(a.covariance(t, 0.3), b.covariance(t, 0.3), 1e-8)
        close(a.control(t, x0), b.control(t, x0), 1e-7)
