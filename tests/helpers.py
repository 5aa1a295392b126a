import torch

import torchbridge as tb
from torchbridge.systems.piecewise import PiecewiseSystem

F64 = torch.float64


def tensor(values):
    return torch.as_tensor(values, dtype=F64)


def randn(*shape):
    return torch.randn(*shape, dtype=F64)


def close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual.double(), tensor(expected), atol=tolerance, rtol=tolerance)


def within(actual, expected, distance):
    """Unlike `close`, this allows no more error where the expected value is far from zero."""
    torch.testing.assert_close(actual.double(), tensor(expected), atol=distance, rtol=0)


def relative(actual, expected):
    return float((actual - expected).norm() / expected.norm())


def cross_covariance(x, y):
    return (x - x.mean(0)).T @ (y - y.mean(0)) / (len(x) - 1)


def varying():
    return tb.LinearSystem(
        lambda t: [[0.0, 1.0], [-2 - torch.sin(3 * t), -t]],
        lambda t: [[0.0], [1 + t]],
        lambda t: [0.3, torch.cos(t)],
    )


SYSTEMS = {
    "brownian": lambda: tb.Brownian(2, [0.5, 1.5]),
    "ornstein_uhlenbeck": lambda: tb.OrnsteinUhlenbeck(2, [0.5, 2.0], 0.7, [1.0, -1.0]),
    "double_integrator": lambda: tb.Langevin(2, sigma=[1.0, 0.5]),
    "langevin": lambda: tb.Langevin(2, friction=[0.7, 1.5], stiffness=2.0, mass=1.5),
    "chain": lambda: tb.IntegratorChain(1, 3),
    "dense": lambda: tb.LinearSystem(
        [[0.2, 1.0], [-1.0, -0.5]], [[0.6], [1.0]], [0.3, -0.2, 0.1, 0.0], copies=2
    ),
    "varying": varying,
    "tabulated": lambda: varying().tabulated(-1.0, 4.0),
}


def piecewise(copies=1):
    A = tensor([[[0, 1], [-k, -0.3 * k]] for k in range(5)])
    B, offset = (
        tensor([[[0.1 * k], [1 + k / 2]] for k in range(5)]),
        tensor([[0.3, k / 2] for k in range(5)]),
    )
    return PiecewiseSystem(A, B, offset, copies, breakpoints=[0.15, 0.35, 0.55, 0.85])


def joint_law(system, ts, mean, covariance):
    """The mean and covariance of the states at `ts` laid end to end, by dense textbook formulas."""
    n, steps = len(mean), [system.transition(ts[0], t) for t in ts]
    joint = torch.zeros(len(ts), n, len(ts), n, dtype=F64)
    for i, step in enumerate(steps):
        joint[i, :, i] = variance = step.matrix @ covariance @ step.matrix.T + step.covariance
        for j in range(i + 1, len(ts)):
            block = variance @ (system.transition(ts[i], ts[j]) if i else steps[j]).matrix.T
            joint[i, :, j], joint[j, :, i] = block, block.T
    return torch.cat([step.matrix @ mean + step.shift for step in steps]), joint.reshape(
        len(ts) * n, -1
    )


def conditioned(mean, covariance, H, y, noise=0.0):
    """The law given `H x + noise = y`, and the log-density of `y`."""
    S = H @ covariance @ H.T + noise
    gain = torch.linalg.solve(S, H @ covariance).T
    evidence = torch.distributions.MultivariateNormal(H @ mean, (S + S.T) / 2).log_prob(y)
    return mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance, evidence
