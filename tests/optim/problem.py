"""One small nonconvex problem, twice: in NumPy for the literal transcriptions, and in torch for ours."""

import numpy as np
import torch

from torchprox.prox import L1, ElasticNet

ROWS, SIZE, BATCH, STEPS = 40, 11, 5, 60
_random = np.random.default_rng(0)
A, TARGET, START = _random.normal(size=(ROWS, SIZE)), _random.normal(size=ROWS), _random.normal(size=SIZE) / 3
BATCHES = [_random.choice(ROWS, BATCH) for _ in range(2 * STEPS)]
EVERY = np.arange(ROWS)
L1_WEIGHT = np.array([0.05] * 9 + [0.02] * 2)
L2_WEIGHT = np.array([0.0] * 9 + [0.1] * 2)


def grad(x, rows=EVERY):
    """Of the mean of r²/4 + 1 − cos(r)/4 over the residuals r."""
    r = A[rows] @ x - TARGET[rows]
    return A[rows].T @ (r / 2 + np.sin(r) / 4) / len(rows)


def hessian(x, rows):
    r = A[rows] @ x - TARGET[rows]
    return A[rows].T * (1 / 2 + np.cos(r) / 4) @ A[rows] / len(rows)


def prox(z, t):
    return np.sign(z) * np.maximum(np.abs(z) - t * L1_WEIGHT, 0) / (1 + t * L2_WEIGHT)


class Ours:
    """The variable split over three tensors in two groups. Records the steps that call ``full_closure``."""

    def __init__(self, start=START):
        parts = torch.tensor(start).split([6, 3, 2])
        self.parts = [parts[0].reshape(2, 3).clone(), parts[1].clone(), parts[2].clone()]
        for part in self.parts:
            part.requires_grad_()
        self.groups = [
            {"params": self.parts[:2], "prox": L1(0.05)},
            {"params": self.parts[2:], "prox": ElasticNet(0.02, 0.1)},
        ]
        self.k, self.snapshots = 0, []

    def x(self):
        return torch.cat([part.reshape(-1) for part in self.parts])

    def loss(self, rows):
        r = torch.tensor(A[rows]) @ self.x() - torch.tensor(TARGET[rows])
        return (r.square() / 4 + 1 - r.cos() / 4).mean()

    def closure(self, rows):
        def closure():
            for part in self.parts:
                part.grad = None
            loss = self.loss(rows)
            loss.backward()
            return loss

        return closure

    def full_closure(self):
        self.snapshots.append(self.k)
        return self.closure(EVERY)()

    def run(self, optimizer, arguments=None, after=lambda: None, steps=STEPS):
        """The iterates x_1, x_2, …"""
        iterates = []
        for self.k in range(steps):
            optimizer.step(*(arguments(self.k) if arguments else [self.closure(BATCHES[self.k])]))
            after()
            iterates.append(self.x().detach().numpy())
        return np.array(iterates)


def assert_same_path(actual, expected, tolerance=1e-9):
    expected = np.array(list(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
    assert np.abs(expected[-1] - expected[0]).max() > 0.01
