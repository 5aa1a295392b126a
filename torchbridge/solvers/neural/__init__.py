"""The solver that learns a network."""

from torchbridge.solvers.neural.neural_bridge import NeuralBridge

__all__ = ["NeuralBridge"]
