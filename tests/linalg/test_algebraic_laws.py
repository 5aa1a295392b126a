"""Laws that every controllable system obeys."""

import numpy as np
import torch
from helpers import relative, tensor
from hypothesis import given
from hypothesis import strategies as st

import torchbridge as tb

fractions = st.floats(0.05, 0.95)


@st.composite
def problems(draw):
    n, rng = draw(st.integers(1, 5)), np.random.default_rng(draw(st.integers(0, 10**6)))
    return [
        tensor(rng.normal(size=shape))
        for shape in ((n, n), (n, draw(st.integers(1, n))), n, (2, n), (n, n))
    ]


@given(problems(), fractions, st.floats(0.01, 5))
def test_chapman_kolmogorov(problem, part, T):
    system = tb.LinearSystem(*problem[:3])
    first, second, whole = (
        system.transition(0, part * T),
        system.transition(part * T, T),
        system.transition(0, T),
    )
    assert relative(second.matrix @ first.matrix, whole.matrix) < 1e-11
    assert relative(second.matrix @ first.shift + second.shift, whole.shift) < 1e-10
    assert (
        relative(
            second.matrix @ first.covariance @ second.matrix.T + second.covariance, whole.covariance
        )
        < 1e-10
    )


@given(problems(), fractions, fractions)
def test_a_change_of_basis_changes_nothing(problem, t, s):
    A, B, a, ends, mixing = problem
    T = torch.linalg.qr(mixing).Q * torch.logspace(-0.5, 0.5, len(A))
    plain = tb.Bridge(tb.LinearSystem(A, B, a), *ends)
    moved = tb.Bridge(tb.LinearSystem(T @ A @ T.inverse(), T @ B, T @ a), *(ends @ T.T))
    assert relative(moved.mean(t), T @ plain.mean(t)) < 1e-8
    assert relative(moved.gain(t) @ T, plain.gain(t)) < 1e-8
    assert relative(moved.covariance(t, s), T @ plain.covariance(t, s) @ T.T) < 1e-8


@given(
    problems(),
    st.lists(st.floats(0, 1).map(lambda t: round(t, 6)), min_size=2, max_size=4),
    st.sampled_from([None, 3.0]),
)
def test_joint_covariances_are_positive_semidefinite(problem, times, cost):
    bridge, ts = (
        tb.Bridge(tb.LinearSystem(*problem[:3]), *problem[3], terminal_cost=cost),
        tensor(times),
    )
    joint = bridge.covariance(ts[:, None], ts).transpose(1, 2).flatten(0, 1).flatten(1)
    scale = joint.diagonal().sqrt().clamp_min(1e-150)
    assert torch.linalg.eigvalsh(joint / scale / scale[:, None]).min() > -1e-9
