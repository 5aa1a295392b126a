"""The paper's formulas as printed, in arithmetic wide enough to survive them.

This shares no code with the library.
"""

import functools

import mpmath as mp
import numpy as np
import torch


def to_torch(matrix):
    return torch.tensor([[float(x) for x in row] for row in matrix.tolist()], dtype=torch.float64)


class Exact:
    """The bridge of a constant system on [0, T]. Matrices are NumPy arrays of mpmath numbers."""

    def __init__(self, A, B, T=1.0, offset=None, digits=250):
        self.context = mp.mp.clone()
        self.context.dps = digits
        self.A, self.B, self.T = self.lift(A), self.lift(B), self.context.mpf(T)
        self.offset = self.lift(np.zeros(len(self.A)) if offset is None else offset)[:, None]
        self.transition = functools.cache(self.transition)
        self.whole = self.transition(self.T)
        self.precision = self.inverse(self.whole[1])

    def lift(self, values):
        return np.vectorize(self.context.mpf, otypes=[object])(np.asarray(values, dtype=float))

    def inverse(self, matrix):
        return np.array((self.context.matrix(matrix.tolist()) ** -1).tolist(), dtype=object)

    def transition(self, h):
        """Taylor series of the state and Lyapunov equations over a tiny step, then doubling."""
        A, doublings = self.A, max(0, int(mp.log(h * abs(self.A).sum() + 1e-300, 2)) + 16)
        h = h / 2**doublings
        terms = [self.lift(np.eye(len(A))), self.B @ self.B.T * h, self.offset * h]
        Phi, W, c = terms
        for j in range(1, self.context.dps // 6 + 2 * len(A)):
            half = A @ terms[1]
            terms = [
                A @ terms[0] * (h / j),
                (half + half.T) * (h / (j + 1)),
                A @ terms[2] * (h / (j + 1)),
            ]
            Phi, W, c = Phi + terms[0], W + terms[1], c + terms[2]
        for _ in range(doublings):
            Phi, W, c = Phi @ Phi, Phi @ W @ Phi.T + W, Phi @ c + c
        return Phi, W, c

    def at(self, t, x0, x1):
        """The mean, gain and covariance at `t`."""
        t, x0, x1 = self.context.mpf(t), self.lift(x0)[:, None], self.lift(x1)[:, None]
        (F, P, c), (G, V, _), (Phi, _, shift) = (
            self.transition(t),
            self.transition(self.T - t),
            self.whole,
        )
        regression = P @ G.T @ self.precision
        mean = F @ x0 + c + regression @ (x1 - Phi @ x0 - shift)
        gain = self.B.T @ G.T @ self.inverse(V) @ G
        return to_torch(mean)[:, 0], to_torch(gain), to_torch(P - regression @ G @ P)


def errors(bridge, exact, t, x0, x1):
    """Relative errors of the mean, the gain, and the covariance.

    Each entry of the covariance is scaled by its deviations.
    """
    mean, gain, covariance = exact.at(t, x0, x1)
    deviation = covariance.diagonal().sqrt()
    floor = torch.finfo(bridge.mean(t).dtype).tiny * 1e10
    return (
        float((bridge.mean(t) - mean).abs().max() / (mean.abs().max() + floor)),
        float((bridge.gain(t) - gain).abs().max() / (gain.abs().max() + floor)),
        float(
            (
                (bridge.covariance(t) - covariance).abs() / (deviation[:, None] * deviation + floor)
            ).max()
        ),
    )


def chain(order):
    return np.eye(order, k=1), np.eye(order)[:, -1:]


def rotated(A, B, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=np.shape(A)))[0]
    return Q @ A @ Q.T, Q @ B


def masses(count, friction=0.0):
    """A line of unit masses and springs, with noise on the first alone."""
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[np.zeros((count, count)), np.eye(count)], [-springs, -friction * np.eye(count)]])
    return A, np.eye(2 * count)[:, count : count + 1]


def random_pair(n, m, seed, stable=False):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    return (A - (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(n) if stable else A), B


def second_order(stiffness, friction):
    return np.array([[0.0, 1.0], [-stiffness, -friction]]), np.array([[0.0], [1.0]])
